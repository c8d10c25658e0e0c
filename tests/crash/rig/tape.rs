//! A disk that records what is done to it, so that one run can be cut at every point afterwards.

use annealfs::device::{Device, MemoryDevice};
use parking_lot::Mutex;
use std::io;
use std::panic::Location;
use std::sync::Arc;

/// The line of source that asked for a flush.
pub type Site = &'static Location<'static>;

#[derive(Clone)]
pub enum Event {
    Write { offset: u64, data: Arc<[u8]> },
    Discard { offset: u64, length: u64 },
    Flush(Site),
}

impl Event {
    pub fn apply(&self, disk: &MemoryDevice) -> io::Result<()> {
        match self {
            Self::Write { offset, data } => disk.write_at(*offset, data),
            Self::Discard { offset, length } => disk.discard(*offset, *length),
            Self::Flush(_) => disk.flush(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Read,
    Write,
    Flush,
}

pub struct Tape {
    /// The disk before the first event.
    pub start: MemoryDevice,
    pub disk: MemoryDevice,
    events: Mutex<Vec<Event>>,
    /// The kind of request that is to fail, how many of that kind pass first, and how many then fail.
    fault: Mutex<Option<(Request, u64, u64)>>,
    /// A write that covers this offset is acknowledged and dropped.
    deaf: Mutex<Option<u64>>,
}

impl Tape {
    pub fn new(start: MemoryDevice) -> Arc<Self> {
        let (disk, deaf) = (start.copy(), Mutex::default());
        Arc::new(Self { start, disk, events: Mutex::default(), fault: Mutex::default(), deaf })
    }

    /// How many events there have been. It is the clock of these tests.
    pub fn now(&self) -> usize {
        self.events.lock().len()
    }

    pub fn events(&self) -> Vec<Event> {
        self.events.lock().clone()
    }

    /// Makes one request fail, after `passing` others of its kind.
    pub fn fail(&self, request: Request, passing: u64) {
        self.fail_several(request, passing, 1);
    }

    pub fn fail_several(&self, request: Request, passing: u64, failing: u64) {
        *self.fault.lock() = Some((request, passing, failing));
    }

    /// Calls off a failure, and returns whether it was still to come.
    pub fn heal(&self) -> bool {
        self.fault.lock().take().is_some()
    }

    pub fn drop_writes_to(&self, offset: u64) {
        *self.deaf.lock() = Some(offset);
    }

    fn admit(&self, request: Request) -> io::Result<()> {
        let mut fault = self.fault.lock();
        let Some((_, passing, failing)) = fault.filter(|fault| fault.0 == request) else { return Ok(()) };
        *fault = Some((request, passing.saturating_sub(1), failing - u64::from(passing == 0)))
            .filter(|fault| fault.2 > 0);
        if passing == 0 { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    }

    fn record(&self, event: Event) -> io::Result<()> {
        let mut events = self.events.lock();
        event.apply(&self.disk)?;
        events.push(event);
        Ok(())
    }
}

impl Device for Tape {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.admit(Request::Read)?;
        self.disk.read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.admit(Request::Write)?;
        let is_dropped =
            self.deaf.lock().is_some_and(|deaf| (offset..offset + data.len() as u64).contains(&deaf));
        if is_dropped { Ok(()) } else { self.record(Event::Write { offset, data: data.into() }) }
    }

    fn flush(&self) -> io::Result<()> {
        self.admit(Request::Flush)?;
        self.record(Event::Flush(Location::caller()))
    }

    fn discard(&self, offset: u64, length: u64) -> io::Result<()> {
        self.record(Event::Discard { offset, length })
    }

    fn release_if_sparse(&self, offset: u64, length: u64) -> io::Result<()> {
        self.discard(offset, length)
    }

    fn size(&self) -> u64 {
        self.disk.size()
    }
}

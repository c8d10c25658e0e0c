//! A mirror and its model side by side, on two disks that share one tape of their requests.

use crate::history::{History, State};
use crate::model::{Model, Operation, Rename};
use crate::operations::*;
use crate::subject::Subject;
use annealfs::address::{Slot, Span};
use annealfs::device::{Device, MemoryDevice};
use annealfs::fs::file::extent;
use annealfs::fs::{self, Filesystem, Ino};
use annealfs::layout::{HotRun, HotTable};
use annealfs::volume::{self, Disk, Disks, Format, Options, Seat, Standing, Supervisor};
use parking_lot::Mutex;
use std::cell::RefCell;
use std::io;
use std::sync::Arc;

pub const SIZE: u64 = 16 << 20;
pub const SEATS: [Seat; 2] = [Seat::First, Seat::Second];
pub type Images = [MemoryDevice; 2];

#[derive(Clone)]
pub enum Event {
    Write(u64, Arc<[u8]>),
    Discard(u64, u64),
    Flush,
}

impl Event {
    pub fn apply(&self, disk: &MemoryDevice) -> io::Result<()> {
        match self {
            Self::Write(offset, data) => disk.write_at(*offset, data),
            Self::Discard(offset, length) => disk.discard(*offset, *length),
            Self::Flush => disk.flush(),
        }
    }
}

pub struct Tape {
    pub start: Images,
    pub disks: Images,
    /// Each with the number of its disk.
    pub events: Mutex<Vec<(usize, Event)>>,
    /// How many more events each disk lives for.
    pub lives: Mutex<[u64; 2]>,
}

struct Taped(Arc<Tape>, usize);

impl Taped {
    fn check_alive(&self) -> io::Result<()> {
        if self.0.lives.lock()[self.1] == 0 { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    }

    fn record(&self, event: Event) -> io::Result<()> {
        let mut events = self.0.events.lock();
        self.check_alive()?;
        event.apply(&self.0.disks[self.1])?;
        events.push((self.1, event));
        self.0.lives.lock()[self.1] -= 1;
        // The request with which a disk dies may have arrived, and is not acknowledged.
        self.check_alive()
    }
}

impl Device for Taped {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.check_alive().and_then(|()| self.0.disks[self.1].read_at(offset, buffer))
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.record(Event::Write(offset, data.into()))
    }

    fn flush(&self) -> io::Result<()> {
        self.record(Event::Flush)
    }

    fn discard(&self, offset: u64, length: u64) -> io::Result<()> {
        self.record(Event::Discard(offset, length))
    }

    fn size(&self) -> u64 {
        self.0.disks[self.1].size()
    }
}

impl Tape {
    pub fn new(start: Images) -> Arc<Self> {
        let disks = start.each_ref().map(MemoryDevice::copy);
        Arc::new(Self { start, disks, events: Mutex::default(), lives: Mutex::new([u64::MAX; 2]) })
    }

    /// How many events there have been. It is the clock of these tests.
    pub fn now(&self) -> usize {
        self.events.lock().len()
    }

    pub fn copy(&self) -> Images {
        self.disks.each_ref().map(MemoryDevice::copy)
    }

    pub fn disk(self: &Arc<Self>, index: usize) -> Disk {
        Disk { device: Arc::new(Taped(self.clone(), index)), path: ["a.img", "b.img"][index].into() }
    }

    pub fn both(self: &Arc<Self>, named: usize) -> Disks {
        Disks {
            named: self.disk(named),
            partner: Some(self.disk(1 - named)),
            ssd: None,
            may_be_alone: false,
            focus: None,
        }
    }

    pub fn alone(self: &Arc<Self>, named: usize) -> Disks {
        Disks { named: self.disk(named), partner: None, ssd: None, may_be_alone: true, focus: None }
    }

    /// The bytes that were written to a disk from the time `since` on.
    pub fn written(&self, disk: usize, since: usize) -> usize {
        let length = |(to, event): &(usize, Event)| match event {
            Event::Write(_, data) if *to == disk => data.len(),
            _ => 0,
        };
        self.events.lock()[since..].iter().map(length).sum()
    }
}

pub fn open(disks: Disks, writable: bool) -> fs::Result<Filesystem> {
    Filesystem::open(disks, Options { writable, ..Options::default() }, 1 << 19)
}

/// Calls its closure before each piece of a move.
pub struct Mover<'a, F>(pub &'a Filesystem, pub RefCell<F>);

impl<F: FnMut() -> bool> Supervisor for Mover<'_, F> {
    fn in_use(&self, span: Span) -> volume::Result<Vec<Span>> {
        self.0.in_use(span)
    }

    fn proceed(&self) -> bool {
        self.1.borrow_mut()()
    }
}

pub fn catch_up(filesystem: &Filesystem) -> volume::Result<()> {
    annealfs::scrub::catch_up(filesystem, &Mover(filesystem, RefCell::new(|| true)), &|_, _| {})
}

pub fn standings(filesystem: &Filesystem) -> Vec<Standing> {
    filesystem.volume().disks().iter().map(|disk| disk.standing).collect()
}

pub struct Run {
    pub tape: Arc<Tape>,
    pub filesystem: Arc<Filesystem>,
    pub model: Model,
    pub states: History<State>,
    subject: Subject,
}

impl Run {
    pub fn on(images: Images, model: Model, disks: impl FnOnce(&Arc<Tape>) -> Disks) -> Self {
        let (tape, states) = (Tape::new(images), History::new(State::new(model.clone(), false)));
        let filesystem = Arc::new(open(disks(&tape), true).unwrap());
        Self { tape, filesystem, model, states, subject: Subject { home: Ino::ROOT, handles: [].into() } }
    }

    /// A volume with some files on the first disk, beside a larger blank one.
    pub fn lone() -> Self {
        let superblock = Format { hot_bytes: Some(1 << 19), ..Format::default() }.superblock(SIZE).unwrap();
        let first = Arc::new(MemoryDevice::new(SIZE));
        fs::format(first.clone(), &superblock, (0, 0), [1; 16], Options::default()).unwrap();
        let mut run =
            Self::on([first.copy(), MemoryDevice::new(SIZE + (1 << 20))], Model::default(), |it| it.alone(0));
        run.run([create("old"), write("old", 0, 40_000, 1), create("log"), write("log", 0, 700, 2)]);
        run.again(|tape| tape.alone(0))
    }

    /// The same on a whole mirror.
    pub fn paired() -> Self {
        let run = Self::lone();
        run.filesystem.volume().attach(run.tape.disk(1)).unwrap();
        catch_up(&run.filesystem).unwrap();
        run.again(|tape| tape.both(0))
    }

    /// Unmounts, and goes on with a new tape.
    pub fn again(self, disks: impl FnOnce(&Arc<Tape>) -> Disks) -> Self {
        self.filesystem.close().unwrap();
        Self::on(self.tape.copy(), self.model, disks)
    }

    pub fn run(&mut self, operations: impl IntoIterator<Item = Operation>) {
        for operation in operations {
            let begun = self.tape.now();
            self.model.apply(&operation).unwrap();
            self.states
                .push(begun, State::new(self.model.clone(), matches!(operation, Operation::Write { .. })));
            self.subject
                .apply(&self.filesystem, &operation)
                .unwrap_or_else(|it| panic!("{operation:?}: {it}"));
            if matches!(operation, Operation::Sync) {
                self.states.promise(self.tape.now());
            }
        }
    }

    /// What programs do: appends in place, an overwrite, a replacement, and reuse of freed blocks.
    pub fn work(&mut self, seed: u64) {
        let end = self.filesystem.lookup(Ino::ROOT, b"log").unwrap().size;
        self.run([
            write("log", end, 300, seed),
            write("log", end + 300, 5000, seed),
            write("log", end + 5300, 9, seed),
        ]);
        self.run([
            Operation::Sync,
            write("old", 8192, 4096, seed),
            create("draft"),
            write("draft", 0, 9000, seed),
        ]);
        self.run([rename("draft", "new", Rename::Replace)]);
        self.filesystem.store().checkpoint().unwrap();
        self.states.promise(self.tape.now());
        self.run([write("new", 9000, 8000, seed + 1), Operation::Sync]);
    }

    pub fn spans(&self, path: &str) -> Vec<Span> {
        let ino = self.subject.find(&self.filesystem, path.as_ref()).unwrap();
        let extents = self.filesystem.store().query(|tree| extent::within(tree, ino, &(0..1 << 50), 1 << 20));
        extents.unwrap().iter().map(|extent| extent.span).collect()
    }

    /// Where on a disk the first block of a file is, in bytes.
    pub fn place(&self, disk: usize, path: &str) -> u64 {
        self.filesystem.volume().on(SEATS[disk]).locate(self.spans(path)[0])[0].start.offset()
    }

    /// Copies the root node and a file to one disk's hot area.
    pub fn make_hot(&self, disk: usize, path: &str) {
        use annealfs::fs::tree::Nodes;
        let root = self.filesystem.store().query(|tree| Ok(tree.root())).unwrap().home();
        let homes = self.spans(path).into_iter().chain([Span::new(root, 1)]);
        let table = HotTable::new(HotRun::lay_down(homes, Slot(0), 0)).unwrap();
        let mover = Mover(&self.filesystem, RefCell::new(|| true));
        self.filesystem.volume().on(SEATS[disk]).rearrange_hot(&table, &mover).unwrap();
    }
}

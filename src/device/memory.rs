//! A sparse disk in memory that can lose power and grow bad sectors.

use super::Device;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

const SECTOR: usize = 4096;
/// `None` is a sector that takes no storage and reads as zeros.
type Content = Option<Arc<[u8]>>;

#[derive(Clone, Default)]
struct State {
    sectors: BTreeMap<u64, Arc<[u8]>>,
    /// For each sector written since the last flush, the earlier contents that a cut may leave.
    unflushed: BTreeMap<u64, Vec<Content>>,
    bad: BTreeSet<u64>,
    writes: u64,
    /// The count of writes at which the power fails.
    last_write: Option<u64>,
}

impl State {
    fn check_power(&self) -> io::Result<()> {
        let off = self.last_write.is_some_and(|last| self.writes >= last);
        if off { Err(io::Error::other("the power is off")) } else { Ok(()) }
    }

    fn put(&mut self, sector: u64, content: Content) -> Content {
        match content {
            Some(content) => self.sectors.insert(sector, content),
            None => self.sectors.remove(&sector),
        }
    }

    fn write(&mut self, sector: u64, content: Content) {
        let earlier = self.put(sector, content);
        self.unflushed.entry(sector).or_default().push(earlier);
    }
}

/// A disk for tests and for models. It starts as zeros.
pub struct MemoryDevice {
    size: u64,
    state: Mutex<State>,
}

impl MemoryDevice {
    pub fn new(size: u64) -> Self {
        Self { size, state: Mutex::default() }
    }

    /// How many writes have been accepted.
    pub fn writes(&self) -> u64 {
        self.state.lock().writes
    }

    /// How many bytes take storage.
    pub fn stored_bytes(&self) -> u64 {
        (self.state.lock().sectors.len() * SECTOR) as u64
    }

    /// Accepts `writes` more writes, and then fails every request.
    pub fn lose_power_after(&self, writes: u64) {
        let mut state = self.state.lock();
        state.last_write = Some(state.writes + writes);
    }

    /// Makes reads of the sector at `offset` fail.
    pub fn spoil(&self, offset: u64) {
        self.state.lock().bad.insert(offset / SECTOR as u64);
    }

    /// A powered copy that holds every write, flushed or not.
    pub fn copy(&self) -> Self {
        let sectors = self.state.lock().sectors.clone();
        Self { size: self.size, state: Mutex::new(State { sectors, ..State::default() }) }
    }

    /// A powered copy as a cut leaves it: each unflushed sector at any content that it has had.
    pub fn after_power_cut(&self, seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let old = self.state.lock();
        let mut state = State { sectors: old.sectors.clone(), ..State::default() };
        for (&sector, earlier) in &old.unflushed {
            if let Some(content) = earlier.get(random.random_range(0..=earlier.len())) {
                state.put(sector, content.clone());
            }
        }
        Self { size: self.size, state: Mutex::new(state) }
    }

    fn sectors(&self, offset: u64, length: u64) -> io::Result<Range<u64>> {
        let sector = SECTOR as u64;
        match offset.checked_add(length) {
            Some(end) if end <= self.size && (offset | length).is_multiple_of(sector) => {
                Ok(offset / sector..end / sector)
            }
            _ => Err(io::Error::other(format!(
                "{length} bytes at {offset} are not whole sectors of the device"
            ))),
        }
    }
}

impl Device for MemoryDevice {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let state = self.state.lock();
        state.check_power()?;
        for (sector, part) in self.sectors(offset, buffer.len() as u64)?.zip(buffer.chunks_mut(SECTOR)) {
            if state.bad.contains(&sector) {
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
            match state.sectors.get(&sector) {
                Some(content) => part.copy_from_slice(content),
                None => part.fill(0),
            }
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let mut state = self.state.lock();
        state.check_power()?;
        for (sector, part) in self.sectors(offset, data.len() as u64)?.zip(data.chunks(SECTOR)) {
            state.write(sector, Some(part.into()));
        }
        state.writes += 1;
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        let mut state = self.state.lock();
        state.check_power()?;
        state.unflushed.clear();
        Ok(())
    }

    fn discard(&self, offset: u64, length: u64) -> io::Result<()> {
        let mut state = self.state.lock();
        state.check_power()?;
        let stored: Vec<u64> =
            state.sectors.range(self.sectors(offset, length)?).map(|(&at, _)| at).collect();
        stored.into_iter().for_each(|sector| state.write(sector, None));
        Ok(())
    }

    fn size(&self) -> u64 {
        self.size
    }
}

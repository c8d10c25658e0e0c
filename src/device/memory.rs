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

/// What has happened to a sector since the last flush.
struct Unflushed {
    durable: Content,
    /// Each with the number of its request.
    versions: Vec<(u64, Content)>,
}

#[derive(Default)]
struct State {
    sectors: BTreeMap<u64, Arc<[u8]>>,
    unflushed: BTreeMap<u64, Unflushed>,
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
        let durable = self.put(sector, content.clone());
        let unflushed = self.unflushed.entry(sector).or_insert(Unflushed { durable, versions: Vec::new() });
        unflushed.versions.push((self.writes, content));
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

    /// How many writes and discards have been accepted.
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

    /// A copy that holds every write, flushed or not.
    pub fn copy(&self) -> Self {
        let sectors = self.state.lock().sectors.clone();
        Self { size: self.size, state: Mutex::new(State { sectors, ..State::default() }) }
    }

    /// A copy as a power cut leaves it: each unflushed sector at some content that it has had.
    /// Consecutive seeds take turns at four kinds of loss, since a coin for each sector would
    /// almost never let a long write arrive whole.
    pub fn after_power_cut(&self, seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let old = self.state.lock();
        let mut state = State { sectors: old.sectors.clone(), ..State::default() };
        let unlucky = random.random_range(0..old.unflushed.len().max(1));
        for (index, (&sector, Unflushed { durable, versions })) in old.unflushed.iter().enumerate() {
            let with = |arrived: &dyn Fn(u64) -> bool| versions.iter().rfind(|it| arrived(it.0));
            let version = match seed % 4 {
                // The last request overtook all others.
                0 => with(&|request| request + 1 == old.writes),
                // Whole requests are lost.
                1 => with(&|request| SmallRng::seed_from_u64(seed.rotate_left(32) ^ request).random()),
                // One sector is behind.
                2 if index == unlucky => versions[..random.random_range(0..versions.len())].last(),
                2 => versions.last(),
                // Every request is torn.
                _ => versions.get(random.random_range(0..=versions.len())),
            };
            state.put(sector, version.map_or(durable, |(_, content)| content).clone());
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
        state.writes += 1;
        Ok(())
    }

    fn size(&self) -> u64 {
        self.size
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first_bytes(device: &MemoryDevice) -> [u8; 2] {
        let mut bytes = [0; 2 * SECTOR];
        device.read_at(0, &mut bytes).unwrap();
        [bytes[0], bytes[SECTOR]]
    }

    #[test]
    fn cuts_give_every_mix_of_unflushed_sectors_and_nothing_older() {
        let device = MemoryDevice::new(1 << 20);
        device.write_at(0, &[1; 2 * SECTOR]).unwrap();
        device.flush().unwrap();
        device.write_at(0, &[2; 2 * SECTOR]).unwrap();
        device.discard(0, SECTOR as u64).unwrap();
        let found: BTreeSet<_> = (0..200).map(|seed| first_bytes(&device.after_power_cut(seed))).collect();
        assert_eq!(found, [[0, 1], [0, 2], [1, 1], [1, 2], [2, 1], [2, 2]].into());
        assert_eq!(first_bytes(&device.copy()), [0, 2]);
    }
}

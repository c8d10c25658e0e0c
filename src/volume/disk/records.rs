//! The records of one disk, and checking and mending them and its superblocks.

use super::record::{CopyState, Mirrored};
use super::{MappedDisk, RawDisk, stored};
use crate::volume::{Context, Record, Result, Superblock};
use parking_lot::{Mutex, MutexGuard};

pub(in crate::volume) struct Records {
    all: [Mutex<Mirrored>; Record::ALL.len()],
    /// As it is on disk. It changes under its record's lock.
    anchor: Mutex<Vec<u8>>,
    /// The copies that were found damaged on opening, until a check has reported them.
    mended: Mutex<Vec<String>>,
}

impl Records {
    pub(super) fn new(superblock: &Superblock) -> Self {
        let all = Record::ALL.map(|record| Mutex::new(Mirrored::new(superblock, record)));
        Self { all, anchor: Mutex::default(), mended: Mutex::default() }
    }

    pub fn lock(&self, record: Record) -> MutexGuard<'_, Mirrored> {
        self.all[record as usize].lock()
    }

    pub(super) fn load_anchor(&self, raw: &RawDisk) -> Result<()> {
        self.lock(Record::Anchor).read(raw).map(|anchor| *self.anchor.lock() = anchor)
    }

    pub fn anchor(&self) -> Vec<u8> {
        self.anchor.lock().clone()
    }

    pub fn store_anchor(&self, raw: &RawDisk, anchor: &[u8]) -> Result<()> {
        let mut record = self.lock(Record::Anchor);
        record.write(raw, anchor).map(|()| *self.anchor.lock() = anchor.to_vec())
    }
}

impl MappedDisk {
    pub fn record_state(&self, record: Record) -> [CopyState; 2] {
        let mut stored = self.records.lock(record);
        if record == Record::Learned {
            _ = stored.read(&self.raw);
        }
        stored.states
    }

    /// What a record whose copies are both gone gets. The caller keeps moves away.
    fn known_payload(&self, record: Record) -> Vec<u8> {
        match record {
            Record::Map => stored::encode_map(&self.placement().map, &self.progress()),
            Record::HotTable => stored::encode_table(self.placement().hot.runs()),
            Record::Anchor => self.records.anchor(),
            Record::Learned => Vec::new(),
        }
    }

    /// Writes again each record of which a copy was found behind or damaged on opening.
    pub(super) fn mend_records(&self) -> Result<()> {
        for record in [Record::Map, Record::HotTable, Record::Anchor] {
            let mut stored = self.records.lock(record);
            self.records.mended.lock().extend(stored.damaged_copies().into_iter().map(|(_, name)| name));
            if stored.states != [CopyState::Current; 2] {
                let is_only_stored =
                    record == Record::HotTable && stored.states.contains(&CopyState::Current);
                let found = is_only_stored.then(|| stored.read(&self.raw).ok()).flatten();
                stored.write(&self.raw, &found.unwrap_or_else(|| self.known_payload(record)))?;
            }
        }
        Ok(())
    }

    /// Reads the superblocks and the records again. Returns each damaged copy, with whether it was mended.
    pub fn check_records(&self) -> Result<Vec<(String, bool)>> {
        let _moving = self.moving.lock();
        let mut found: Vec<_> = self.records.mended.lock().drain(..).map(|name| (name, true)).collect();
        let (superblock, is_writable) = (self.superblock(), self.raw.check_writable().is_ok());
        for place in superblock.places() {
            let is_whole =
                || Superblock::read_copy(self.raw.device(), place).is_ok_and(|copy| copy.is_of(&superblock));
            if !is_whole() {
                if is_writable {
                    let own = Context::default();
                    self.raw.write(&own, place, &superblock.encode()).and_then(|()| self.raw.flush(&own))?;
                }
                found.push((format!("the superblock in block {place}"), is_whole()));
            }
        }
        for record in Record::ALL {
            let mut stored = self.records.lock(record);
            let payload = stored.read(&self.raw).unwrap_or_else(|_| self.known_payload(record));
            let damaged = stored.damaged_copies();
            if !damaged.is_empty() && is_writable {
                stored.write(&self.raw, &payload)?;
                _ = stored.read(&self.raw);
            }
            let is_mended = |copy: usize| stored.states[copy] == CopyState::Current;
            found.extend(damaged.into_iter().map(|(copy, name)| (name, is_mended(copy))));
        }
        Ok(found)
    }
}

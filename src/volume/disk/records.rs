//! The records of one disk, and checking and mending them and its superblocks.

use super::record::{CopyState, Mirrored};
use super::{MappedDisk, RawDisk, stored};
use crate::volume::health::Fault;
use crate::volume::{Context, Error, Record, Result, Superblock};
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
            Record::Learned | Record::Health => Vec::new(),
        }
    }

    /// Counts the damaged copies of a record, and writes it again if that may be. Returns each of them,
    /// with whether it was mended.
    fn mend_record(&self, stored: &mut Mirrored, payload: &[u8]) -> Result<Vec<(String, bool)>> {
        let damaged = stored.damaged_copies();
        damaged.iter().flat_map(|it| it.2).for_each(|(place, fault)| self.faults.note(place, fault));
        if self.raw.check_writable().is_ok() {
            stored.write(&self.raw, payload)?;
            if !damaged.is_empty() {
                _ = stored.read(&self.raw);
            }
        }
        let judge = |(copy, name, fault): (usize, String, Option<_>)| {
            let is_mended = stored.states[copy] == CopyState::Current;
            for (place, _) in fault.into_iter().filter(|_| is_mended) {
                self.faults.note_good(place);
                self.faults.note_mended(place);
            }
            (name, is_mended)
        };
        Ok(damaged.into_iter().map(judge).collect())
    }

    /// Writes again each record of which a copy was found behind or damaged on opening.
    pub(super) fn mend_records(&self) -> Result<()> {
        for record in [Record::Map, Record::HotTable, Record::Anchor, Record::Health] {
            let mut stored = self.records.lock(record);
            if stored.states != [CopyState::Current; 2] {
                let is_only_stored = matches!(record, Record::HotTable | Record::Health)
                    && stored.states.contains(&CopyState::Current);
                let found = is_only_stored.then(|| stored.read(&self.raw).ok()).flatten();
                let damaged =
                    self.mend_record(&mut stored, &found.unwrap_or_else(|| self.known_payload(record)))?;
                self.records
                    .mended
                    .lock()
                    .extend(damaged.into_iter().filter(|it| it.1).map(|(name, _)| name));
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
            let fault = || match Superblock::read_copy(self.raw.device(), place) {
                Ok(copy) if copy.is_of(&superblock) => None,
                Err(Error::Io(_)) => Some(Fault::Read),
                _ => Some(Fault::Checksum),
            };
            let Some(first) = fault() else { continue };
            self.faults.note(place, first);
            if is_writable {
                let own = Context::default();
                self.raw.write(&own, place, &superblock.encode()).and_then(|()| self.raw.flush(&own))?;
            }
            let is_mended = is_writable && fault().is_none();
            if is_mended {
                self.faults.note_good(place);
                self.faults.note_mended(place);
            }
            found.push((format!("the superblock in block {place}"), is_mended));
        }
        for record in
            Record::ALL.into_iter().filter(|&it| it != Record::Health || superblock.version.get() >= 3)
        {
            let mut stored = self.records.lock(record);
            let payload = stored.read(&self.raw).unwrap_or_else(|_| self.known_payload(record));
            if stored.states.contains(&CopyState::Damaged) {
                found.extend(self.mend_record(&mut stored, &payload)?);
            }
        }
        Ok(found)
    }
}

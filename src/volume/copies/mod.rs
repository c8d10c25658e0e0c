//! The table of copies in a hot area, kept so that a stale one is never served.
//!
//! A write ends the block's copies in memory at once, and on disk before the next anchor. Until then
//! the journal names the block, and a recovery ends them again.

mod arrange;
mod frames;
mod keeper;
mod table;
#[cfg(test)]
mod tests;

use frames::Frame;
pub(super) use frames::Frames;
pub(super) use keeper::{BATCH_BLOCKS, Keeper, Shelf, batches};
pub(super) use table::Table;

use super::disk::{CopyState, MappedDisk, stored};
use super::{Context, Error, Record, Result};
use crate::address::{BLOCK_SIZE, Block, Slot, Span, SpanSet};
use crate::ahead::CopyIndex;
use crate::device::Buffer;
use crate::layout::{HotRun, HotTable};
use parking_lot::{MappedRwLockReadGuard, Mutex};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub(super) struct Copies {
    pub table: Table,
    /// Whether the table on disk differs by more than the copies that have ended.
    is_changed: AtomicBool,
    /// They change with the table, under its lock.
    frames: Mutex<Arc<Frames>>,
    area: Span,
    /// The most runs that the table may have.
    pub most_runs: usize,
}

impl Copies {
    pub fn load(disk: &MappedDisk) -> Self {
        let (superblock, mut record) = (disk.superblock(), disk.records.lock(Record::HotTable));
        let area = superblock.hot_area();
        let decode = |record: Vec<u8>| {
            let impossible = || Error::Damaged("the hot table has an impossible frame".into());
            let (frames, runs) = Frames::decode(&record, area).ok_or_else(impossible)?;
            Ok((stored::decode_table(runs, &superblock)?, frames))
        };
        let found = match superblock.version.get() {
            ..2 => Ok(<_>::default()),
            _ => record.read(&disk.raw).and_then(decode),
        };
        let is_changed = found.is_err().into();
        let (table, frames) = found.unwrap_or_else(|error| {
            log::warn!("the hot area starts empty, which costs speed only: {error}");
            record.states = [CopyState::Damaged; 2];
            <_>::default()
        });
        Self {
            table: Table::new(table),
            is_changed,
            frames: Mutex::new(Arc::new(frames)),
            area,
            most_runs: record.capacity() / stored::HOT_RUN_SIZE,
        }
    }

    /// The copies that may be served. None ends while this is held.
    pub fn served(&self) -> MappedRwLockReadGuard<'_, CopyIndex> {
        self.table.served()
    }

    pub fn frames(&self) -> Arc<Frames> {
        self.frames.lock().clone()
    }

    /// The table and its frames, as of one moment.
    fn snapshot(&self) -> (Arc<HotTable>, Arc<Frames>) {
        let served = self.served();
        (served.current(), self.frames())
    }

    /// The blocks of the hot area in which copies are stored.
    pub fn occupied(&self) -> SpanSet {
        let ((table, frames), mut occupied) = (self.snapshot(), SpanSet::default());
        let places = table.runs().iter().flat_map(|run| frames.places(run.copy(self.area)));
        places.for_each(|place| drop(occupied.insert(place)));
        occupied
    }

    /// Brings the table on disk up to date.
    pub fn store(&self, disk: &MappedDisk) -> Result<()> {
        let mut record = disk.records.lock(Record::HotTable);
        if self.table.take_ended().is_empty() & !self.is_changed.swap(false, SeqCst) {
            return Ok(());
        }
        let (table, frames) = self.snapshot();
        let runs = &table.runs()[..table.runs().len().min(self.most_runs.saturating_sub(frames.all().len()))];
        record
            .write(&disk.raw, &[frames.encode(self.area), stored::encode_table(runs)].concat())
            .inspect_err(|_| self.is_changed.store(true, SeqCst))
    }

    /// Replaces the table by what `change` makes of it and of the copies that have arrived, in `packed`.
    /// A frame goes with the last of its copies.
    fn change(
        &self,
        disk: &MappedDisk,
        packed: &[Frame],
        change: impl FnOnce(&HotTable, &HotTable) -> Vec<HotRun>,
    ) -> Result<()> {
        self.table.change(|present, arrived| {
            let table = HotTable::new(change(present, arrived)).unwrap_or_default();
            let (old, slot) = (self.frames(), |block: Block| Slot(block - self.area.start));
            let is_used = |frame: &&Frame| {
                table.in_slots(slot(frame.slots.start)..slot(frame.slots.end())).next().is_some()
            };
            let frames: Vec<Frame> = old.all().iter().chain(packed).filter(is_used).copied().collect();
            if table == *present && frames == old.all() {
                return Ok(None);
            }
            let overlapping = || Error::Invalid("the frames of the hot area overlap".into());
            *self.frames.lock() = Arc::new(Frames::new(frames, self.area).ok_or_else(overlapping)?);
            self.is_changed.store(true, SeqCst);
            Ok(Some(table))
        })?;
        self.store(disk)
    }

    /// Each copy of `block` that can be read.
    pub fn read_all(&self, context: &Context, disk: &MappedDisk, block: Block) -> Vec<Buffer> {
        let runs: Vec<HotRun> = self.served().of(Span::new(block, 1)).collect();
        let read = |run: HotRun| {
            let (mut copy, slot) = (Buffer::zeroed(BLOCK_SIZE), run.copy(self.area));
            self.frames()
                .afresh(slot)
                .read(slot, &mut copy, |span, into| disk.read(context, span, into))
                .ok()
                .map(|()| copy)
        };
        runs.into_iter().filter_map(read).collect()
    }
}

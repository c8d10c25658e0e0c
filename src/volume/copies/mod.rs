//! The table of copies in a hot area, kept so that a stale one is never served.
//!
//! A write ends the block's copies in memory at once, and on disk before the next anchor. Until then
//! the journal names the block, and a recovery ends them again.

mod arrange;
mod release;

use super::disk::{CopyState, MappedDisk, stored};
use super::{Context, Record, Result};
use crate::address::{BLOCK_SIZE, Block, Span};
use crate::ahead::CopyIndex;
use crate::device::Buffer;
use crate::layout::{HotRun, HotTable};
use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};
use std::sync::Arc;

/// What a write must tell, under one lock.
#[derive(Default)]
struct State {
    served: CopyIndex,
    /// The copies that are being made.
    arriving: CopyIndex,
    /// Whether the table on disk names copies that have ended.
    is_table_behind: bool,
}

pub(super) struct Copies {
    state: RwLock<State>,
    /// The most runs that the table may have.
    pub most_runs: usize,
}

impl Copies {
    pub fn load(disk: &MappedDisk) -> Self {
        let (superblock, mut record) = (disk.superblock(), disk.records.lock(Record::HotTable));
        let found = match superblock.version.get() {
            ..2 => Ok(HotTable::default()),
            _ => record.read(&disk.raw).and_then(|bytes| stored::decode_table(&bytes, &superblock)),
        };
        let is_table_behind = found.is_err();
        let table = found.unwrap_or_else(|error| {
            log::warn!("the hot area starts empty, which costs speed only: {error}");
            record.states = [CopyState::Damaged; 2];
            HotTable::default()
        });
        let state = State { served: CopyIndex::new(Arc::new(table)), is_table_behind, ..State::default() };
        Self { state: RwLock::new(state), most_runs: record.capacity() / stored::HOT_RUN_SIZE }
    }

    /// The copies that may be served. None ends while this is held.
    pub fn served(&self) -> MappedRwLockReadGuard<'_, CopyIndex> {
        RwLockReadGuard::map(self.state.read(), |state| &state.served)
    }

    /// The same, unless that would mean waiting.
    pub fn try_served(&self) -> Option<MappedRwLockReadGuard<'_, CopyIndex>> {
        self.state.try_read().map(|state| RwLockReadGuard::map(state, |state| &state.served))
    }

    pub fn table(&self) -> Arc<HotTable> {
        self.served().current()
    }

    /// Takes note that `homes` have been written.
    pub fn outdate(&self, homes: Span) {
        let state = self.state.read();
        if state.served.of(homes).chain(state.arriving.of(homes)).next().is_none() {
            return;
        }
        drop(state);
        let state = &mut *self.state.write();
        state.arriving.outdate(homes);
        state.is_table_behind |= state.served.outdate(homes);
    }

    /// Brings the table on disk up to date.
    pub fn store(&self, disk: &MappedDisk) -> Result<()> {
        let mut record = disk.records.lock(Record::HotTable);
        if !std::mem::take(&mut self.state.write().is_table_behind) {
            return Ok(());
        }
        let table = self.table();
        let runs = &table.runs()[..table.runs().len().min(self.most_runs)];
        record
            .write(&disk.raw, &stored::encode_table(runs))
            .inspect_err(|_| self.state.write().is_table_behind = true)
    }

    /// From now on a write to the home of any of `runs` is noticed.
    fn expect(&self, runs: &[HotRun]) {
        self.state.write().arriving =
            CopyIndex::new(Arc::new(HotTable::new(runs.to_vec()).unwrap_or_default()));
    }

    /// Replaces the table by what `change` makes of it and of the copies that have arrived.
    fn change(
        &self,
        disk: &MappedDisk,
        change: impl FnOnce(&HotTable, &HotTable) -> Vec<HotRun>,
    ) -> Result<()> {
        let mut state = self.state.write();
        let (present, arrived) = (state.served.current(), std::mem::take(&mut state.arriving).current());
        let table = HotTable::new(change(&present, &arrived)).unwrap_or_default();
        if table != *present {
            (state.served, state.is_table_behind) = (CopyIndex::new(Arc::new(table)), true);
        }
        drop(state);
        self.store(disk)
    }

    /// Each copy of `block` that can be read.
    pub fn read_all(&self, context: &Context, disk: &MappedDisk, block: Block) -> Vec<Buffer> {
        let runs: Vec<HotRun> = self.served().of(Span::new(block, 1)).collect();
        let read = |run: HotRun| {
            let (mut copy, slot) = (Buffer::zeroed(BLOCK_SIZE), run.copy(disk.superblock().hot_area()));
            disk.read(context, slot, &mut copy).ok().map(|()| copy)
        };
        runs.into_iter().filter_map(read).collect()
    }
}

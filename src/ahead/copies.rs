//! The copies in the hot area that may be served: those whose homes have not been written since.

use crate::address::{Slot, Span, SpanSet};
use crate::layout::{HotRun, HotTable};
use rustc_hash::FxHashMap;
use std::ops::Range;
use std::sync::Arc;

#[derive(Default)]
pub struct CopyIndex {
    table: Arc<HotTable>,
    stale: SpanSet,
    /// The slots from each chain's first to its last.
    extents: FxHashMap<u32, Range<Slot>>,
}

impl CopyIndex {
    pub fn new(table: Arc<HotTable>) -> Self {
        let mut extents = FxHashMap::<u32, Range<Slot>>::default();
        table
            .runs()
            .iter()
            .for_each(|run| extents.entry(run.chain).or_insert(run.slots()).end = run.slots().end);
        Self { table, stale: SpanSet::default(), extents }
    }

    /// Notes a write to `homes`, and returns whether that ended any copy.
    pub fn outdate(&mut self, homes: Span) -> bool {
        let mut ended = false;
        for run in self.table.within(homes) {
            ended |= !self.stale.insert(run.home).is_empty();
        }
        ended
    }

    /// The table that it was made from.
    pub(super) fn table(&self) -> &Arc<HotTable> {
        &self.table
    }

    pub fn is_empty(&self) -> bool {
        self.table.runs().is_empty()
    }

    /// The table, less what is stale.
    pub fn current(&self) -> Arc<HotTable> {
        match self.stale.is_empty() {
            true => self.table.clone(),
            false => {
                Arc::new(HotTable::new(self.table.runs_without(&self.stale).collect()).unwrap_or_default())
            }
        }
    }

    fn fresh(&self, run: HotRun) -> impl Iterator<Item = HotRun> + use<> {
        self.stale.missing(run.home).into_iter().map(move |part| run.narrowed(part))
    }

    pub fn of(&self, homes: Span) -> impl Iterator<Item = HotRun> + '_ {
        self.table.within(homes).flat_map(|run| self.fresh(run))
    }

    pub fn in_slots(&self, slots: Range<Slot>) -> impl Iterator<Item = HotRun> + '_ {
        self.table.in_slots(slots).flat_map(|run| self.fresh(run))
    }

    pub(super) fn extent(&self, chain: u32) -> Range<Slot> {
        self.extents.get(&chain).cloned().unwrap_or_default()
    }
}

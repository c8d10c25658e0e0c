//! Which logical blocks live in the hot area, and where. No block and no slot appears twice.

use crate::address::{Block, Slot, Span};
use std::ops::Range;

/// Consecutive logical blocks in consecutive slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HotRun {
    pub home: Span,
    pub slot: Slot,
    /// Runs with the same number form one learned sequence, and are prefetched in slot order.
    pub chain: u32,
}

impl HotRun {
    pub fn slots(&self) -> Range<Slot> {
        self.slot..self.slot + self.home.len
    }

    /// The part of this run that holds `part`, which must lie in it.
    pub fn narrowed(&self, part: Span) -> Self {
        Self { home: part, slot: self.slot + (part.start - self.home.start), chain: self.chain }
    }
}

/// The hot-block table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HotTable {
    by_slot: Vec<HotRun>,
    /// Indices into `by_slot`, in order of logical address.
    by_home: Vec<u32>,
}

/// The runs of a table, cut by whether another table has their blocks in the same slots.
#[derive(Debug, Default)]
pub struct Comparison {
    pub same: Vec<HotRun>,
    pub different: Vec<HotRun>,
}

impl HotTable {
    /// The table of these runs, or `None` if one is empty or two share a block or a slot.
    pub fn new(mut runs: Vec<HotRun>) -> Option<Self> {
        runs.sort_unstable_by_key(|run| run.slot);
        let mut by_home: Vec<u32> = (0..u32::try_from(runs.len()).ok()?).collect();
        by_home.sort_unstable_by_key(|&index| runs[index as usize].home.start);
        let home = |index: u32| runs[index as usize].home;
        let valid = runs.iter().all(|run| !run.home.is_empty())
            && runs.windows(2).all(|pair| pair[0].slots().end <= pair[1].slot)
            && by_home.windows(2).all(|pair| home(pair[0]).end() <= home(pair[1]).start);
        valid.then_some(Self { by_slot: runs, by_home })
    }

    /// Every run, in slot order.
    pub fn runs(&self) -> &[HotRun] {
        &self.by_slot
    }

    /// How many blocks are hot.
    pub fn blocks(&self) -> u64 {
        self.by_slot.iter().map(|run| run.home.len).sum()
    }

    /// The hot parts of `span`, in order of logical address.
    pub fn within(&self, span: Span) -> impl Iterator<Item = HotRun> + '_ {
        let first =
            self.by_home.partition_point(|&index| self.by_slot[index as usize].home.end() <= span.start);
        self.by_home[first..].iter().map_while(move |&index| {
            let run = &self.by_slot[index as usize];
            run.home.overlap(span).map(|part| run.narrowed(part))
        })
    }

    /// What `slots` hold, in slot order.
    pub fn in_slots(&self, slots: Range<Slot>) -> impl Iterator<Item = HotRun> + '_ {
        let first = self.by_slot.partition_point(|run| run.slots().end <= slots.start);
        self.by_slot[first..].iter().map_while(move |run| {
            let (from, to) = (run.slot.max(slots.start), run.slots().end.min(slots.end));
            (from < to).then(|| run.narrowed(Span::new(run.home.start + (from - run.slot), to - from)))
        })
    }

    pub fn compare(&self, other: &Self) -> Comparison {
        let mut parts = Comparison::default();
        for run in self.runs() {
            let mut next = run.home.start;
            for part in other.within(run.home).filter(|part| part.slot == run.narrowed(part.home).slot) {
                parts.different.push(run.narrowed(Span::between(next, part.home.start)));
                parts.same.push(run.narrowed(part.home));
                next = part.home.end();
            }
            parts.different.push(run.narrowed(Span::between(next, run.home.end())));
        }
        parts.different.retain(|run| !run.home.is_empty());
        parts
    }

    pub fn slot_of(&self, block: Block) -> Option<Slot> {
        self.within(Span::new(block, 1)).next().map(|run| run.slot)
    }
}

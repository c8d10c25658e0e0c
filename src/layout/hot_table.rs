//! Which blocks have copies in the hot area, and where. A block may have several; a slot holds one.

use crate::address::{Block, Slot, Span, SpanSet};
use std::ops::Range;

/// The chain of blocks that are hot but have no order.
pub const NO_CHAIN: u32 = u32::MAX;

/// Consecutive logical blocks in consecutive slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HotRun {
    pub home: Span,
    pub slot: Slot,
    /// Runs with the same number hold one habit, in its order of use.
    pub chain: u32,
}

impl HotRun {
    pub fn slots(&self) -> Range<Slot> {
        self.slot..self.slot + self.home.len
    }

    /// The logical blocks that its slots are.
    pub fn copy(&self, hot_area: Span) -> Span {
        Span::new(hot_area.start + self.slot.0, self.home.len)
    }

    /// The part of this run that holds `part`, which must lie in it.
    pub fn narrowed(&self, part: Span) -> Self {
        Self { home: part, slot: self.slot + (part.start - self.home.start), chain: self.chain }
    }

    /// `runs` in slot order, with those that continue one another made one.
    pub fn joined(mut runs: Vec<Self>) -> Vec<Self> {
        runs.sort_by_key(|run| run.slot);
        runs.dedup_by(|next, run| {
            let continues =
                (run.home.end(), run.slots().end, run.chain) == (next.home.start, next.slot, next.chain);
            run.home.len += if continues { next.home.len } else { 0 };
            continues
        });
        runs
    }

    /// The runs that put `homes` into consecutive slots from `slot` on.
    pub fn lay_down(homes: impl IntoIterator<Item = Span>, mut slot: Slot, chain: u32) -> Vec<Self> {
        let mut runs: Vec<Self> = Vec::new();
        for home in homes {
            match runs.last_mut() {
                Some(run) if run.home.end() == home.start => run.home.len += home.len,
                _ => runs.push(Self { home, slot, chain }),
            }
            slot = slot + home.len;
        }
        runs
    }
}

/// The hot-block table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HotTable {
    by_slot: Vec<HotRun>,
    /// Indices into `by_slot` in order of their homes, each with the furthest that any so far reaches.
    by_home: Vec<(u32, Block)>,
}

/// The runs of a table, cut by whether another table has their blocks in the same slots.
#[derive(Debug, Default)]
pub struct Comparison {
    pub same: Vec<HotRun>,
    pub different: Vec<HotRun>,
}

impl HotTable {
    /// The table of these runs, or `None` if one is empty or two share a slot.
    pub fn new(mut runs: Vec<HotRun>) -> Option<Self> {
        runs.sort_unstable_by_key(|run| run.slot);
        let valid = runs.iter().all(|run| !run.home.is_empty())
            && runs.windows(2).all(|pair| pair[0].slots().end <= pair[1].slot);
        let mut order: Vec<u32> = (0..u32::try_from(runs.len()).ok().filter(|_| valid)?).collect();
        order.sort_by_key(|&index| runs[index as usize].home.start);
        let reach = |reached: &mut Block, index: u32| {
            *reached = runs[index as usize].home.end().max(*reached);
            Some((index, *reached))
        };
        let by_home = order.into_iter().scan(Block(0), reach).collect();
        Some(Self { by_slot: runs, by_home })
    }

    /// Every run, in slot order.
    pub fn runs(&self) -> &[HotRun] {
        &self.by_slot
    }

    /// How many slots are in use.
    pub fn blocks(&self) -> u64 {
        self.by_slot.iter().map(|run| run.home.len).sum()
    }

    /// The copies of the blocks of `span`, in the order of their runs' homes.
    pub fn within(&self, span: Span) -> impl Iterator<Item = HotRun> + '_ {
        let first = self.by_home.partition_point(|&(_, reached)| reached <= span.start);
        let runs = self.by_home[first..].iter().map(|&(index, _)| &self.by_slot[index as usize]);
        runs.take_while(move |run| run.home.start < span.end())
            .filter_map(move |run| run.home.overlap(span).map(|part| run.narrowed(part)))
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
            let agrees = |part: &HotRun| part.home.start + run.slot.0 == run.home.start + part.slot.0;
            let same: Vec<Span> = other.in_slots(run.slots()).filter(agrees).map(|part| part.home).collect();
            let different = run.home.without(same.iter().copied());
            parts.different.extend(different.into_iter().map(|part| run.narrowed(part)));
            parts.same.extend(same.into_iter().map(|part| run.narrowed(part)));
        }
        parts
    }

    /// The runs, less every copy of `homes`.
    pub fn runs_without<'a>(&'a self, homes: &'a SpanSet) -> impl Iterator<Item = HotRun> + 'a {
        self.runs().iter().flat_map(|run| homes.missing(run.home).into_iter().map(|part| run.narrowed(part)))
    }

    /// The table, less the slots that are these blocks of `hot_area`.
    pub fn around(&self, taken: impl IntoIterator<Item = Span>, hot_area: Span) -> Self {
        let mut slots = SpanSet::default();
        taken.into_iter().for_each(|span| drop(slots.insert(span)));
        let parts = |run: &HotRun| {
            let (run, copy) = (*run, run.copy(hot_area));
            let home = move |part: Span| Span::new(run.home.start + (part.start - copy.start), part.len);
            slots.missing(copy).into_iter().map(move |part| run.narrowed(home(part)))
        };
        Self::new(self.runs().iter().flat_map(parts).collect()).unwrap_or_default()
    }

    /// `span` in order, with its hot parts replaced by their slots' blocks. That is how a table is
    /// read whose blocks were moved and not copied.
    pub fn redirect(&self, span: Span, hot_area: Span) -> Vec<Span> {
        let (mut parts, mut next) = (Vec::new(), span.start);
        for run in self.within(span) {
            let Some(rest) = run.home.overlap(Span::between(next, span.end())) else { continue };
            parts.extend([Span::between(next, rest.start), run.narrowed(rest).copy(hot_area)]);
            next = rest.end();
        }
        parts.push(Span::between(next, span.end()));
        parts.retain(|part| !part.is_empty());
        parts
    }
}

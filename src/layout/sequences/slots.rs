//! Gives slots to what was chosen, and moves as little as it can.

use crate::address::{Block, Slot, Span};
use crate::layout::{HotRun, HotTable, NO_CHAIN, Placement, Prefetcher};
use rustc_hash::FxHashSet;
use std::ops::Range;

/// A positioning takes about as long as reading this many blocks.
const POSITIONING_BLOCKS: u64 = 256;
/// A chain is laid down afresh once it is this much slower than it could be.
const TOLERANCE: f64 = 1.25;

/// Blocks that should be hot.
pub(super) struct Wanted {
    pub spans: Vec<Span>,
    /// Whether `spans` are expected to be read in this order, and so should be read ahead.
    pub ordered: bool,
    /// Whether those that are hot already may be moved to better slots.
    pub movable: bool,
}

/// The table that holds `wanted`, in that order where it is newly placed. Chains of which the log
/// says nothing stay if `keep_dormant` is set and there is room; all else goes home.
pub(super) fn assign(wanted: &[Wanted], placement: &Placement, keep_dormant: bool) -> HotTable {
    let present = &*placement.hot;
    let mut runs = Vec::new();
    let mut arriving = Vec::new();
    let mut mentioned = FxHashSet::default();
    for Wanted { spans, ordered, movable } in wanted {
        let hot: Vec<HotRun> = spans.iter().flat_map(|&span| present.within(span)).collect();
        mentioned.extend(hot.iter().map(|run| run.chain));
        let stays = !movable || still_serves(&hot, present);
        let is_new = |block: &Block| !stays || present.slot_of(*block).is_none();
        arriving
            .push((spans.iter().flat_map(|span| span.blocks()).filter(is_new).collect::<Vec<_>>(), *ordered));
        if stays {
            runs.extend(hot);
        }
    }
    if keep_dormant {
        let wanted_blocks: u64 = wanted.iter().flat_map(|one| &one.spans).map(|span| span.len).sum();
        let mut room = placement.hot_area.len.saturating_sub(wanted_blocks);
        for chain in present.runs().chunk_by(|a, b| a.chain == b.chain) {
            let extent = chain[chain.len() - 1].slots().end - chain[0].slot;
            if !mentioned.contains(&chain[0].chain) && extent <= room {
                room -= extent;
                runs.extend(chain);
            }
        }
    }

    fill(runs, arriving, placement.hot_area.len)
}

/// The table of `runs`, with each list of `arriving` blocks in the slots that they leave free, as far
/// as those go. A list becomes a chain if it is marked as ordered.
pub(super) fn fill(runs: Vec<HotRun>, arriving: Vec<(Vec<Block>, bool)>, slots: u64) -> HotTable {
    let mut runs = joined(runs);
    let mut gaps = gaps(&runs, slots);
    let taken: FxHashSet<u32> = runs.iter().map(|run| run.chain).collect();
    let mut numbers = (0..NO_CHAIN).filter(|number| !taken.contains(number));
    for (blocks, ordered) in arriving {
        let mut rest = &blocks[..];
        while let Some(slots) = allocate(&mut gaps, rest.len() as u64) {
            let (part, later) = rest.split_at((slots.end - slots.start) as usize);
            let chain = if ordered { numbers.next().unwrap_or(NO_CHAIN) } else { NO_CHAIN };
            HotRun::lay_down(part.iter().copied(), slots.start, chain, &mut runs);
            rest = later;
        }
    }
    HotTable::new(joined(runs)).expect("wanted blocks are distinct, and new slots come from the gaps")
}

/// Whether reading `runs` in this order from their present slots is nearly as fast as it could be.
fn still_serves(runs: &[HotRun], table: &HotTable) -> bool {
    let mut prefetcher = Prefetcher::default();
    let (mut head, mut cost) = (None, 0);
    for run in runs {
        let missed = !(run.slot.0..run.slots().end.0).all(|slot| prefetcher.is_ahead(Slot(slot)));
        for read in missed.then(|| run.slots()).into_iter().chain(prefetcher.observe(table, run.slots())) {
            let skipped =
                head.replace(read.end).filter(|&head| head <= read.start).map(|head| read.start - head);
            cost += skipped.unwrap_or(u64::MAX).min(POSITIONING_BLOCKS) + (read.end - read.start);
        }
    }
    let best = POSITIONING_BLOCKS + runs.iter().map(|run| run.home.len).sum::<u64>();
    cost as f64 <= TOLERANCE * best as f64 + POSITIONING_BLOCKS as f64
}

/// `runs` in slot order, with those that continue one another made one.
fn joined(mut runs: Vec<HotRun>) -> Vec<HotRun> {
    runs.sort_unstable_by_key(|run| run.slot);
    runs.dedup_by(|next, run| {
        let continues =
            run.home.end() == next.home.start && run.slots().end == next.slot && run.chain == next.chain;
        if continues {
            run.home.len += next.home.len;
        }
        continues
    });
    runs
}

/// The free slots, in order. A small hole in a chain is not free: a stranger there would end the stream.
fn gaps(runs: &[HotRun], slots: u64) -> Vec<Range<Slot>> {
    let (mut gaps, mut free, mut chain) = (Vec::new(), Slot(0), NO_CHAIN);
    for run in runs {
        if chain == NO_CHAIN || chain != run.chain || run.slot - free > POSITIONING_BLOCKS {
            gaps.push(free..run.slot);
        }
        (free, chain) = (run.slots().end, run.chain);
    }
    gaps.push(free..Slot(slots));
    gaps.retain(|gap| gap.start < gap.end);
    gaps
}

/// Takes `len` slots from the first gap that has them, or else all of the largest gap.
fn allocate(gaps: &mut Vec<Range<Slot>>, len: u64) -> Option<Range<Slot>> {
    let size = |index: &usize| gaps[*index].end - gaps[*index].start;
    let fitting = (0..gaps.len()).find(|index| size(index) >= len);
    let index = fitting.or_else(|| (0..gaps.len()).max_by_key(size)).filter(|_| len > 0)?;
    let taken = gaps[index].start..gaps[index].start + len.min(size(&index));
    gaps[index].start = taken.end;
    if gaps[index].is_empty() {
        gaps.remove(index);
    }
    Some(taken)
}

//! Akyürek and Salem's method: count references to blocks, and place the most frequent.

use crate::address::{Block, Slot, Span, SpanSet};
use crate::layout::{HotRun, HotTable, NO_CHAIN};
use rustc_hash::FxHashMap;
use std::cmp::Reverse;
use std::collections::BTreeMap;

const MOST_UNITS: u64 = 1 << 21;
const REFERENCES_PER_REQUEST: u64 = 32;

fn units(span: Span, shift: u32) -> Span {
    Span::between(Block(span.start.0 >> shift), Block(span.end().0.div_ceil(1 << shift)))
}

#[derive(Clone, Copy, Debug)]
struct Counter {
    references: u64,
    /// The number of the latest reference.
    latest: u64,
}

/// Counts references to blocks, exactly or with a fixed number of counters.
#[derive(Clone, Debug, Default)]
pub struct BlockCounts {
    counters: FxHashMap<Block, Counter>,
    /// A counter stands for 2 to this power of blocks, and has their number.
    shift: u32,
    total: u64,
    bound: Option<Bound>,
}

#[derive(Clone, Debug)]
struct Bound {
    counters: usize,
    /// Blocks that may be cold, by their latest reference.
    by_age: BTreeMap<u64, Block>,
    /// Blocks that were found warm, by their count: they turn cold as the total grows.
    warm: BTreeMap<(u64, u64), Block>,
}

impl Bound {
    /// Gives up the least recently used cold block. A block is cold while it has had less than an
    /// even share of all references.
    fn evict(&mut self, counters: &FxHashMap<Block, Counter>, total: u64) -> Option<Block> {
        let is_cold = |references: u64| references.saturating_mul(self.counters as u64) < total;
        while let Some(entry) = self.warm.first_entry().filter(|entry| is_cold(entry.key().0)) {
            let ((_, latest), block) = entry.remove_entry();
            self.by_age.insert(latest, block);
        }
        while let Some((latest, block)) = self.by_age.pop_first() {
            let references = counters[&block].references;
            if is_cold(references) {
                return Some(block);
            }
            self.warm.insert((references, latest), block);
        }
        None
    }
}

impl BlockCounts {
    /// A counter for every block.
    pub fn exact() -> Self {
        Self::default()
    }

    /// At most `counters` counters. A new block takes that of the least recently used cold block, and
    /// goes uncounted if none is cold.
    pub fn bounded(counters: usize) -> Self {
        Self {
            bound: Some(Bound { counters, by_age: BTreeMap::new(), warm: BTreeMap::new() }),
            ..Self::default()
        }
    }

    /// Counts `spans`, with at most `counters` counters if that is given. Where they hold very many
    /// blocks, neighbours share a counter, so that memory and time follow the number of the requests.
    pub fn of(spans: &[Span], counters: Option<usize>) -> Self {
        let mut touched = SpanSet::default();
        spans.iter().for_each(|&span| drop(touched.insert(span)));
        let most_references = MOST_UNITS + REFERENCES_PER_REQUEST * spans.len() as u64;
        let most_units = MOST_UNITS.max(2 * touched.runs().count() as u64);
        let is_coarse_enough = |&shift: &u32| {
            touched.runs().map(|run| units(run, shift).len).sum::<u64>() <= most_units
                && spans.iter().map(|&span| units(span, shift).len).sum::<u64>() <= most_references
        };
        let shift = (0..48).find(is_coarse_enough).unwrap_or(48);
        let mut counts =
            Self { shift, ..counters.map_or_else(Self::exact, |most| Self::bounded(most >> shift)) };
        spans.iter().for_each(|&span| counts.observe(span));
        counts
    }

    /// Counts one reference to each block of `span`.
    pub fn observe(&mut self, span: Span) {
        units(span, self.shift).blocks().for_each(|block| self.count(block));
    }

    fn count(&mut self, block: Block) {
        self.total += 1;
        let before = self.counters.get(&block).copied();
        if let Some(bound) = &mut self.bound {
            if let Some(Counter { references, latest }) = before {
                bound.by_age.remove(&latest);
                bound.warm.remove(&(references, latest));
            } else if self.counters.len() >= bound.counters {
                let Some(evicted) = bound.evict(&self.counters, self.total) else { return };
                self.counters.remove(&evicted);
            }
            bound.by_age.insert(self.total, block);
        }
        let references = before.map_or(1, |counter| counter.references + 1);
        self.counters.insert(block, Counter { references, latest: self.total });
    }

    /// The hot list: at most `most` blocks, the most frequent first.
    pub fn hottest(&self, most: u64) -> Vec<Block> {
        let mut ranked: Vec<_> =
            self.counters.iter().map(|(&block, counter)| (Reverse(counter.references), block)).collect();
        ranked.sort_unstable();
        ranked.into_iter().take(most as usize).map(|(_, block)| block).collect()
    }

    /// The table that puts the hottest blocks into an area of `slots` slots.
    pub fn place(&self, slots: u64, order: HotOrder) -> HotTable {
        let mut blocks = self.hottest(slots >> self.shift);
        let first = (slots - ((blocks.len() as u64) << self.shift)) / 2;
        match order {
            HotOrder::Serial => blocks.sort_unstable(),
            HotOrder::OrganPipe { cylinder_blocks } => {
                let size = (cylinder_blocks >> self.shift).max(1) as usize;
                blocks.chunks_mut(size).for_each(<[Block]>::sort_unstable);
                let left = blocks.chunks(size).skip(1).step_by(2).rev();
                blocks = left.chain(blocks.chunks(size).step_by(2)).flatten().copied().collect();
            }
        }
        let homes = blocks.into_iter().map(|unit| Span::new(Block(unit.0 << self.shift), 1 << self.shift));
        let runs = HotRun::lay_down(homes, Slot(first), NO_CHAIN);
        HotTable::new(runs).expect("each block has one counter and gets one slot")
    }
}

/// How a hot list is laid out in the hot area.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HotOrder {
    /// In order of address, which keeps files sequential.
    Serial,
    /// The hottest `cylinder_blocks` blocks in the middle, and the next on either side in turn.
    OrganPipe { cylinder_blocks: u64 },
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Block 10 is referenced once, block 20 twice, and so on up to block 50.
    fn graded() -> BlockCounts {
        let mut counts = BlockCounts::exact();
        for grade in 1..=5 {
            (0..grade).for_each(|_| counts.observe(Span::new(Block(grade * 10), 1)));
        }
        counts
    }

    fn homes(table: &HotTable) -> Vec<u64> {
        table.runs().iter().map(|run| run.home.start.0).collect()
    }

    #[test]
    fn serial_placement_keeps_the_hottest_in_address_order() {
        assert_eq!(homes(&graded().place(3, HotOrder::Serial)), [30, 40, 50]);
    }

    #[test]
    fn organ_pipe_placement_puts_the_hottest_in_the_middle() {
        assert_eq!(
            homes(&graded().place(5, HotOrder::OrganPipe { cylinder_blocks: 1 })),
            [20, 40, 50, 30, 10]
        );
    }

    #[test]
    fn the_counters_follow_the_requests_and_not_their_bytes() {
        let spans: Vec<Span> = (0..200).chain([7]).map(|it| Span::new(Block(it << 20), 1 << 20)).collect();
        let counts = BlockCounts::of(&spans, None);
        assert!(counts.counters.len() as u64 <= MOST_UNITS);
        assert_eq!(counts.place(1 << 20, HotOrder::Serial).runs()[0].home, spans[7]);
    }

    #[test]
    fn bounded_counters_keep_the_hot_blocks_through_a_scan() {
        let mut counts = BlockCounts::bounded(64);
        for step in 0..100 {
            counts.observe(Span::new(Block(0), 8));
            counts.observe(Span::new(Block(1000 + step * 40), 40));
        }
        counts.observe(Span::new(Block(100_000), 500));
        assert_eq!(counts.counters.len(), 64);
        assert_eq!(counts.hottest(8), (0..8).map(Block).collect::<Vec<_>>());
    }
}

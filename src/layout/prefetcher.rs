//! When to read ahead in the hot area, and how far.
//!
//! Each chain has credit, counted in slots. Reading ahead spends it, and a request that was foreseen
//! or that follows close behind another earns it. A sequence that is followed therefore ramps up
//! geometrically, and a wrong guess costs no more than the credit in hand.

use super::HotTable;
use crate::address::Slot;
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::ops::Range;

/// The chain of blocks that are hot but have no order: they are never read ahead.
pub const NO_CHAIN: u32 = u32::MAX;

const FIRST_CREDIT: u64 = 64;
/// Credit earned for each slot that is used.
const REWARD: u64 = 4;
/// The furthest that reading runs ahead of the reader, in slots.
const DEPTH: u64 = 2048;
const SMALLEST_READ: u64 = 8;
const LARGEST_READ: u64 = 256;
/// A gap of this many slots does not break a sequence, and is read over rather than around.
const SKIP: u64 = 16;
const MOST_CHAINS: usize = 4096;
const GROUP: u64 = u64::BITS as u64;

/// What is known of 64 consecutive slots, a bit for each.
#[derive(Clone, Copy, Debug, Default)]
struct Group {
    /// Read ahead and not yet asked for.
    ahead: u64,
    /// Asked for lately, so the reader has them.
    seen: u64,
}

/// The read-ahead policy. It does no I/O, and is made anew when the hot table changes.
#[derive(Clone, Debug)]
pub struct Prefetcher {
    groups: FxHashMap<u64, Group>,
    oldest_first: VecDeque<u64>,
    most_groups: usize,
    depth: u64,
    credit: FxHashMap<u32, u64>,
    last_asked: Option<Slot>,
}

impl Default for Prefetcher {
    fn default() -> Self {
        Self::new(Self::BUFFER_BLOCKS)
    }
}

impl Prefetcher {
    /// The buffer that [`Prefetcher::default`] expects its caller to have.
    pub const BUFFER_BLOCKS: u64 = 8192;

    /// A policy for a caller that keeps the last `buffer_blocks` blocks that were read ahead.
    pub fn new(buffer_blocks: u64) -> Self {
        Self {
            groups: FxHashMap::default(),
            oldest_first: VecDeque::new(),
            most_groups: (buffer_blocks / GROUP).max(4) as usize,
            depth: DEPTH.min(buffer_blocks / 4),
            credit: FxHashMap::default(),
            last_asked: None,
        }
    }

    /// Whether `slot` was read ahead and has not been asked for since.
    pub fn is_ahead(&self, slot: Slot) -> bool {
        self.group(slot.0).ahead & bit(slot.0) != 0
    }

    /// Takes note of a read of `slots`, whether or not it was served from the buffer, and returns the
    /// ranges to read ahead, in order. They may include a few slots that hold nothing.
    pub fn observe(&mut self, table: &HotTable, slots: Range<Slot>) -> Vec<Range<Slot>> {
        let Some(chain) = table.in_slots(slots.clone()).last().map(|run| run.chain) else {
            return Vec::new();
        };
        if chain == NO_CHAIN {
            return Vec::new();
        }
        if self.credit.len() >= MOST_CHAINS {
            self.credit.clear();
        }
        let earned = self.note_demand(chain, slots.start.0..slots.end.0) * REWARD;
        let credit = (self.credit.get(&chain).unwrap_or(&FIRST_CREDIT) + earned).min(self.depth);
        let limit = slots.end.0 + self.depth;
        let frontier = self.first_unknown(slots.end.0..limit);
        let amount = credit.min(limit - frontier);
        // Far ahead of the reader there is time to wait until a large read can be made.
        let worthwhile = ((frontier - slots.end.0) / 2).clamp(SMALLEST_READ, LARGEST_READ);
        let reads = match amount >= worthwhile {
            true => self.claim(table, chain, frontier..frontier + amount),
            false => Vec::new(),
        };
        self.credit.insert(chain, credit - reads.iter().map(|read| read.end - read.start).sum::<u64>());
        reads
    }

    /// Marks `slots` as asked for, and returns how many of them speak for reading ahead.
    fn note_demand(&mut self, chain: u32, slots: Range<u64>) -> u64 {
        let is_seen = |slot: u64| self.group(slot).seen & bit(slot) != 0;
        let foreseen = slots.clone().filter(|&slot| self.is_ahead(Slot(slot))).count() as u64;
        let fresh = slots.clone().filter(|&slot| !is_seen(slot)).count() as u64;
        let follows = (slots.start.saturating_sub(SKIP)..slots.start).any(is_seen);
        let last = Slot(slots.end - 1);
        if fresh == 0 && self.last_asked != Some(last) {
            // The reader has lost what it had, and may want what follows again too: a new guess.
            self.credit.entry(chain).and_modify(|credit| *credit = FIRST_CREDIT.min(*credit));
            for index in slots.start / GROUP..=(slots.end + self.depth) / GROUP {
                self.groups.entry(index).and_modify(|group| group.seen = 0);
            }
        }
        self.last_asked = Some(last);
        for slot in slots {
            let group = self.group_mut(slot);
            group.ahead &= !bit(slot);
            group.seen |= bit(slot);
        }
        if follows { fresh } else { foreseen }
    }

    /// The first of `slots` that is neither read ahead nor with the reader, or their end.
    fn first_unknown(&self, slots: Range<u64>) -> u64 {
        let mut slot = slots.start;
        while slot < slots.end {
            let group = self.group(slot);
            let known = u64::from(((group.ahead | group.seen) >> (slot % GROUP)).trailing_ones());
            if known == 0 {
                break;
            }
            slot += known;
        }
        slot.min(slots.end)
    }

    /// Marks what `chain` holds in `slots` as read ahead, and returns the reads that fetch it.
    fn claim(&mut self, table: &HotTable, chain: u32, slots: Range<u64>) -> Vec<Range<Slot>> {
        let mut reads: Vec<Range<Slot>> = Vec::new();
        for run in table.in_slots(Slot(slots.start)..Slot(slots.end)).take_while(|run| run.chain == chain) {
            for slot in run.slot.0..run.slots().end.0 {
                let group = self.group_mut(slot);
                if (group.ahead | group.seen) & bit(slot) != 0 {
                    continue;
                }
                group.ahead |= bit(slot);
                match reads.last_mut() {
                    Some(read) if slot - read.end.0 <= SKIP && slot - read.start.0 < LARGEST_READ => {
                        read.end = Slot(slot + 1);
                    }
                    _ => reads.push(Slot(slot)..Slot(slot + 1)),
                }
            }
        }
        reads
    }

    fn group(&self, slot: u64) -> Group {
        self.groups.get(&(slot / GROUP)).copied().unwrap_or_default()
    }

    fn group_mut(&mut self, slot: u64) -> &mut Group {
        let index = slot / GROUP;
        if !self.groups.contains_key(&index) {
            self.oldest_first.push_back(index);
            if self.oldest_first.len() > self.most_groups
                && let Some(oldest) = self.oldest_first.pop_front()
            {
                self.groups.remove(&oldest);
            }
        }
        self.groups.entry(index).or_default()
    }
}

fn bit(slot: u64) -> u64 {
    1 << (slot % GROUP)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::address::{Block, Span};
    use crate::layout::HotRun;
    use rand::prelude::*;

    fn table(chains: &[(u32, u64)]) -> HotTable {
        let mut next = 0;
        let runs = chains.iter().map(|&(chain, len)| {
            next += len;
            HotRun { home: Span::new(Block(next - len), len), slot: Slot(next - len), chain }
        });
        HotTable::new(runs.collect()).unwrap()
    }

    /// Asks for each slot, and returns how many were not foreseen and the reads ahead.
    fn follow(
        prefetcher: &mut Prefetcher,
        table: &HotTable,
        slots: impl IntoIterator<Item = u64>,
    ) -> (usize, Vec<Range<Slot>>) {
        let (mut misses, mut reads) = (0, Vec::new());
        for slot in slots {
            misses += usize::from(!prefetcher.is_ahead(Slot(slot)));
            reads.extend(prefetcher.observe(table, Slot(slot)..Slot(slot + 1)));
        }
        (misses, reads)
    }

    fn blocks(reads: &[Range<Slot>]) -> u64 {
        reads.iter().map(|read| read.end - read.start).sum()
    }

    #[test]
    fn a_chain_is_streamed_in_large_reads_and_no_further_than_its_end() {
        let table = table(&[(0, 20_000), (1, 500)]);
        let (misses, reads) = follow(&mut Prefetcher::default(), &table, 0..20_000);
        assert_eq!((misses, blocks(&reads)), (1, 19_999));
        assert!(reads.len() < 100, "{} reads", reads.len());
    }

    #[test]
    fn skips_and_reordering_do_not_stop_the_stream() {
        let mut order: Vec<u64> = (0..10_000).filter(|slot| slot % 10 < 7).collect();
        let mut random = StdRng::seed_from_u64(1);
        order.chunks_mut(20).for_each(|chunk| chunk.shuffle(&mut random));
        let (misses, _) = follow(&mut Prefetcher::default(), &table(&[(0, 10_000)]), order);
        assert!(misses < 10, "{misses} misses");
    }

    #[test]
    fn random_reads_waste_few_bytes() {
        let mut random = StdRng::seed_from_u64(2);
        let order: Vec<u64> = (0..2000).map(|_| random.random_range(0..100_000)).collect();
        let (_, reads) = follow(&mut Prefetcher::default(), &table(&[(0, 100_000)]), order);
        assert!(blocks(&reads) < 500, "{} blocks", blocks(&reads));
    }

    #[test]
    fn a_chain_that_is_read_again_is_streamed_again() {
        let (table, mut prefetcher) = (table(&[(0, 5000)]), Prefetcher::default());
        let (misses, _) = follow(&mut prefetcher, &table, (0..5000).chain(0..5000));
        assert!(misses < 10, "{misses} misses");
    }

    #[test]
    fn blocks_without_a_chain_are_not_read_ahead() {
        assert_eq!(follow(&mut Prefetcher::default(), &table(&[(NO_CHAIN, 100)]), 0..100), (100, vec![]));
    }
}

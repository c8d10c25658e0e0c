//! A scan at home meets hot blocks in an order that is not theirs. Fetching each would cost two
//! positionings, so all that lie on its way are collected beforehand.

use super::HotTable;
use crate::address::{Block, Slot, Span};
use rustc_hash::FxHashSet;

/// A stream that has read this many blocks is a scan. It may go on for `REACH` times as many.
const PROOF_BLOCKS: u64 = 512;
const REACH: u64 = 16;

/// One read collects from an aligned window of this many slots, and passes over the others in it.
pub const WINDOW_SLOTS: u64 = 256;
/// A collection takes at most this many reads, about a second's worth.
pub const MOST_READS: usize = 128;

/// How much further a stream that has read `blocks` may go, if it is a scan.
pub fn reach(blocks: u64) -> Option<u64> {
    (blocks >= PROOF_BLOCKS).then(|| blocks.saturating_mul(REACH))
}

/// The reads that collect the first hot blocks of `way`, at most `room` of them, in their order in the hot area.
pub fn collection(table: &HotTable, way: Span, room: u64) -> Vec<Vec<Span>> {
    let window = |slot: Slot| slot.0 / WINDOW_SLOTS;
    let slots = table
        .within(way)
        .flat_map(|run| run.home.blocks().map(move |block| (run.slot + (block - run.home.start), block)));
    let mut windows = FxHashSet::default();
    let is_affordable = |&(slot, _): &(Slot, Block)| {
        windows.insert(window(slot));
        windows.len() <= MOST_READS
    };
    let mut wanted: Vec<_> = slots.take(room as usize).take_while(is_affordable).collect();
    wanted.sort_unstable();
    let reads = wanted.chunk_by(|a, b| window(a.0) == window(b.0));
    reads.map(|read| read.iter().map(|&(_, block)| Span::new(block, 1)).collect()).collect()
}

/// Finds streams among block addresses, where there are no files to tell them by.
#[derive(Default)]
pub(super) struct Streams {
    /// What each has read, the latest stream first.
    read: [Option<Span>; 8],
}

impl Streams {
    /// Notes a read, and returns how many blocks its stream had read before.
    pub fn advance(&mut self, span: Span) -> u64 {
        let leads_here =
            |read: &Option<Span>| read.is_some_and(|read| read.end().0.abs_diff(span.start.0) <= 1);
        let found = self.read.iter().position(leads_here);
        let start =
            found.and_then(|index| self.read[index]).map_or(span.start, |read| read.start.min(span.start));
        let last = found.unwrap_or(self.read.len() - 1);
        self.read[..=last].rotate_right(1);
        self.read[0] = Some(Span::between(start, span.end()));
        span.start - start
    }
}

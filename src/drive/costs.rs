//! What reading and moving take on a drive, in the few figures from which every policy's sizes follow.
//!
//! Distances are in logical blocks. So no exchange of cylinders makes anything look out of order.

use super::{Profile, Uses};
use crate::address::{BLOCK_BYTES, Block, Span};

/// A move reads its blocks, writes them, and reads them back.
const PASSES: f64 = 3.0;
/// It also sends the head to the records that say where the blocks are, and to their copies.
const BOOKKEEPING_SEEKS: f64 = 4.0;

#[derive(Clone)]
pub struct Costs {
    profile: Profile,
    pub block_ms: f64,
    pub revolution_ms: f64,
    /// To reach a place at random: a seek over a third of the stroke, and half a turn.
    pub reaching_ms: f64,
    /// The blocks that pass the head in one revolution, as a power of two. That is about what one
    /// positioning costs, so it is the largest single read: no request waits longer behind it.
    pub track: u64,
}

impl Costs {
    pub fn new(profile: &Profile) -> Self {
        let (block_ms, revolution_ms) = (profile.transfer_ms(BLOCK_BYTES), profile.revolution_ms());
        // A bound on what one read allocates, and room for the fractions below.
        let track = 1 << ((revolution_ms / block_ms) as u64).clamp(16, 1024).ilog2();
        let reaching_ms = profile.seek_ms(profile.capacity_bytes() / 3) + revolution_ms / 2.0;
        Self { profile: profile.clone(), block_ms, revolution_ms, reaching_ms, track }
    }

    pub fn transfer_ms(&self, blocks: u64) -> f64 {
        blocks as f64 * self.block_ms
    }

    pub fn seek_ms(&self, from: Block, to: Block) -> f64 {
        self.profile.seek_ms(from.0.abs_diff(to.0).saturating_mul(BLOCK_BYTES))
    }

    /// From the end of one read to the start of the next: by a seek, or by waiting for it to come round.
    pub fn positioning_ms(&self, from: Block, to: Block) -> f64 {
        let seeking_ms = || self.seek_ms(from, to) + self.revolution_ms / 2.0;
        match to.0.checked_sub(from.0) {
            Some(gap) if gap <= self.gap() => self.transfer_ms(gap),
            Some(gap) => self.transfer_ms(gap).min(seeking_ms()),
            None => seeking_ms(),
        }
    }

    /// How much longer these take to read, in this order, than if they were one run.
    pub fn excess_ms(&self, spans: &[Span]) -> f64 {
        spans.windows(2).map(|pair| self.positioning_ms(pair[0].end(), pair[1].start)).sum()
    }

    /// One pass over these in the order of the disk.
    pub fn sweep_ms(&self, mut spans: Vec<Span>) -> f64 {
        spans.sort_unstable();
        self.reaching_ms + self.excess_ms(&spans) + self.transfer_ms(spans.iter().map(|span| span.len).sum())
    }

    pub fn moving_ms(&self, from: Vec<Span>, to: Vec<Span>) -> f64 {
        self.sweep_ms(from) + (PASSES - 1.0) * self.sweep_ms(to) + BOOKKEEPING_SEEKS * self.reaching_ms
    }

    /// To move one run to another.
    pub fn copying_ms(&self, blocks: u64) -> f64 {
        (PASSES + BOOKKEEPING_SEEKS) * self.reaching_ms + PASSES * self.transfer_ms(blocks)
    }

    /// Moving a run of this length costs as much as the seek that it could save.
    pub fn long_run_blocks(&self) -> u64 {
        (Uses::PRESUMED.worth_ms(self.reaching_ms) / (PASSES * self.block_ms)) as u64
    }

    /// Reading over a gap of this many blocks takes the half turn that stopping for it would.
    pub fn gap(&self) -> u64 {
        self.track / 2
    }

    /// What a guess adds to a read: a quarter of a turn, so a wrong one costs less than the wait for it.
    pub fn guess(&self) -> u64 {
        self.track / 4
    }

    /// A stream that keeps the head for this long gets nine tenths of the platter's rate.
    pub fn turn_ms(&self) -> f64 {
        9.0 * self.reaching_ms
    }

    /// How far reading runs ahead of a reader. Refilled by halves, two streams that take turns
    /// then spend four fifths of the time transferring.
    pub fn depth(&self) -> u64 {
        8 * self.track
    }

    /// Groups items, which come in the order of the disk, into those that one read should fetch.
    /// `extent` gives an item's first block and the block after its last.
    pub fn sweeps<'a, T>(
        &'a self,
        mut items: &'a [T],
        extent: impl Fn(&T) -> (Block, Block) + 'a,
    ) -> impl Iterator<Item = &'a [T]> + 'a {
        std::iter::from_fn(move || {
            let (start, mut end) = extent(items.first()?);
            let joins = |item: &&T| {
                let (first, last) = extent(item);
                let is_near = first <= end + self.gap() && last <= start + self.track;
                end = end.max(last);
                is_near
            };
            let count = 1 + items[1..].iter().take_while(joins).count();
            items.split_off(..count)
        })
    }
}

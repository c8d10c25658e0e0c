//! The few figures of a drive from which every size in this layer follows.

use crate::address::{BLOCK_BYTES, Block};
use crate::drive::Profile;

#[derive(Clone)]
pub struct Costs {
    profile: Profile,
    pub block_ms: f64,
    pub revolution_ms: f64,
    /// The blocks that pass the head in one revolution, as a power of two. That is about what one
    /// positioning costs, so it is the largest single read: no request waits longer behind it.
    pub track: u64,
}

impl Costs {
    pub fn new(profile: &Profile) -> Self {
        let (block_ms, revolution_ms) = (profile.transfer_ms(BLOCK_BYTES), profile.revolution_ms());
        // A bound on what one read allocates, and room for the fractions below.
        let track = 1 << ((revolution_ms / block_ms) as u64).clamp(16, 1024).ilog2();
        Self { profile: profile.clone(), block_ms, revolution_ms, track }
    }

    pub fn transfer_ms(&self, blocks: u64) -> f64 {
        blocks as f64 * self.block_ms
    }

    pub(super) fn seek_ms(&self, from: Block, to: Block) -> f64 {
        self.profile.seek_ms(from.0.abs_diff(to.0).saturating_mul(BLOCK_BYTES))
    }

    /// From the end of one read to the start of the next.
    pub fn positioning_ms(&self, from: Block, to: Block) -> f64 {
        match to.0.checked_sub(from.0).filter(|&gap| gap <= self.gap()) {
            Some(gap) => self.transfer_ms(gap),
            None => self.seek_ms(from, to) + self.revolution_ms / 2.0,
        }
    }

    /// Reading over a gap of this many blocks takes the half turn that stopping for it would.
    pub fn gap(&self) -> u64 {
        self.track / 2
    }

    /// What a guess adds to a read: a quarter of a turn, so a wrong one costs less than the wait for it.
    pub(super) fn guess(&self) -> u64 {
        self.track / 4
    }

    /// How far reading runs ahead of a reader. Refilled by halves, two streams that take turns
    /// then spend four fifths of the time transferring.
    pub(super) fn depth(&self) -> u64 {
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

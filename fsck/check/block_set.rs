//! A set of logical blocks, which takes memory only for the groups that it touches.

use annealfs::address::{Block, Span};
use annealfs::fs::space::bitmap::{self, Bitmap};
use std::collections::BTreeMap;

#[derive(Clone, Default)]
pub struct BlockSet(BTreeMap<u64, Box<Bitmap>>);

impl BlockSet {
    /// Adds the blocks, and returns whether all were new.
    pub fn insert(&mut self, span: Span) -> bool {
        let add = |(group, part)| {
            self.0.entry(group).or_insert_with(|| Box::new(Bitmap::all_free())).set(part, true)
        };
        bitmap::groups(span).map(add).sum::<u64>() == span.len
    }

    /// Adds single blocks, and returns whether all were new.
    pub fn insert_each(&mut self, blocks: impl IntoIterator<Item = Block>) -> bool {
        blocks.into_iter().filter(|&block| !self.insert(Span::new(block, 1))).count() == 0
    }

    pub fn extend(&mut self, other: &Self) {
        other.runs().for_each(|run| _ = self.insert(run));
    }

    pub fn contains(&self, block: Block) -> bool {
        self.0.get(&(block.0 / bitmap::GROUP_BLOCKS)).is_some_and(|bitmap| bitmap.is_used(block))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> u64 {
        self.runs().map(|run| run.len).sum()
    }

    pub fn bitmaps(&self) -> impl Iterator<Item = (u64, &Bitmap)> {
        self.0.iter().map(|(&group, bitmap)| (group, &**bitmap))
    }

    pub fn runs(&self) -> impl Iterator<Item = Span> {
        self.bitmaps().flat_map(|(group, bitmap)| bitmap.runs(group, true))
    }

    /// The blocks of `within` that are not in the set, in order.
    pub fn absent(&self, within: Span) -> impl Iterator<Item = Block> {
        within.blocks().filter(|&block| !self.contains(block))
    }
}

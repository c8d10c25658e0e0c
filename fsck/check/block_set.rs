//! A set of logical blocks, whose memory follows the number of its runs, and is never much more than a bitmap's.

use annealfs::address::{Block, Span, SpanSet};
use annealfs::fs::space::bitmap::{self, Bitmap, GROUP_BLOCKS, group_span};
use std::collections::BTreeMap;

#[derive(Clone, Default)]
pub struct BlockSet {
    /// The groups that are wholly in the set.
    whole: SpanSet,
    /// The other groups that it touches, each with the number of its blocks.
    partial: BTreeMap<u64, (u64, Box<Bitmap>)>,
}

pub fn full_bitmap() -> Bitmap {
    let mut bitmap = Bitmap::all_free();
    bitmap.set(group_span(0), true);
    bitmap
}

impl BlockSet {
    /// Adds the blocks, and returns whether all were new.
    pub fn insert(&mut self, span: Span) -> bool {
        let mut new = 0;
        for (group, part) in self.whole.missing(span).into_iter().flat_map(bitmap::groups) {
            let (count, bitmap) =
                self.partial.entry(group).or_insert_with(|| (0, Box::new(Bitmap::all_free())));
            let added = bitmap.set(part, true);
            (*count, new) = (*count + added, new + added);
            if *count == GROUP_BLOCKS {
                self.partial.remove(&group);
                self.whole.insert(group_span(group));
            }
        }
        new == span.len
    }

    /// Adds single blocks, and returns whether all were new.
    pub fn insert_each(&mut self, blocks: impl IntoIterator<Item = Block>) -> bool {
        blocks.into_iter().filter(|&block| !self.insert(Span::new(block, 1))).count() == 0
    }

    pub fn extend(&mut self, other: &Self) {
        other.runs().for_each(|run| _ = self.insert(run));
    }

    pub fn contains(&self, block: Block) -> bool {
        match self.partial.get(&(block.0 / GROUP_BLOCKS)) {
            Some((_, bitmap)) => bitmap.is_used(block),
            None => self.whole.contains(block),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.whole.is_empty() && self.partial.is_empty()
    }

    pub fn len(&self) -> u64 {
        self.whole.runs().map(|run| run.len).chain(self.partial.values().map(|(count, _)| *count)).sum()
    }

    /// Those of the groups that it touches, in order.
    pub fn bitmaps(&self) -> impl Iterator<Item = (u64, Bitmap)> {
        let (full, mut partial) = (full_bitmap(), self.partial.iter().peekable());
        let mut whole = self.whole.runs().flat_map(bitmap::groups).map(|(group, _)| group).peekable();
        std::iter::from_fn(move || {
            match partial.next_if(|(group, _)| whole.peek().is_none_or(|it| *group < it)) {
                Some((&group, (_, bitmap))) => Some((group, Bitmap::clone(bitmap))),
                None => whole.next().map(|group| (group, full.clone())),
            }
        })
    }

    /// In no order.
    pub fn runs(&self) -> impl Iterator<Item = Span> {
        self.whole
            .runs()
            .chain(self.partial.iter().flat_map(|(&group, (_, bitmap))| bitmap.runs(group, true)))
    }

    /// The runs of `within` that are not in the set, in order.
    pub fn missing(&self, within: Span) -> impl Iterator<Item = Span> {
        self.whole.missing(within).into_iter().flat_map(bitmap::groups).flat_map(|(group, part)| {
            match self.partial.get(&group) {
                Some((_, bitmap)) => bitmap.runs(group, false).filter_map(|run| run.overlap(part)).collect(),
                None => vec![part],
            }
        })
    }

    /// The runs of `within` that are in the set, in order.
    pub fn present(&self, within: Span) -> Vec<Span> {
        within.without(self.missing(within))
    }

    /// The blocks of `within` that are not in the set, in order.
    pub fn absent(&self, within: Span) -> impl Iterator<Item = Block> {
        self.missing(within).flat_map(Span::blocks)
    }
}

//! Which blocks a mount would be holding because it read them ahead.

use crate::address::{Block, Span};
use lru::LruCache;
use rustc_hash::FxBuildHasher;

const GROUP: u64 = u64::BITS as u64;

#[derive(Clone, Copy)]
struct Group {
    /// A bit for each block that is held.
    held: u64,
    /// The number of the latest read that brought any of them.
    read: u64,
}

/// A model of a bounded buffer. What was brought in longest ago leaves first.
pub(super) struct Buffered {
    groups: LruCache<u64, Group, FxBuildHasher>,
    most_groups: usize,
}

/// The groups that `span` touches, each with the bits of its blocks.
fn masks(span: Span) -> impl Iterator<Item = (u64, u64)> {
    (span.start.0 / GROUP..span.end().0.div_ceil(GROUP)).filter_map(move |group| {
        let part = span.overlap(Span::new(Block(group * GROUP), GROUP))?;
        Some((group, u64::MAX >> (GROUP - part.len) << (part.start.0 % GROUP)))
    })
}

impl Buffered {
    pub fn new(most_blocks: u64) -> Self {
        Self {
            groups: LruCache::unbounded_with_hasher(FxBuildHasher),
            most_groups: (most_blocks / GROUP) as usize,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    pub fn insert(&mut self, span: Span, read: u64) {
        for (group, mask) in masks(span) {
            let held = self.groups.peek(&group).map_or(0, |group| group.held) | mask;
            self.groups.put(group, Group { held, read });
            if self.groups.len() > self.most_groups {
                self.groups.pop_lru();
            }
        }
    }

    pub fn remove(&mut self, span: Span) {
        for (index, mask) in masks(span) {
            let Some(group) = self.groups.peek_mut(&index) else { continue };
            group.held &= !mask;
            if group.held == 0 {
                self.groups.pop(&index);
            }
        }
    }

    /// The runs of `span` that are held, in order, each with the number of its read.
    pub fn held(&self, span: Span) -> impl Iterator<Item = (Span, u64)> {
        masks(span).flat_map(|(index, mask)| {
            let Group { held, read } =
                self.groups.peek(&index).copied().unwrap_or(Group { held: 0, read: 0 });
            let mut rest = held & mask;
            std::iter::from_fn(move || {
                let first = (rest != 0).then(|| rest.trailing_zeros())?;
                let len = (rest >> first).trailing_ones();
                rest &= u64::MAX.unbounded_shl(first + len);
                Some((Span::new(Block(index * GROUP + u64::from(first)), len.into()), read))
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn span(start: u64, end: u64) -> Span {
        Span::between(Block(start), Block(end))
    }

    #[test]
    fn it_holds_what_was_brought_and_not_taken_until_newer_blocks_need_the_room() {
        let mut buffered = Buffered::new(128);
        buffered.insert(span(60, 128), 1);
        buffered.remove(span(62, 70));
        assert!(buffered.held(span(0, 100)).eq([(span(60, 62), 1), (span(70, 100), 1)]));
        buffered.insert(span(128, 192), 2);
        assert!(buffered.held(span(0, 500)).eq([(span(70, 128), 1), (span(128, 192), 2)]));
    }
}

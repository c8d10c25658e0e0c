//! Which blocks a ghost would be holding because it read them ahead.

use crate::address::{Block, Span};
use lru::LruCache;
use rustc_hash::FxBuildHasher;

const GROUP: u64 = u64::BITS as u64;

/// A bit for each block, in groups. What was brought in longest ago leaves first.
pub(super) struct GhostBuffer {
    groups: LruCache<u64, u64, FxBuildHasher>,
    most_groups: usize,
}

/// The groups that `span` touches, each with the bits of its blocks.
fn masks(span: Span) -> impl Iterator<Item = (u64, u64)> {
    (span.start.0 / GROUP..span.end().0.div_ceil(GROUP)).filter_map(move |group| {
        let part = span.overlap(Span::new(Block(group * GROUP), GROUP))?;
        Some((group, u64::MAX >> (GROUP - part.len) << (part.start.0 % GROUP)))
    })
}

impl GhostBuffer {
    pub fn new(most_blocks: u64) -> Self {
        Self {
            groups: LruCache::unbounded_with_hasher(FxBuildHasher),
            most_groups: (most_blocks / GROUP) as usize,
        }
    }

    pub fn insert(&mut self, span: Span) {
        for (group, mask) in masks(span) {
            self.groups.put(group, self.groups.peek(&group).unwrap_or(&0) | mask);
            if self.groups.len() > self.most_groups {
                self.groups.pop_lru();
            }
        }
    }

    pub fn remove(&mut self, span: Span) {
        for (group, mask) in masks(span) {
            let Some(held) = self.groups.peek_mut(&group) else { continue };
            *held &= !mask;
            if *held == 0 {
                self.groups.pop(&group);
            }
        }
    }

    pub fn holds(&self, span: Span) -> bool {
        masks(span).all(|(group, mask)| self.groups.peek(&group).is_some_and(|held| held & mask == mask))
    }
}

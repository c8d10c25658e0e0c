//! Whose some blocks are. It is a hint: the tree says whether that is still so.

use crate::address::{Block, Span, SpanSet};
use crate::fs::Ino;
use crate::fs::file::extent::Extent;
use crate::fs::store::Met;
use crate::fs::tree::{Key, Kind, Pointer};
use std::collections::BTreeMap;

/// About 25 MiB of them.
const MOST_RUNS: usize = 1 << 18;

#[derive(Clone, Copy, PartialEq)]
pub enum Owner {
    /// The run's first block is block `first` of the file.
    File { ino: Ino, first: u64, is_written: bool },
    /// With a key to which it is on the way.
    Node(Key, Pointer),
}

impl Owner {
    fn after(self, blocks: u64) -> Self {
        match self {
            Self::File { ino, first, is_written } => Self::File { ino, first: first + blocks, is_written },
            node => node,
        }
    }
}

/// The default asks for none.
#[derive(Default)]
pub struct Owners {
    wanted: SpanSet,
    /// The length and the owner of each run, by its first block.
    runs: BTreeMap<Block, (u64, Owner)>,
}

impl Owners {
    /// Keeps the owners of these blocks, as it is told them.
    pub fn of(spans: impl IntoIterator<Item = Span>) -> Self {
        let mut owners = Self::default();
        spans.into_iter().for_each(|span| drop(owners.wanted.insert(span)));
        owners
    }

    pub(super) fn wants(&self, span: Span) -> bool {
        self.wanted.missing(span).is_empty()
    }

    /// Whether the extents of one more leaf might find no room.
    pub(super) fn is_nearly_full(&self) -> bool {
        self.runs.len() + 1024 >= MOST_RUNS
    }

    /// Asks for these blocks alone from now on.
    pub(super) fn narrow(&mut self, spans: &[Span]) {
        let runs = std::mem::replace(self, Self::of(spans.iter().copied())).runs;
        runs.into_iter().for_each(|(start, (len, owner))| self.add(Span::new(start, len), owner));
    }

    fn add(&mut self, span: Span, owner: Owner) {
        if self.wanted.is_empty() || self.runs.len() >= MOST_RUNS {
            return;
        }
        for part in span.without(self.wanted.missing(span).into_iter()) {
            let owner = owner.after(part.start - span.start);
            let continues = |(start, (len, before)): &(&Block, &mut (u64, Owner))| {
                **start + *len == part.start && before.after(*len) == owner
            };
            match self.runs.range_mut(..part.start).next_back().filter(continues) {
                Some((_, (len, _))) => *len += part.len,
                None => {
                    let run = self.runs.entry(part.start).or_insert((0, owner));
                    *run = if run.0 < part.len { (part.len, owner) } else { *run };
                }
            }
        }
    }

    pub(in crate::fs) fn add_extent(&mut self, ino: Ino, extent: &Extent) {
        self.add(extent.span, Owner::File { ino, first: extent.first, is_written: extent.is_written() });
    }

    pub(in crate::fs) fn add_node(&mut self, key: Key, pointer: Pointer, area: Span) {
        let copies = pointer.copies().into_iter().filter(|&copy| area.contains(copy));
        copies.for_each(|copy| self.add(Span::new(copy, 1), Owner::Node(key, pointer)));
    }

    /// Adds a node, and the extents in it.
    pub(super) fn add_met(&mut self, met: &Met, area: Span) {
        self.add_node(met.keys.low, met.pointer, area);
        for (key, value) in met.items().filter(|(key, _)| key.kind == Kind::Extent as u8) {
            let extent = Extent::decode(key.offset, value).filter(|extent| area.encloses(extent.span));
            extent.iter().for_each(|extent| self.add_extent(Ino(key.object), extent));
        }
    }

    /// The parts of `span` whose owners are known.
    pub(super) fn within(&self, span: Span) -> Vec<(Span, Owner)> {
        let before = self.runs.range(..span.start).next_back();
        let part = |(&start, &(len, owner)): (&Block, &(u64, Owner))| {
            Span::new(start, len).overlap(span).map(|part| (part, owner.after(part.start - start)))
        };
        before.into_iter().chain(self.runs.range(span.start..span.end())).filter_map(part).collect()
    }
}

//! Finding out how some regions lie, and which moves would put them in order.

use super::leaves::{self, LeafGroup};
use super::plan::{Batch, Fragment, plan};
use super::reader::Reader;
use crate::address::Span;
use crate::fs::file::extent::{self, MOST_BLOCKS};
use crate::fs::region::Region;
use crate::fs::space::bitmap::{self, Bitmap};
use crate::fs::tree::{Key, Kind};
use crate::fs::{Ino, Result};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::ops::Range;

/// As many as a region of a file can have.
const MOST_FRAGMENTS: usize = 1 << 15;
const EXTENTS_AT_ONCE: usize = 256;

pub struct Survey<'a> {
    pub reader: Reader<'a>,
    /// Blocks that are read one after the other, and are not yet planned for.
    sequence: Vec<Fragment>,
    pub batches: Vec<Batch>,
    /// How many fragments the batches hold.
    pub fragments: usize,
    /// The blocks that were seen of each region.
    pub blocks: FxHashMap<Region, u64>,
    /// The leaves that were passed, by their first key.
    pub leaves: BTreeMap<Key, LeafGroup>,
    pub items: u64,
}

impl<'a> Survey<'a> {
    pub fn new(reader: Reader<'a>) -> Self {
        let (sequence, batches) = (Vec::new(), Vec::new());
        Self {
            reader,
            sequence,
            batches,
            fragments: 0,
            blocks: <_>::default(),
            leaves: <_>::default(),
            items: 0,
        }
    }

    /// Announces that the item at `key` is about to be read.
    pub fn approach(&mut self, key: Key) -> Result<()> {
        self.items += 1;
        if self.items.is_multiple_of(EXTENTS_AT_ONCE as u64) {
            self.reader.pause()?;
        }
        let known = self.leaves.range(..=key).next_back();
        if known.is_none_or(|(_, group)| group.high.is_some_and(|high| high <= key)) {
            let group = leaves::assess(&self.reader, key)?;
            self.leaves.insert(group.low, group);
        }
        Ok(())
    }

    /// Adds blocks of a file to the sequence, and returns whether all follow on from what came before.
    pub fn add(&mut self, ino: Ino, mut blocks: Range<u64>, region: Region) -> Result<bool> {
        let (store, mut follows) = (&self.reader.filesystem.store, true);
        loop {
            self.approach(ino.key(Kind::Extent, blocks.start))?;
            let extents = store.query(|tree| extent::within(tree, ino, &blocks, EXTENTS_AT_ONCE))?;
            self.items += extents.len() as u64;
            for extent in extents.iter().filter(|extent| store.area().encloses(extent.span)) {
                follows &= self.sequence.last().is_some_and(|last| last.span.end() == extent.span.start);
                *self.blocks.entry(region).or_default() += extent.span.len;
                // Reserved blocks keep their place in the order too, for what will be written there.
                let fragment = |span: Span| Fragment {
                    ino,
                    first: extent.first + (span.start - extent.span.start),
                    span,
                    region,
                };
                self.sequence.extend(extent.span.chunks(MOST_BLOCKS.min(store.most_lent())).map(fragment));
            }
            if self.sequence.len() > MOST_FRAGMENTS {
                self.cut();
            }
            let Some(last) = extents.get(EXTENTS_AT_ONCE - 1) else { return Ok(follows) };
            blocks.start = last.end();
            self.reader.pause()?;
        }
    }

    /// Ends the sequence: what is added next is not read right after it.
    pub fn cut(&mut self) {
        if self.sequence.len() > 1 {
            let store = &self.reader.filesystem.store;
            let mut bitmaps = FxHashMap::<u64, Option<Bitmap>>::default();
            let mut is_free = |span: Span| {
                store.area().encloses(span)
                    && bitmap::groups(span).all(|(group, part)| {
                        let bitmap = bitmaps.entry(group).or_insert_with(|| store.occupied(group).ok());
                        bitmap
                            .as_ref()
                            .is_some_and(|bitmap| !part.blocks().any(|block| bitmap.is_used(block)))
                    })
            };
            let batches = plan(&self.sequence, self.reader.costs, store.most_lent(), &mut is_free);
            self.fragments += batches.iter().map(|batch| batch.fragments.len()).sum::<usize>();
            self.batches.extend(batches);
        }
        self.sequence.clear();
    }

    /// The modelled time to read what was seen of a region, were it in order.
    pub fn best_ms(&self, region: Region) -> f64 {
        let costs = &self.reader.costs;
        costs.reaching_ms + self.blocks.get(&region).map_or(0.0, |&blocks| blocks as f64 * costs.block_ms)
    }
}

//! The metadata as a row of sound leaves, under the edits that a repair is going to make.

use super::findings::Edits;
use super::reader::Reader;
use annealfs::fs::Result;
use annealfs::fs::tree::{Key, Node, Pointer};
use annealfs::volume;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::ops::{Bound::Unbounded, RangeBounds, RangeInclusive};
use std::rc::Rc;

const MOST_CACHED_LEAVES: usize = 2048;

#[derive(Clone, Copy)]
pub struct Leaf {
    pub pointer: Pointer,
    pub first: Key,
    pub last: Key,
}

impl Leaf {
    /// `node` is a leaf and not empty.
    pub fn of(node: &Node) -> Self {
        Self { pointer: node.pointer(), first: node.key(0), last: node.key(node.len() - 1) }
    }
}

/// The keys that belong under a node: from `low` up to, and not including, `high`.
#[derive(Clone, Copy)]
pub struct Bounds {
    pub low: Key,
    pub high: Option<Key>,
}

impl Bounds {
    pub fn overlaps(self, keys: &RangeInclusive<Key>) -> bool {
        self.low <= *keys.end() && self.high.is_none_or(|high| *keys.start() < high)
    }
}

/// Where a node is lost.
pub struct Gap {
    pub bounds: Bounds,
    /// Whether the items themselves are gone, and not just the way to them.
    pub is_dead_leaf: bool,
}

#[derive(Default)]
pub struct Tree {
    /// In key order, and none overlaps another.
    pub leaves: Vec<Leaf>,
    /// In key order.
    pub gaps: Vec<Gap>,
    pub edits: Edits,
    cache: RefCell<FxHashMap<usize, Rc<Node>>>,
}

fn changed_meanwhile(pointer: Pointer) -> annealfs::fs::Error {
    let why =
        format!("block {} was readable a moment ago and is not now; the disk is failing", pointer.home());
    volume::Error::Invalid(why).into()
}

impl Tree {
    pub fn set_leaves(&mut self, leaves: Vec<Leaf>) {
        self.leaves = leaves;
        self.cache.get_mut().clear();
    }

    pub fn gap_at(&self, keys: &RangeInclusive<Key>) -> Option<&Gap> {
        let is_before = |gap: &Gap| gap.bounds.high.is_some_and(|high| high <= *keys.start());
        self.gaps.get(self.gaps.partition_point(is_before)).filter(|gap| gap.bounds.overlaps(keys))
    }

    /// The gap in which an item with one of these keys may have been lost.
    pub fn loss_at(&self, keys: &RangeInclusive<Key>) -> Option<&Gap> {
        let leaf = self.leaves.get(self.leaves.partition_point(|leaf| leaf.last < *keys.end()));
        self.gap_at(keys).filter(|_| leaf.is_none_or(|leaf| leaf.first > *keys.start()))
    }

    /// Visits the edited items among `keys`, in order.
    pub fn scan(
        &self,
        reader: &Reader,
        keys: impl RangeBounds<Key>,
        mut visit: impl FnMut(Key, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let keys = (keys.start_bound().cloned(), keys.end_bound().cloned());
        let mut edits = self.edits.range(keys).peekable();
        let mut merge = |node: &Node| {
            for (key, value) in node.items().filter(|(key, _)| keys.contains(key)) {
                let mut is_edited = false;
                while let Some((&edited, value)) = edits.next_if(|&(&edited, _)| edited <= key) {
                    is_edited = edited == key;
                    value.iter().try_for_each(|value| visit(edited, value))?;
                }
                if !is_edited {
                    visit(key, value)?;
                }
            }
            Ok(())
        };
        let start = self.leaves.partition_point(|leaf| !(keys.0, Unbounded).contains(&leaf.last));
        match start..self.leaves.partition_point(|leaf| (Unbounded, keys.1).contains(&leaf.first)) {
            few if few.len() <= 2 => few.into_iter().try_for_each(|at| merge(&*self.leaf(reader, at)?))?,
            many => {
                let pointers: Vec<Pointer> = self.leaves[many].iter().map(|leaf| leaf.pointer).collect();
                reader.nodes(&pointers, |at, copies| {
                    merge(&*copies.node.ok_or_else(|| changed_meanwhile(pointers[at]))?)
                })?;
            }
        }
        edits.try_for_each(|(&key, value)| value.iter().try_for_each(|value| visit(key, value)))
    }

    fn leaf(&self, reader: &Reader, at: usize) -> Result<Rc<Node>> {
        let mut cache = self.cache.borrow_mut();
        let pointer = self.leaves[at].pointer;
        if !cache.contains_key(&at) {
            if cache.len() >= MOST_CACHED_LEAVES {
                cache.clear();
            }
            reader.nodes(&[pointer], |_, copies| {
                cache.extend(copies.node.map(|node| (at, Rc::from(node))));
                Ok(())
            })?;
        }
        cache.get(&at).cloned().ok_or_else(|| changed_meanwhile(pointer))
    }

    /// The items among `keys` that `decode` accepts.
    pub fn collect<T>(
        &self,
        reader: &Reader,
        keys: RangeInclusive<Key>,
        decode: impl Fn(Key, &[u8]) -> Option<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        self.scan(reader, keys, |key, value| {
            found.extend(decode(key, value));
            Ok(())
        })?;
        Ok(found)
    }

    pub fn get<T>(
        &self,
        reader: &Reader,
        key: Key,
        decode: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<Option<T>> {
        Ok(self.collect(reader, key..=key, |_, value| decode(value))?.pop())
    }
}

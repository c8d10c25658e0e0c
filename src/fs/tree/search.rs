//! Finding items.

use super::{Attempt, Key, Node, Pointer};
use crate::fs::Error;
use std::ops::ControlFlow;

/// A leaf, and the keys that belong in it: from `low` up to, and not including, `high`.
#[derive(Clone, Copy)]
pub struct Reach {
    leaf: Pointer,
    low: Key,
    high: Option<Key>,
}

impl Reach {
    pub fn covers(&self, key: Key) -> bool {
        !key.precedes(self.low) && self.high.is_none_or(|high| key.precedes(high))
    }
}

/// The leaf that a key belongs in.
pub struct Leaf<'a> {
    pub node: &'a Node,
    reach: Reach,
}

/// A source of nodes, and the searches that it allows.
pub trait Nodes {
    fn root(&self) -> Pointer;

    fn node(&self, pointer: Pointer) -> Attempt<&Node>;

    /// A reach that covers `key`, if one was given to [`Nodes::remember`] and still holds.
    fn recall(&self, _key: Key) -> Option<Reach> {
        None
    }

    fn remember(&self, _reach: Reach) {}

    /// The node at `pointer`, which its parent says is at `level`.
    fn node_at(&self, pointer: Pointer, level: u16) -> Attempt<&Node> {
        let node = self.node(pointer)?;
        if node.level() == level && !node.is_empty() { Ok(node) } else { Err(misplaced(pointer).into()) }
    }

    /// Descends to `key`, telling `passing` each interior node and the child taken from it.
    /// Levels must fall and keys must narrow on the way, so no image can lead a search in circles.
    fn descend(&self, key: Key, mut passing: impl FnMut(Pointer, usize)) -> Attempt<Leaf<'_>> {
        let (mut node, mut low, mut high) = (self.node(self.root())?, Key::MIN, None);
        while !node.is_leaf() {
            let index = node.search(key).unwrap_or_else(|after| after - 1);
            passing(node.pointer(), index);
            low = low.max(node.key(index));
            high = if index + 1 < node.len() { Some(node.key(index + 1)) } else { high };
            node = self.node_at(node.child(index), node.level() - 1)?;
            let first = usize::from(!node.is_leaf());
            if first < node.len()
                && (node.key(first) < low || high.is_some_and(|high| node.key(node.len() - 1) >= high))
            {
                return Err(misplaced(node.pointer()).into());
            }
        }
        Ok(Leaf { node, reach: Reach { leaf: node.pointer(), low, high } })
    }

    fn leaf(&self, key: Key) -> Attempt<Leaf<'_>> {
        if let Some(reach) = self.recall(key)
            && let Ok(node) = self.node_at(reach.leaf, 0)
        {
            return Ok(Leaf { node, reach });
        }
        self.descend(key, |_, _| {}).inspect(|leaf| self.remember(leaf.reach))
    }

    fn get(&self, key: Key) -> Attempt<Option<&[u8]>> {
        let node = self.leaf(key)?.node;
        Ok(node.search(key).ok().map(|index| node.value(index)))
    }

    /// Visits the items from `first` to `last`, both included, in order.
    fn scan<'a>(
        &'a self,
        mut first: Key,
        last: Key,
        mut visit: impl FnMut(Key, &'a [u8]) -> Attempt<ControlFlow<()>>,
    ) -> Attempt<()> {
        loop {
            let Leaf { node, reach: Reach { high, .. } } = self.leaf(first)?;
            for index in node.search(first).unwrap_or_else(|index| index)..node.len() {
                let key = node.key(index);
                if key > last || visit(key, node.value(index))?.is_break() {
                    return Ok(());
                }
            }
            match high {
                Some(high) if high <= last => first = high,
                _ => return Ok(()),
            }
        }
    }

    /// At most `most` of the items from `first` to `last`, both included.
    fn range(&self, first: Key, last: Key, most: usize) -> Attempt<Vec<(Key, &[u8])>> {
        let mut items = Vec::new();
        self.scan(first, last, |key, value| {
            items.push((key, value));
            Ok(if items.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(items)
    }

    /// The last item of the same object and kind that is not after `key`.
    fn at_or_before(&self, mut key: Key) -> Attempt<Option<(Key, &[u8])>> {
        loop {
            let Leaf { node, reach: Reach { low, .. } } = self.leaf(key)?;
            if let Some(index) = node.search(key).map_or_else(|after| after.checked_sub(1), Some) {
                return Ok((node.key(index) >= key.at(0)).then(|| (node.key(index), node.value(index))));
            }
            if low <= key.at(0) {
                return Ok(None);
            }
            key = key.at(low.offset - 1);
        }
    }
}

fn misplaced(pointer: Pointer) -> Error {
    Error::damaged(format!("the metadata in block {} does not belong where it is linked", pointer.home()))
}

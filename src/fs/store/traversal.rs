//! Visiting the items of a tree that changes meanwhile and may have lost nodes.
//!
//! The traversal goes by ranges of keys and not by pointers, so an item that stays is met once, and in the
//! order of the keys, however the nodes around it split or move. Leaves are read ahead in disk order.

use super::Store;
use crate::fs::tree::{Key, Node, Nodes, Pointer, arrange};
use crate::fs::{Error, Result};
use std::collections::VecDeque;
use std::sync::Arc;

/// About as many leaves as lie together, and are read together.
const LEAVES_PER_PAUSE: usize = 32;

/// The keys from `low` up to, and not including, `high`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Keys {
    pub low: Key,
    pub high: Option<Key>,
}

impl Keys {
    pub const ALL: Self = Self { low: Key::MIN, high: None };

    /// From `first` to `last`, both included.
    pub fn between(first: Key, last: Key) -> Self {
        let later = last.offset.checked_add(1).map(|offset| last.at(offset));
        Self { low: first, high: later.or(last.kind.checked_add(1).map(|kind| Key { kind, ..last.at(0) })) }
    }

    pub fn contains(self, key: Key) -> bool {
        key >= self.low && self.high.is_none_or(|high| key < high)
    }

    /// Those that the child at `index` of `parent` holds.
    fn of_child(self, parent: &Node, index: usize) -> Self {
        let next = (index + 1 < parent.len()).then(|| parent.key(index + 1));
        Self { low: self.low.max(parent.key(index)), high: self.high.into_iter().chain(next).min() }
    }
}

/// A node that the traversal meets. Each key comes with one leaf, or with one node that is lost.
pub struct Met {
    pub pointer: Pointer,
    pub keys: Keys,
    pub node: Result<Arc<Node>>,
}

impl Met {
    pub fn leaf(&self) -> Option<&Node> {
        self.node.as_deref().ok().filter(|node| node.is_leaf())
    }

    pub fn items(&self) -> impl Iterator<Item = (Key, &[u8])> {
        self.leaf().into_iter().flat_map(Node::items).filter(|(key, _)| self.keys.contains(*key))
    }
}

/// It fails only if its `pause` does.
pub struct Traversal<'a> {
    store: &'a Store,
    pause: &'a dyn Fn() -> Result<()>,
    rest: Option<Keys>,
    /// The first key whose leaf has not been read ahead, and how many leaves have been met.
    unread: Option<Key>,
    leaves: usize,
    /// The interior nodes over the last leaf.
    above: Vec<Pointer>,
    coming: VecDeque<Met>,
}

impl Store {
    /// Meets each leaf of `keys`, and before it the nodes over it that are new. `pause` is called with no
    /// lock held, before each piece of work.
    pub fn traverse<'a>(&'a self, keys: Keys, pause: &'a dyn Fn() -> Result<()>) -> Traversal<'a> {
        let (rest, unread) = (keys.contains(keys.low).then_some(keys), Some(keys.low));
        Traversal { store: self, pause, rest, unread, leaves: 0, above: Vec::new(), coming: VecDeque::new() }
    }
}

impl Traversal<'_> {
    /// Reads about as many leaves again as have been met, so that a traversal which ends early wastes little.
    fn read_ahead(&mut self, keys: Keys) -> Result<()> {
        let (mut leaves, most) = (Vec::new(), self.leaves.clamp(1, self.store.most_dirty / 4));
        self.unread = Some(keys.low);
        while let Some(low) = self.unread.filter(|&low| keys.contains(low) && leaves.len() < most) {
            let Ok(siblings) = self.store.query(|tree| arrange::siblings(tree, low)) else { break };
            let first = siblings.leaves.partition_point(|&(key, _)| key <= low).saturating_sub(1);
            let wanted = siblings.leaves[first..].iter().filter(|&&(key, _)| keys.contains(key.max(low)));
            leaves.extend(wanted.map(|&(_, leaf)| leaf));
            self.unread = siblings.high.filter(|&high| high > low);
        }
        self.store.preload(leaves, self.pause)
    }

    /// Goes from the root towards the first of `keys`.
    fn descend(&mut self, keys: Keys) {
        let (mut path, mut end) =
            (Vec::new(), (Pointer::new(self.store.area.start, self.store.area.start), keys));
        let node = self.store.query(|tree| {
            (path, end) = (Vec::new(), (tree.root(), keys));
            let leaf = tree.descend(keys.low, |pointer, index| {
                if let Ok(parent) = tree.shared(pointer) {
                    path.push(Met { pointer, keys: end.1, node: Ok::<_, Error>(parent.clone()) });
                    end = (parent.child(index), end.1.of_child(parent, index));
                }
            });
            tree.shared(leaf?.node.pointer()).cloned()
        });
        let known = std::mem::replace(&mut self.above, path.iter().map(|met| met.pointer).collect());
        self.coming.extend(path.into_iter().filter(|met| !known.contains(&met.pointer)));
        self.coming.push_back(Met { pointer: end.0, keys: end.1, node });
        self.rest = end.1.high.filter(|&low| keys.contains(low)).map(|low| Keys { low, ..keys });
    }

    fn advance(&mut self, keys: Keys) -> Result<()> {
        if self.leaves.is_multiple_of(LEAVES_PER_PAUSE) {
            (self.pause)()?;
        }
        if self.unread.is_some_and(|unread| unread <= keys.low) {
            self.read_ahead(keys)?;
        }
        self.leaves += 1;
        self.descend(keys);
        Ok(())
    }
}

impl Iterator for Traversal<'_> {
    type Item = Result<Met>;

    fn next(&mut self) -> Option<Result<Met>> {
        if self.coming.is_empty()
            && let Some(keys) = self.rest.take()
            && let Err(error) = self.advance(keys)
        {
            return Some(Err(error));
        }
        self.coming.pop_front().map(Ok)
    }
}

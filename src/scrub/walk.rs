//! Visiting every item of a tree that changes meanwhile and may have lost nodes.
//!
//! The walk goes by ranges of keys and not by pointers, so an item that stays is met once however the
//! nodes around it split or move. Within a batch, the ranges are taken in the disk order of their leaves.

use super::progress::Scrub;
use crate::fs::tree::{Key, Node, Nodes, Pointer};
use crate::volume::Result;

/// 64 MiB of leaves in one sweep of the head, for a list of 1 MiB.
const BATCH_LEAVES: usize = 16_384;
/// About as many leaves as lie together, and are read together.
const LEAVES_PER_PIECE: usize = 32;

/// The keys from `low` up to, and not including, `high`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Keys {
    pub low: Key,
    pub high: Option<Key>,
}

impl Keys {
    pub fn contains(self, key: Key) -> bool {
        key >= self.low && self.high.is_none_or(|high| key < high)
    }

    fn below(self, limit: Option<Key>) -> Self {
        Self { high: self.high.into_iter().chain(limit).min(), ..self }
    }

    /// Those that the child at `index` of `parent` holds.
    fn of_child(self, parent: &Node, index: usize) -> Self {
        let next = (index + 1 < parent.len()).then(|| parent.key(index + 1));
        Self { low: self.low.max(parent.key(index)), ..self.below(next) }
    }
}

/// What the walk meets.
pub(super) enum Met<'a> {
    /// A node, with the keys that it is visited for. Each key comes with one leaf.
    Node(&'a Node, Keys),
    /// Keys that no copy holds, with the node that held them.
    Lost(Pointer, Keys),
}

/// The way from the root towards the first of some keys.
struct Descent {
    /// Each interior node, with its share of the keys and the child taken.
    path: Vec<(Node, Keys, usize)>,
    /// The leaf, or else the node at which the way ended.
    end: Pointer,
    keys: Keys,
    leaf: Option<Node>,
}

impl Scrub<'_> {
    fn descend(&self, keys: Keys) -> Descent {
        let store = self.filesystem.store();
        let mut descent = Descent {
            path: Vec::new(),
            end: Pointer::new(store.area().start, store.area().start),
            keys,
            leaf: None,
        };
        let leaf = store.query(|tree| {
            let Descent { path, end, keys: left, .. } = &mut descent;
            (*path, *end, *left) = (Vec::new(), tree.root(), keys);
            let leaf = tree.descend(keys.low, |pointer, index| {
                if let Ok(parent) = tree.node(pointer) {
                    path.push((parent.clone(), *left, index));
                    (*end, *left) = (parent.child(index), left.of_child(parent, index));
                }
            });
            Ok(leaf?.node.clone())
        });
        Descent { leaf: leaf.ok(), ..descent }
    }

    pub(super) fn walk(&self, mut meet: impl FnMut(Met) -> Result<()>) -> Result<()> {
        let (mut next, mut above) = (Some(Key::MIN), Vec::new());
        while next.is_some() {
            let mut batch: Vec<(Pointer, Keys)> = Vec::new();
            while let Some(low) = next.filter(|_| batch.len() < BATCH_LEAVES) {
                self.proceed()?;
                let Descent { path, end, keys, .. } = self.descend(Keys { low, high: None });
                for (node, keys, _) in path.iter().filter(|(node, ..)| !above.contains(&node.pointer())) {
                    meet(Met::Node(node, *keys))?;
                }
                above = path.iter().map(|(node, ..)| node.pointer()).collect();
                match path.last().filter(|(parent, ..)| parent.level() == 1) {
                    Some((parent, keys, first)) => {
                        batch.extend(
                            (*first..parent.len()).map(|at| (parent.child(at), keys.of_child(parent, at))),
                        );
                        next = keys.high;
                    }
                    None => {
                        batch.push((end, keys));
                        next = keys.high;
                    }
                }
            }
            self.sort(&mut batch, |(pointer, _)| pointer.home());
            for piece in batch.chunks(LEAVES_PER_PIECE) {
                self.proceed()?;
                piece.iter().try_for_each(|&(_, keys)| self.visit_leaves(keys, &mut meet))?;
            }
        }
        Ok(())
    }

    /// `keys` were one leaf's, which may have split since.
    fn visit_leaves(&self, mut keys: Keys, meet: &mut impl FnMut(Met) -> Result<()>) -> Result<()> {
        while keys.contains(keys.low) {
            let descent = self.descend(keys);
            meet(match &descent.leaf {
                Some(leaf) => Met::Node(leaf, descent.keys),
                None => Met::Lost(descent.end, descent.keys),
            })?;
            let Some(low) = descent.keys.high else { break };
            keys.low = low;
        }
        Ok(())
    }
}

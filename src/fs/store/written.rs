//! The nodes that checkpoints have written, and whose copies on an SSD have therefore ended.

use super::Store;
use crate::address::Block;
use crate::fs::tree::{Key, Node, Pointer};
use std::collections::BTreeMap;
use std::sync::Arc;

/// With more, looking through the whole tree for them is as quick.
const MOST_NODES: usize = 1 << 16;

#[derive(Default)]
pub(super) struct WrittenNodes {
    /// By their homes, each with a key to which it is on the way.
    nodes: BTreeMap<Block, (Key, Pointer)>,
    has_more: bool,
}

impl WrittenNodes {
    pub(super) fn add(&mut self, nodes: &[Arc<Node>]) {
        self.has_more |= self.nodes.len() + nodes.len() > MOST_NODES;
        for node in nodes.iter().filter(|_| !self.has_more) {
            let key = node.len().checked_sub(1).map_or(Key::MIN, |last| node.key(last));
            self.nodes.insert(node.pointer().home(), (key, node.pointer()));
        }
    }
}

impl Store {
    /// Those since this was last asked, unless they were too many to list.
    pub(in crate::fs) fn take_written(&self) -> Option<Vec<(Key, Pointer)>> {
        let WrittenNodes { nodes, has_more } = std::mem::take(&mut *self.written.lock());
        (!has_more).then(|| nodes.into_values().collect())
    }
}

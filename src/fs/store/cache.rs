//! The nodes in memory. Dirty ones stay until a checkpoint; clean ones leave by second chance.

use crate::address::Block;
use crate::fs::tree::Node;
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

struct Entry {
    /// `None` for a node that was freed and whose turn in the queue has not come.
    node: Option<Arc<Node>>,
    is_dirty: bool,
    was_used: AtomicBool,
}

pub(super) struct Cache {
    entries: FxHashMap<Block, Entry>,
    /// The keys of `entries`, each once.
    queue: VecDeque<Block>,
    dirty: usize,
    most: usize,
}

impl Cache {
    pub(super) fn new(most: usize) -> Self {
        Self { entries: FxHashMap::default(), queue: VecDeque::new(), dirty: 0, most }
    }

    pub(super) fn get(&self, home: Block) -> Option<&Arc<Node>> {
        let entry = self.entries.get(&home)?;
        entry.was_used.store(true, Relaxed);
        entry.node.as_ref()
    }

    pub(super) fn insert(&mut self, node: Arc<Node>, is_dirty: bool) {
        let home = node.pointer().home();
        self.dirty += usize::from(is_dirty);
        match self.entries.insert(home, Entry { node: Some(node), is_dirty, was_used: true.into() }) {
            Some(old) => self.dirty -= usize::from(old.is_dirty),
            None => {
                self.queue.push_back(home);
                self.evict();
            }
        }
    }

    pub(super) fn remove(&mut self, home: Block) {
        if let Some(entry) = self.entries.get_mut(&home) {
            self.dirty -= usize::from(std::mem::take(&mut entry.is_dirty));
            entry.node = None;
        }
    }

    fn evict(&mut self) {
        for _ in 0..2 * self.queue.len() {
            if self.entries.len() <= self.most.max(self.dirty + self.most / 2) {
                return;
            }
            let Some(home) = self.queue.pop_front() else { return };
            // An operation that is to be run again holds on to what was loaded for it.
            let stays = |entry: &Entry| {
                let is_held = |node| {
                    entry.is_dirty || entry.was_used.swap(false, Relaxed) || Arc::strong_count(node) > 1
                };
                entry.node.as_ref().is_some_and(is_held)
            };
            if self.entries.get(&home).is_some_and(stays) {
                self.queue.push_back(home);
            } else {
                self.entries.remove(&home);
            }
        }
    }

    pub(super) fn is_dirty(&self, home: Block) -> bool {
        self.entries.get(&home).is_some_and(|entry| entry.is_dirty)
    }

    pub(super) fn dirty_count(&self) -> usize {
        self.dirty
    }

    pub(super) fn dirty_nodes(&self) -> Vec<Arc<Node>> {
        self.entries.values().filter(|entry| entry.is_dirty).filter_map(|entry| entry.node.clone()).collect()
    }

    /// Notes that `written` is on disk, unless the node has changed again.
    pub(super) fn mark_clean(&mut self, written: &Arc<Node>) {
        if let Some(entry) = self.entries.get_mut(&written.pointer().home())
            && entry.node.as_ref().is_some_and(|node| Arc::ptr_eq(node, written))
        {
            self.dirty -= usize::from(std::mem::take(&mut entry.is_dirty));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::tree::Pointer;

    fn node(home: u64) -> Arc<Node> {
        Arc::new(Node::empty(Pointer::new(Block(home), Block(home + 1_000_000)), 0))
    }

    #[test]
    fn clean_nodes_leave_while_dirty_held_and_busy_ones_stay() {
        let (mut cache, held) = (Cache::new(16), node(1));
        cache.insert(node(0), true);
        cache.insert(held.clone(), false);
        for home in 2..500 {
            cache.insert(node(home), false);
            assert!(cache.entries.len() <= 16 && cache.queue.len() == cache.entries.len());
            assert!(home < 100 || cache.get(Block(100)).is_some());
        }
        assert!(cache.get(Block(0)).is_some() && cache.get(Block(1)).is_some());
        assert!(cache.get(Block(2)).is_none());
    }

    #[test]
    fn a_node_that_changes_during_a_checkpoint_stays_dirty() {
        let mut cache = Cache::new(16);
        (0..3).for_each(|home| cache.insert(node(home), true));
        let written = cache.dirty_nodes();
        cache.insert(node(1), true);
        cache.remove(Block(2));
        written.iter().for_each(|node| cache.mark_clean(node));
        let dirty: Vec<Block> = cache.dirty_nodes().iter().map(|node| node.pointer().home()).collect();
        assert_eq!((dirty, cache.dirty_count()), (vec![Block(1)], 1));
        assert!(cache.get(Block(2)).is_none());
    }
}

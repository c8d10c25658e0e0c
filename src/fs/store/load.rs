//! Reading nodes from the volume.

use super::Store;
use crate::address::{BLOCK_SIZE, Block, Span};
use crate::device::Buffer;
use crate::fs::tree::{Node, Pointer};
use crate::fs::{Error, Result};
use std::sync::Arc;

/// Nodes are allocated in clusters, so those around a missing one are read with it.
const CLUSTER_BLOCKS: u64 = 32;

impl Store {
    /// Brings a node into the cache. If a checkpoint has passed since it was missed, what was read
    /// may be out of date, and the caller simply tries again.
    pub(super) fn load(&self, pointer: Pointer, checkpoints: u64) -> Result<Option<Arc<Node>>> {
        let read = self.read_node(pointer);
        let mut state = self.state.write();
        if let Some(cached) = state.cache.get(pointer.home()) {
            return Ok(Some(cached.clone()));
        }
        if state.checkpoints != checkpoints {
            return Ok(None);
        }
        let node = read?;
        state.cache.insert(node.clone(), false);
        Ok(Some(node))
    }

    fn read_node(&self, pointer: Pointer) -> Result<Arc<Node>> {
        let [home, mirror] = pointer.copies();
        if !self.area.contains(home) || !self.area.contains(mirror) {
            return Err(Error::damaged(format!(
                "a link to metadata points outside the filesystem, at block {home}"
            )));
        }
        // Neighbours may be gone again before they are wanted, which only a disk that seeks makes up for.
        if !(self.volume.shows_no_seeks() && self.state.read().cache.is_full()) {
            self.volume.read_around(home, Span::new(Block(home.0 - home.0 % CLUSTER_BLOCKS), CLUSTER_BLOCKS));
        }
        let mut block = Buffer::zeroed(BLOCK_SIZE);
        let mut read_copy = |copy| {
            self.volume.read(copy, &mut block)?;
            let node = Node::decode(&block, self.seal).filter(|node| node.pointer() == pointer);
            node.cloned()
                .map(Arc::new)
                .ok_or_else(|| Error::damaged(format!("the metadata in block {copy} is damaged")))
        };
        read_copy(home).or_else(|error| {
            let node = read_copy(mirror)?;
            log::warn!("block {home} is unusable, so its second copy was read ({error})");
            Ok(node)
        })
    }
}

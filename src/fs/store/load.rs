//! Reading nodes from the volume.

use super::Store;
use crate::address::{BLOCK_SIZE, Span};
use crate::ahead::Subject;
use crate::device::Buffer;
use crate::fs::tree::{Node, Pointer};
use crate::fs::{Error, Result};
use crate::volume::Demand;
use std::sync::Arc;

impl Store {
    /// Brings a node into the cache. If a checkpoint has passed since it was missed, what was read
    /// may be out of date, and the caller simply tries again.
    pub(super) fn load(&self, pointer: Pointer, checkpoints: u64) -> Result<Option<Arc<Node>>> {
        if !pointer.copies().iter().all(|&copy| self.area.contains(copy)) {
            let home = pointer.home();
            return Err(Error::damaged(format!(
                "a link to metadata points outside the filesystem, at block {home}"
            )));
        }
        // Until this ends, which is once the node is cached, others who miss it share its read.
        let demand = self.volume.demand(Subject::Node, &[Span::new(pointer.home(), 1)])?;
        let read =
            self.read_node(pointer, &demand).map_or_else(|| self.recover_node(pointer, checkpoints), Ok);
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

    /// The node at `pointer`, if that is what `block` holds.
    pub(in crate::fs) fn decode<'a>(&self, pointer: Pointer, block: &'a [u8]) -> Option<&'a Node> {
        Node::decode(block, self.seal).filter(|node| node.pointer() == pointer)
    }

    fn read_node(&self, pointer: Pointer, demand: &Demand) -> Option<Arc<Node>> {
        let mut block = Buffer::zeroed(BLOCK_SIZE);
        demand.read(Span::new(pointer.home(), 1), &mut block).ok()?;
        self.decode(pointer, &block).cloned().map(Arc::new)
    }
}

//! Reading many nodes in few requests, for work that will visit them all.

use super::Store;
use crate::address::Span;
use crate::fs::Result;
use crate::fs::tree::{Node, Pointer};
use std::sync::Arc;

impl Store {
    /// Brings nodes into the cache, calling `before_read` before each request. One that cannot be
    /// had in this way, or that an SSD has, is left to whoever needs it.
    pub fn preload(&self, mut pointers: Vec<Pointer>, before_read: impl Fn() -> Result<()>) -> Result<()> {
        let state = self.state.read();
        pointers.retain(|it| self.area.contains(it.home()) && state.cache.get(it.home()).is_none());
        let checkpoints = state.checkpoints;
        drop(state);
        pointers.retain(|it| !self.volume.not_on_ssd(Span::new(it.home(), 1)).is_empty());
        let homes = pointers.into_iter().map(|pointer| (Span::new(pointer.home(), 1), pointer));
        self.volume.sweep(homes, before_read, |pointer, swept| {
            let decode = |block| Node::decode(block, self.seal).filter(|node| node.pointer() == pointer);
            let Some(node) = swept.blocks().flatten().find_map(decode) else { return Ok(()) };
            let (node, mut state) = (Arc::new(node.clone()), self.state.write());
            // After a checkpoint, what was read may be out of date.
            if state.checkpoints == checkpoints && state.cache.get(pointer.home()).is_none() {
                state.cache.insert(node, false);
            }
            Ok(())
        })
    }
}

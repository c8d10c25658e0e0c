//! Reading many nodes in few requests, for work that will visit them all.

use super::Store;
use crate::address::{BLOCK_SIZE, Span};
use crate::device::Buffer;
use crate::fs::Result;
use crate::fs::tree::{Node, Pointer};
use std::sync::Arc;

/// 512 KiB, which is as long as background work may keep the disk.
pub const SWEEP_BLOCKS: u64 = 128;

/// Groups things that are in the order of their places into spans that one request can read.
pub fn sweeps<T>(mut things: &[T], place: impl Fn(&T) -> Span) -> impl Iterator<Item = (Span, &[T])> {
    std::iter::from_fn(move || {
        let start = place(things.first()?).start;
        let count = 1 + things[1..].iter().take_while(|it| place(it).end() <= start + SWEEP_BLOCKS).count();
        let group;
        (group, things) = things.split_at(count);
        Some((Span::between(start, group.iter().map(|it| place(it).end()).max()?), group))
    })
}

impl Store {
    /// Brings nodes into the cache, calling `before_read` before each request. One that cannot be
    /// had in this way is left to whoever needs it.
    pub fn preload(&self, mut pointers: Vec<Pointer>, before_read: impl Fn() -> Result<()>) -> Result<()> {
        let state = self.state.read();
        pointers.retain(|it| self.area.contains(it.home()) && state.cache.get(it.home()).is_none());
        let checkpoints = state.checkpoints;
        drop(state);
        pointers.sort_unstable_by_key(|pointer| pointer.home());
        let mut buffer = Buffer::default();
        for (span, group) in sweeps(&pointers, |pointer| Span::new(pointer.home(), 1)) {
            before_read()?;
            let blocks = buffer.scratch(span.len as usize * BLOCK_SIZE);
            if self.volume.read(span.start, blocks).is_err() {
                continue;
            }
            let decode = |&pointer: &Pointer| {
                let block = &blocks[(pointer.home() - span.start) as usize * BLOCK_SIZE..][..BLOCK_SIZE];
                Node::decode(block, self.seal).filter(|node| node.pointer() == pointer).cloned().map(Arc::new)
            };
            let nodes: Vec<_> = group.iter().filter_map(decode).collect();
            let mut state = self.state.write();
            if state.checkpoints != checkpoints {
                // What was read may be out of date.
                break;
            }
            for node in nodes {
                if state.cache.get(node.pointer().home()).is_none() {
                    state.cache.insert(node, false);
                }
            }
        }
        Ok(())
    }
}

//! Writing a node's bad copy anew, while transactions go on.

use super::Store;
use crate::address::{BLOCK_SIZE, Block};
use crate::device::Buffer;
use crate::fs::Result;
use crate::fs::tree::{Abort, Key, Node, Nodes, Pointer};
use zerocopy::IntoBytes;

/// What a second look at a suspect block came to, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mending {
    /// It is good, or it was changed or freed after the first look.
    Sound,
    Mended,
    /// There is a good copy, but the volume may not be written.
    ReadOnly,
    /// There is a good copy, but the sector does not keep what is written to it.
    BadSector,
    Lost,
}

impl Store {
    /// Writes `good` over a damaged block, which the caller keeps from being freed, and reads it back.
    pub(in crate::fs) fn rewrite(&self, block: Block, good: &[u8]) -> Result<Mending> {
        if self.volume.check_writable().is_err() {
            return Ok(Mending::ReadOnly);
        }
        if !self.is_attached() {
            return Err(crate::volume::Error::Stopped.into());
        }
        // A write that fails ends all writing. The scrub still goes on, to name what else is damaged.
        let mut found = Buffer::zeroed(BLOCK_SIZE);
        let written = self.volume.write(block, good).and_then(|()| self.volume.flush());
        let is_kept =
            written.and_then(|()| self.volume.read(block, &mut found)).is_ok() && found[..] == *good;
        Ok(if is_kept { Mending::Mended } else { Mending::BadSector })
    }

    /// Compares both copies of the node at `pointer`, which was met on the way to `key`, with what
    /// they should hold, and mends them from each other, from memory or from a hot copy.
    pub fn mend_node(&self, key: Key, pointer: Pointer) -> Result<Mending> {
        // Only a checkpoint writes a node or lets its blocks be used again, so none may run meanwhile.
        let _no_checkpoint = self.anchor.lock();
        let cached = self.query(|state| {
            let mut is_linked = pointer == state.root;
            let descent = state.descend(key, |parent, index| {
                is_linked |= state.node(parent).is_ok_and(|parent| parent.child(index) == pointer);
            });
            // A dirty node's copies are behind, or not there yet, and the next checkpoint writes both.
            match descent {
                Err(Abort::Uncached(other)) if !is_linked && other != pointer => Err(Abort::Uncached(other)),
                _ if !is_linked || state.cache.is_dirty(pointer.home()) => Ok(None),
                _ => Ok(Some(state.shared(pointer).ok().cloned())),
            }
        });
        let Ok(Some(cached)) = cached else { return Ok(Mending::Sound) };
        if !pointer.copies().iter().all(|&copy| self.area.contains(copy)) {
            return Ok(Mending::Lost);
        }
        let decode =
            |block: &Buffer| Node::decode(block, self.seal).filter(|it| it.pointer() == pointer).cloned();
        let found = pointer.copies().map(|copy| {
            let mut block = Buffer::zeroed(BLOCK_SIZE);
            self.volume.read(copy, &mut block).ok().and_then(|()| decode(&block))
        });
        let good = cached.map(|node| Node::clone(&node)).or_else(|| found.iter().flatten().next().cloned());
        let Some(good) = good.or_else(|| self.volume.copies_of(pointer.home()).iter().find_map(decode))
        else {
            return Ok(Mending::Lost);
        };
        let mut worst = Mending::Sound;
        for (copy, found) in pointer.copies().into_iter().zip(found) {
            if found.is_none_or(|node| node.as_bytes() != good.as_bytes()) {
                worst = worst.max(self.rewrite(copy, good.as_bytes())?);
            }
        }
        Ok(worst)
    }
}

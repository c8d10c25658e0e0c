//! Mending nodes while transactions go on, and the list of what has to wait for that.
//!
//! Only a checkpoint writes a node or lets its blocks be used again. So what a node's copies should
//! hold stays the same until one begins.

use super::Store;
use crate::address::{BLOCK_SIZE, Span};
use crate::device::Buffer;
use crate::fs::space::Purpose;
use crate::fs::tree::{Abort, Key, Node, Nodes, Pointer, arrange};
use crate::fs::{Error, Ino, Result};
use crate::volume::{Mending, Verdict, Verified, Wanted};
use std::sync::Arc;
use zerocopy::IntoBytes;

/// What is left off a list is found again by the next read or scrub.
const MOST_LISTED: usize = 1024;

/// Something with a bad home that its reader could not mend, being in no place to wait or to move it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patient {
    /// With a key to which it is on the way.
    Node(Key, Pointer),
    /// The block of this number in a file.
    Block(Ino, u64),
}

#[derive(Default)]
pub(super) struct Ward {
    waiting: Vec<Patient>,
    /// The nodes that were mended in passing, until a scrub has reported them.
    mended: Vec<Pointer>,
}

fn list<T: PartialEq>(list: &mut Vec<T>, thing: T) {
    if list.len() < MOST_LISTED && !list.contains(&thing) {
        list.push(thing);
    }
}

impl Store {
    pub(in crate::fs) fn admit(&self, patient: Patient) {
        list(&mut self.ward.lock().waiting, patient);
    }

    pub(in crate::fs) fn take_patients(&self) -> Vec<Patient> {
        std::mem::take(&mut self.ward.lock().waiting)
    }

    /// The nodes that were mended in passing since this was last asked.
    pub fn take_mended_nodes(&self) -> Vec<Pointer> {
        std::mem::take(&mut self.ward.lock().mended)
    }

    fn verify_node(
        &self,
        pointer: Pointer,
        known: Option<&Node>,
        is_at_rest: &dyn Fn() -> bool,
    ) -> Result<(Option<Arc<Node>>, Verified)> {
        let ([home, twin], mut block) = (pointer.copies(), Buffer::zeroed(BLOCK_SIZE));
        let wanted = Wanted {
            home: Span::new(home, 1),
            twin: Some(twin),
            known: known.map(Node::as_bytes),
            holds: &|_, block| self.decode(pointer, block).is_some(),
            is_current: is_at_rest,
            is_at_rest,
        };
        let verified = self.volume.read_verified(&wanted, &mut block)?;
        let node = self.decode(pointer, &block).cloned().map(Arc::new);
        match node {
            Some(_) => _ = self.volume.health().damage().nodes.remove(&pointer.copies()),
            None if verified.is_outdated => {}
            None => self.volume.health().damage().add_node(pointer.copies()),
        }
        Ok((node, verified))
    }

    /// Reads a node that was missed after so many checkpoints, and was then found wrong.
    pub(super) fn recover_node(&self, pointer: Pointer, checkpoints: u64) -> Result<Arc<Node>> {
        let is_at_rest = || !self.anchor.is_locked() && self.state.read().checkpoints == checkpoints;
        let (node, verified) = self.verify_node(pointer, None, &is_at_rest)?;
        let Some(node) = node else {
            let damaged = || Error::damaged(format!("the metadata in block {} is damaged", pointer.home()));
            return Err(verified.failure.map_or_else(damaged, Error::from));
        };
        if verified.blocks[0].home == Mending::Mended {
            list(&mut self.ward.lock().mended, pointer);
        } else if verified.is_outdated || verified.blocks[0].home == Mending::BadSector {
            let key = node.items().last().map_or(Key::MIN, |(key, _)| key);
            self.admit(Patient::Node(key, pointer));
        }
        Ok(node)
    }

    /// Forgets that a node is lost, if any of its sources can be read now.
    pub(in crate::fs) fn try_again(&self, pointer: Pointer) {
        if self.verify_node(pointer, None, &|| false).is_err() {
            self.volume.health().damage().nodes.remove(&pointer.copies());
        }
    }

    /// If the node at `pointer` is on the way to `key` and as the last checkpoint left it: that node, if it
    /// can be had.
    pub(in crate::fs) fn resting_node(&self, key: Key, pointer: Pointer) -> Option<Option<Arc<Node>>> {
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
        cached.ok().flatten()
    }

    /// Waits for any checkpoint, and returns the node as that left it, if it is in memory.
    pub(in crate::fs) fn node_between_checkpoints(&self, key: Key, pointer: Pointer) -> Option<Arc<Node>> {
        let _no_checkpoint = self.anchor.lock();
        self.resting_node(key, pointer).flatten()
    }

    /// Checks every source of the node at `pointer`, which was met on the way to `key`, and mends the
    /// bad ones from the others or from memory. It leaves a sector that stays bad.
    pub fn mend_node(&self, key: Key, pointer: Pointer) -> Result<Verdict> {
        let no_checkpoint = self.anchor.lock();
        let Some(cached) = self.resting_node(key, pointer) else { return Ok(Verdict::default()) };
        if !pointer.copies().iter().all(|&copy| self.area.contains(copy)) {
            return Ok(Verdict::UNKNOWN);
        }
        let (node, verified) = self.verify_node(pointer, cached.as_deref(), &|| true)?;
        drop(no_checkpoint);
        let mut verdict = verified.blocks[0];
        if let Some(node) = node.filter(|_| verdict.home == Mending::BadSector)
            && self.move_node(key, node.level(), pointer).unwrap_or(false)
        {
            pointer.copies().into_iter().for_each(|copy| self.volume.note_rescued(copy));
            verdict.home = Mending::Moved;
        }
        Ok(verdict)
    }

    /// Gives a node new blocks, and returns whether it could. The root stays where it is.
    fn move_node(&self, key: Key, level: u16, pointer: Pointer) -> Result<bool> {
        let mut loan = self.lend()?;
        let (home, twin) =
            (loan.extend(Purpose::Nodes, None, 1, 1)?, loan.extend(Purpose::Mirrors, None, 1, 1)?);
        let Some(to) = home.zip(twin).map(|(home, twin)| Pointer::new(home[0].start, twin[0].start)) else {
            return Ok(false);
        };
        let is_moved = self.transact_unasked(|transaction| {
            if !arrange::is_linked(transaction, key, level, pointer)? {
                return Ok(false);
            }
            transaction.place_node(to, level);
            arrange::relocate(transaction, key, to).map(|()| true)
        })?;
        to.copies().into_iter().filter(|_| is_moved).for_each(|copy| loan.keep(Span::new(copy, 1)));
        self.sync().map(|()| is_moved)
    }
}

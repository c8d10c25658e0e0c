//! Freeing what has lost its last name or been truncated.
//!
//! That can take many transactions, and a nameless file lives on while it is held. An orphan item
//! covers the time between, so that the next mount finishes what a crash or an unmount cut short.

use super::file::extent;
use super::holds::Holds;
use super::store::Transaction;
use super::tree::{Attempt, Key, Kind, Nodes, NodesMut};
use super::{Error, Filesystem, Ino, Inode, Result, blob, region};
use crate::address::BLOCK_BYTES;
use crate::volume;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The kernel lets go of a deleted file only after `unlink` has returned. One that it holds for
/// longer than this is taken to be open.
const LETTING_GO: Duration = Duration::from_millis(250);
const FREEING: Duration = Duration::from_secs(2);

/// The files that are held, are being freed, or are yet to be.
#[derive(Default)]
pub(super) struct Orphans {
    holds: Mutex<Holds>,
    /// Shared by the threads that are freeing deleted files.
    reaping: Arc<()>,
    /// The last file with blocks that lost its last name, and when.
    last_deleted: Mutex<Option<(Ino, Instant)>>,
    /// Files whose truncation failed half way, and which still have blocks beyond their size.
    unshrunk: Mutex<FxHashSet<Ino>>,
}

impl Orphans {
    pub fn note_unshrunk(&self, ino: Ino) {
        self.unshrunk.lock().insert(ino);
    }

    /// Whether `ino` has blocks beyond its size, which the caller now sees to.
    pub fn take_unshrunk(&self, ino: Ino) -> bool {
        self.unshrunk.lock().remove(&ino)
    }
}

/// Frees some blocks from the byte `size` on, and returns whether that was all. If it was not,
/// the inode is left an orphan. The caller stores the inode.
pub(super) fn shed(transaction: &mut Transaction, inode: &mut Inode, size: u64) -> Attempt<bool> {
    let is_done = extent::free(transaction, inode, size.div_ceil(BLOCK_BYTES)..u64::MAX)?.is_none();
    let orphan = Key::global(Kind::Orphan, inode.ino.0);
    if !is_done {
        transaction.put(orphan, &[])?;
    } else if inode.links > 0 {
        transaction.remove(orphan)?;
    }
    Ok(is_done)
}

/// One step of finishing with an orphan; returns whether it was the last.
fn reap_some(transaction: &mut Transaction, ino: Ino) -> Attempt<bool> {
    let mut inode = Inode::load(transaction, ino)?;
    let size = if inode.links == 0 { 0 } else { inode.size };
    if inode.links > 0 && transaction.get(Key::global(Kind::Orphan, ino.0))?.is_none() {
        return Ok(true);
    }
    let is_done = shed(transaction, &mut inode, size)?;
    if !is_done || inode.links > 0 {
        inode.store(transaction)?;
        return Ok(is_done);
    }
    if !region::forget(transaction, ino)? {
        return inode.store(transaction).map(|()| false);
    }
    blob::store(transaction, ino, Kind::Attributes, &[])?;
    blob::store(transaction, ino, Kind::Inline, &[])?;
    transaction.remove(ino.key(Kind::Inode, 0))?;
    transaction.remove(Key::global(Kind::Orphan, ino.0))?;
    transaction.totals.inodes = transaction.totals.inodes.get().saturating_sub(1).into();
    Ok(true)
}

impl Filesystem {
    /// Keeps an inode alive, with or without a name, until a matching [`Filesystem::release`].
    pub fn hold(&self, ino: Ino) {
        self.parts.orphans.holds.lock().add(ino);
    }

    /// Every inode that is held.
    pub fn held(&self) -> Vec<Ino> {
        self.parts.orphans.holds.lock().all()
    }

    pub fn release(&self, ino: Ino, count: u64) {
        let mut holds = self.parts.orphans.holds.lock();
        if holds.remove(ino, count) {
            // Whoever waits for this space must find it either held or being freed.
            let _reaping = self.parts.orphans.reaping.clone();
            drop(holds);
            self.reap(ino);
        }
    }

    pub(super) fn lose_last_name(&self, inode: &Inode) {
        let ino = inode.ino;
        if inode.blocks > 0 {
            *self.parts.orphans.last_deleted.lock() = Some((ino, Instant::now()));
        }
        let is_held = self.parts.orphans.holds.lock().outlive_name(ino);
        if !is_held {
            self.reap(ino);
        }
    }

    /// A failure costs only space, and the next mount tries again.
    fn reap(&self, ino: Ino) {
        let _reaping = self.parts.orphans.reaping.clone();
        loop {
            match self.store.transact_unasked(|transaction| reap_some(transaction, ino)) {
                Ok(false) => self.volume().before_waiting(),
                Ok(true) => return,
                Err(Error::Volume(
                    volume::Error::Stopped | volume::Error::Failed | volume::Error::ReadOnly,
                )) => return,
                Err(error) => {
                    self.parts.orphans.note_unshrunk(ino);
                    return log::error!("cannot free the blocks of inode {}: {error}", ino.0);
                }
            }
        }
    }

    /// Gives deletions that are under way a moment to end, and returns whether they have.
    pub(super) fn await_reaping(&self) -> bool {
        let (start, deleted) = (Instant::now(), *self.parts.orphans.last_deleted.lock());
        let is_due = |(ino, at): (Ino, Instant)| {
            at.elapsed() < LETTING_GO && self.parts.orphans.holds.lock().count(ino) > 0
        };
        while deleted.is_some_and(is_due)
            || (Arc::strong_count(&self.parts.orphans.reaping) > 1 && start.elapsed() < FREEING)
        {
            self.volume().before_waiting();
            std::thread::sleep(Duration::from_micros(200));
        }
        start.elapsed() < FREEING
    }

    /// Finishes with every orphan that an earlier mount or a time of being read-only left, and that is not held.
    pub(super) fn reap_orphans(&self) -> Result<()> {
        let mut next = Some(Key::global(Kind::Orphan, 0));
        while let Some(first) = next {
            let orphan = self
                .store
                .query(|tree| Ok(tree.range(first, first.at(u64::MAX), 1)?.first().map(|item| item.0)))?;
            let unheld = orphan
                .map(|it| Ino(it.offset))
                .filter(|&ino| !self.parts.orphans.holds.lock().is_nameless(ino));
            unheld.into_iter().for_each(|ino| self.reap(ino));
            next = orphan.and_then(|orphan| Some(orphan.at(orphan.offset.checked_add(1)?)));
        }
        Ok(())
    }
}

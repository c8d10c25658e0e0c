//! The tree made durable and shared between threads: cache, transactions, journal, checkpoints.
//!
//! Locks are taken in this order: `claiming`, `trimming`, `anchor`, `state`, `space`, the journal's.
//! No read or write of the device happens under `state` or `space`.

mod anchor;
mod cache;
mod checkpoint;
mod claim;
mod hints;
mod journal;
mod load;
mod loan;
pub mod mend;
mod preload;
mod record;
mod recovery;
mod transaction;
mod traversal;
mod written;

pub use anchor::{Anchor, JOURNAL_BLOCKS, Totals};
pub use checkpoint::write_back;
pub use claim::Claim;
pub use loan::Loan;
pub use record::WrittenData;
pub use recovery::{Recovered, digest, recover};
pub use transaction::Transaction;
pub use traversal::{Keys, Met};

use super::space::{Allocator, Need, bitmap};
use super::tree::{Abort, Attempt, Key, Node, Nodes, Pointer, Reach};
use super::{Error, Result};
use crate::address::{BLOCK_BYTES, Span, SpanSet};
use crate::volume::{self, Context, Seal, Volume};
use parking_lot::{Mutex, RwLock};
use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

const MOST_DIRTY_NODES: usize = 32_768;

fn journal_is_damaged() -> Error {
    Error::damaged("the journal is damaged, so recent changes are lost")
}

/// Says whether the filesystem is still mounted.
pub type Attachment = Box<dyn Fn() -> bool + Send + Sync>;

/// The tree as of the last transaction.
pub struct State {
    root: Pointer,
    pub totals: Totals,
    cache: cache::Cache,
    checkpoints: u64,
    shape: hints::Shape,
}

impl Nodes for State {
    fn recall(&self, key: Key) -> Option<Reach> {
        self.shape.recall(key)
    }

    fn remember(&self, reach: Reach) {
        self.shape.remember(reach);
    }

    fn root(&self) -> Pointer {
        self.root
    }

    fn node(&self, pointer: Pointer) -> Attempt<&Node> {
        self.shared(pointer).map(|node| &**node)
    }
}

impl State {
    /// Ends a checkpoint that has written `nodes`.
    fn note_written(&mut self, nodes: &[Arc<Node>]) {
        nodes.iter().for_each(|node| self.cache.mark_clean(node));
        self.checkpoints += 1;
    }

    fn shared(&self, pointer: Pointer) -> Attempt<&Arc<Node>> {
        match self.cache.get(pointer.home()) {
            Some(node) if node.pointer() == pointer => Ok(node),
            Some(_) => Err(Error::damaged(format!("two nodes claim block {}", pointer.home())).into()),
            None => Err(Abort::Uncached(pointer)),
        }
    }
}

struct Space {
    allocator: Allocator,
    /// Blocks that are held, each with the end of the record that freed it.
    freed_data: VecDeque<(u64, Span)>,
    /// These wait for a checkpoint, because until then the journal may patch them.
    freed_nodes: VecDeque<(u64, Span)>,
    /// How many of the held blocks will not add to what is used: the freed ones, and those that are
    /// about to replace others.
    passing_blocks: u64,
    /// Free blocks that are held for as long as it is open, because their sectors were found bad.
    shunned: SpanSet,
    /// While freed blocks are to be discarded: the groups that have some.
    undiscarded: Option<BTreeSet<u64>>,
}

impl Space {
    fn has_freed(&self) -> bool {
        !self.freed_data.is_empty() || !self.freed_nodes.is_empty()
    }

    /// Ends the hold on blocks that are free and were counted as passing.
    fn release_passing(&mut self, span: Span) {
        self.passing_blocks -= span.len;
        self.allocator.release(span);
    }
}

/// The store, as one asker uses it.
pub struct Store {
    volume: Arc<Volume>,
    shared: Arc<Shared>,
}

impl std::ops::Deref for Store {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

/// What is the same for every asker.
pub struct Shared {
    /// Set while what a read-only opening recovered is only in memory, with whether the journal was damaged.
    unapplied: Mutex<Option<bool>>,
    seal: Seal,
    area: Span,
    most_dirty: usize,
    /// As it is on disk. Held throughout a checkpoint.
    anchor: Mutex<Anchor>,
    is_open: AtomicBool,
    state: RwLock<State>,
    space: Mutex<Space>,
    /// Shared by every [`Claim`]. Whoever needs all the free space to itself waits for them.
    claiming: RwLock<()>,
    /// Held while a trim keeps free blocks from everybody.
    trimming: Mutex<()>,
    journal: journal::Journal,
    ward: Mutex<mend::Ward>,
    written: Mutex<written::WrittenNodes>,
    attachment: OnceLock<Attachment>,
    /// Changes that `umount` does not wait for, and that are not known to have ended before it.
    unasked: AtomicUsize,
}

impl Store {
    /// Recovers the tree: on disk if the volume is writable, else in memory.
    pub fn open(volume: Arc<Volume>, cache_bytes: u64) -> Result<Self> {
        let mut recovered = recover(&volume)?;
        if volume.check_writable().is_ok() {
            if recovered.is_damaged {
                return Err(journal_is_damaged());
            }
            recovered.apply(&volume)?;
        } else if recovered.is_damaged {
            log::error!("the journal is damaged, so recent changes are missing; run fsck-annealfs");
        }
        let Recovered { mut anchor, nodes, is_damaged, .. } = recovered;
        let unapplied = (anchor.is_open.get() != 0).then_some(is_damaged);
        anchor.start = anchor.start.get().next_multiple_of(BLOCK_BYTES).into();
        anchor.renew_salt(&volume);
        let most_nodes = ((cache_bytes / BLOCK_BYTES) as usize).max(128);
        let mut cache = cache::Cache::new(most_nodes);
        nodes.into_iter().for_each(|node| cache.insert(node, true));
        let area = anchor.area(&volume);
        let shared = Shared {
            unapplied: Mutex::new(unapplied),
            seal: volume.seal(),
            area,
            most_dirty: (most_nodes * 3 / 4).min(MOST_DIRTY_NODES),
            is_open: AtomicBool::new(false),
            state: RwLock::new(State {
                root: anchor.root,
                totals: anchor.totals,
                cache,
                checkpoints: 0,
                shape: hints::Shape::new(),
            }),
            space: Mutex::new(Space {
                allocator: Allocator::new(area),
                freed_data: [].into(),
                freed_nodes: [].into(),
                passing_blocks: 0,
                shunned: SpanSet::default(),
                undiscarded: None,
            }),
            claiming: RwLock::default(),
            trimming: Mutex::default(),
            ward: Mutex::default(),
            written: Mutex::default(),
            journal: journal::Journal::new(anchor.journal(&volume), &anchor),
            anchor: Mutex::new(anchor),
            attachment: OnceLock::new(),
            unasked: AtomicUsize::new(0),
        };
        Ok(Self { volume, shared: Arc::new(shared) })
    }

    pub(super) fn serving(&self, context: Context) -> Self {
        Self { volume: Arc::new(self.volume.serving(context)), shared: self.shared.clone() }
    }

    /// Makes it writable: after [`Store::close`] and [`Volume::freeze`], or after it was opened read-only.
    pub fn thaw(&self) -> Result<()> {
        let (mut anchor, mut unapplied) = (self.anchor.lock(), self.unapplied.lock());
        if *unapplied == Some(true) {
            return Err(journal_is_damaged());
        }
        self.volume.thaw()?;
        if unapplied.is_some() {
            let (nodes, closed) =
                (self.state.read().cache.dirty_nodes(), Anchor { is_open: 0.into(), ..*anchor });
            write_back(&self.volume, &nodes, &closed).inspect_err(|_| drop(self.volume.freeze()))?;
            (*anchor, *unapplied) = (closed, None);
            self.state.write().note_written(&nodes);
        }
        self.is_open.store(anchor.is_open.get() != 0, SeqCst);
        Ok(())
    }

    pub fn volume(&self) -> &Arc<Volume> {
        &self.volume
    }

    /// The blocks that files and nodes may take.
    pub fn area(&self) -> Span {
        self.area
    }

    pub fn hash_key(&self) -> [u8; 16] {
        self.anchor.lock().hash_key
    }

    pub fn totals(&self) -> Totals {
        self.state.read().totals
    }

    pub fn attach(&self, attachment: Attachment) {
        self.attachment.get_or_init(|| attachment);
    }

    /// False once a mount has ended. A filesystem that was never mounted counts as attached.
    pub fn is_attached(&self) -> bool {
        self.attachment.get().is_none_or(|is_attached| is_attached())
    }

    /// Runs `work` on the tree. It may be run more than once.
    pub fn query<T>(&self, mut work: impl FnMut(&State) -> Attempt<T>) -> Result<T> {
        let mut loaded = Vec::new();
        loop {
            let state = self.state.read();
            match work(&state) {
                Ok(result) => return Ok(result),
                Err(Abort::Failed(error)) => return Err(error),
                Err(Abort::Unreclaimed) => return Err(Error::NoSpace),
                Err(Abort::Uncached(pointer)) => {
                    let checkpoints = state.checkpoints;
                    drop(state);
                    loaded.extend(self.load(pointer, checkpoints)?);
                }
            }
        }
    }

    /// Runs `work` as one transaction, and hands its record to the device. It may be run more than
    /// once; only the last run counts.
    pub fn transact<T>(&self, need: Need, mut work: impl FnMut(&mut Transaction) -> Attempt<T>) -> Result<T> {
        self.begin_changing()?;
        let (mut loaded, mut no_trim) = (Vec::new(), None);
        loop {
            let mut state = self.state.write();
            let checkpoints = state.checkpoints;
            let attempt = self.attempt(&mut state, need, &mut work);
            drop(state);
            match attempt {
                Ok(Some((result, end))) => {
                    self.journal.write_through(&self.volume, end)?;
                    return Ok(result);
                }
                Ok(None) => self.checkpoint()?,
                Err(Abort::Uncached(pointer)) => loaded.extend(self.load(pointer, checkpoints)?),
                Err(Abort::Unreclaimed) => self.reclaim()?,
                Err(Abort::Failed(Error::NoSpace)) if no_trim.is_none() => {
                    self.volume.before_waiting();
                    no_trim = Some(self.trimming.lock());
                    self.reclaim()?;
                }
                Err(Abort::Failed(error)) => return Err(error),
            }
        }
    }

    /// Like [`Store::transact`], for a change that no program waits for. Once the filesystem is
    /// unmounted it fails instead, because the image may be being copied.
    pub fn transact_unasked<T>(&self, mut work: impl FnMut(&mut Transaction) -> Attempt<T>) -> Result<T> {
        let stopped = || Error::from(volume::Error::Stopped);
        if !self.is_attached() {
            return Err(stopped());
        }
        self.unasked.fetch_add(1, SeqCst);
        let mut is_retry = false;
        let result = self.transact(Need::Removal, |transaction| {
            if std::mem::replace(&mut is_retry, true) && !self.is_attached() {
                return Err(stopped().into());
            }
            work(transaction)
        });
        if self.is_attached() {
            self.unasked.fetch_sub(1, SeqCst);
        }
        result
    }

    /// Before the first change of a mount, says on disk that the journal is in use.
    fn begin_changing(&self) -> Result<()> {
        self.volume.check_writable()?;
        if !self.is_open.load(SeqCst) {
            let mut anchor = self.anchor.lock();
            if anchor.is_open.get() == 0 {
                let open = Anchor { is_open: 1.into(), ..*anchor };
                open.write(&self.volume)?;
                *anchor = open;
            }
            self.is_open.store(true, SeqCst);
        }
        Ok(())
    }

    /// Returns the result and the end of its record, or `None` if a checkpoint must come first.
    fn attempt<T>(
        &self,
        state: &mut State,
        need: Need,
        work: &mut impl FnMut(&mut Transaction) -> Attempt<T>,
    ) -> Attempt<Option<(T, u64)>> {
        if state.cache.dirty_count() >= self.most_dirty {
            return Ok(None);
        }
        let mut transaction = Transaction::new(self, state, need);
        let finished = work(&mut transaction).and_then(|result| Ok((result, transaction.finish()?)));
        let (changes, totals) = transaction.into_changes();
        let appended = finished.and_then(|(result, body)| match body.len() as u64 {
            0 => Ok(Some((result, 0))),
            bytes if bytes > self.journal.capacity() * 3 / 4 => Err(Error::NoSpace.into()),
            _ => Ok(self.journal.append(&body, totals, !changes.written.is_empty()).map(|end| (result, end))),
        });
        let space = &mut *self.space.lock();
        let Ok(Some((_, end @ 1..))) = appended else {
            changes.node_blocks.into_iter().rev().for_each(|span| space.allocator.release(span));
            return appended;
        };
        state.totals = totals;
        if changes.is_reshaping() {
            state.shape = hints::Shape::new();
        }
        changes
            .node_blocks
            .into_iter()
            .chain(changes.data_blocks)
            .for_each(|span| space.allocator.confirm(span));
        for span in changes.freed_data {
            space.allocator.hold(span);
            space.passing_blocks += span.len;
            space
                .undiscarded
                .iter_mut()
                .for_each(|groups| groups.extend(bitmap::groups(span).map(|it| it.0)));
            space.freed_data.push_back((end, span));
        }
        for pointer in changes.freed_nodes {
            state.cache.remove(pointer.home());
            for span in pointer.copies().map(|copy| Span::new(copy, 1)) {
                space.allocator.hold(span);
                space.passing_blocks += 1;
                space.freed_nodes.push_back((end, span));
            }
        }
        changes.nodes.into_iter().for_each(|(node, _)| state.cache.insert(node, true));
        appended
    }
}

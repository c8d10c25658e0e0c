//! Files and directories on logical blocks.
//!
//! Permissions are not checked here: in a mount the kernel does that.

pub mod acl;
pub mod blob;
mod damage;
pub mod directory;
mod error;
pub mod file;
mod format;
pub mod habit;
mod holds;
pub mod inode;
mod locks;
mod moves;
pub mod namespace;
mod orphan;
pub mod region;
mod rename;
mod room;
mod salvage;
pub mod space;
pub mod store;
pub mod tidy;
pub mod tree;
mod update;
mod upkeep;
pub mod xattr;

pub use directory::{Cursor, Entry};
pub use error::{Error, Result};
pub use file::Seek;
pub use format::format;
pub use inode::{FileKind, Ino, Inode, Time};
pub use moves::Owners;
pub use namespace::New;
pub use rename::Rename;
pub use update::Update;
pub use xattr::SetMode;

use crate::address::Span;
use crate::volume::{self, Context, Disks, Volume};
use space::Need;
use std::sync::Arc;
use store::Store;

pub const DEFAULT_CACHE_BYTES: u64 = 256 << 20;

/// How full a filesystem is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub blocks: u64,
    pub free_blocks: u64,
    /// The free blocks that new data may take.
    pub available_blocks: u64,
    pub inodes: u64,
}

/// An open filesystem, as one asker uses it. Any number of threads may use it at once.
pub struct Filesystem {
    store: Store,
    parts: Arc<Parts>,
}

/// What is the same for every asker. Each part keeps its state to itself.
struct Parts {
    index: directory::Index,
    content_locks: locks::ContentLocks,
    orphans: orphan::Orphans,
    tails: file::Tails,
    written: file::Written,
}

impl Filesystem {
    /// Opens the filesystem on `disks`, recovering it if need be. `cache_bytes` bounds metadata
    /// and read-ahead together. If it is not writable, nothing is written.
    pub fn open(disks: impl Into<Disks>, options: volume::Options, cache_bytes: u64) -> Result<Self> {
        let read_ahead_bytes = cache_bytes / 4;
        let volume = Volume::open(disks, volume::Options { read_ahead_bytes, ..options })?;
        let store = Store::open(Arc::new(volume), cache_bytes - read_ahead_bytes)?;
        let parts = Parts {
            index: directory::Index::new(&store.hash_key()),
            content_locks: locks::ContentLocks::default(),
            orphans: <_>::default(),
            tails: <_>::default(),
            written: <_>::default(),
        };
        let filesystem = Self { store, parts: Arc::new(parts) };
        if filesystem.volume().check_writable().is_ok()
            && let Err(error) = filesystem.reap_orphans()
        {
            log::error!("cannot look for deleted files: {error}");
        }
        Ok(filesystem)
    }

    /// The same filesystem, for work in another context.
    pub fn serving(&self, context: Context) -> Self {
        Self { store: self.store.serving(context), parts: self.parts.clone() }
    }

    /// The same filesystem, for what it reads for itself while this context's program waits.
    pub fn unobserved(&self) -> Self {
        self.serving(self.volume().context().unobserved())
    }

    /// Opens the filesystem for a tool, whose accesses are not logged.
    pub fn open_unmounted(disks: impl Into<Disks>, writable: bool) -> Result<Self> {
        let options = volume::Options { writable, logging: false, ..volume::Options::default() };
        Self::open(disks, options, DEFAULT_CACHE_BYTES)
    }

    pub fn volume(&self) -> &Arc<Volume> {
        self.store.volume()
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// False once a mount has ended; see [`volume::Supervisor::proceed`].
    pub fn is_attached(&self) -> bool {
        self.store.is_attached()
    }

    /// The parts of `span` that a move must copy.
    pub fn in_use(&self, span: Span) -> volume::Result<Vec<Span>> {
        Ok(self.store.in_use(span)?)
    }

    /// Returns once every change made so far is durable.
    pub fn sync(&self) -> Result<()> {
        self.store.sync()
    }

    /// Makes everything durable, stores the access log and leaves the journal empty. Nothing may
    /// change the filesystem afterwards.
    pub fn close(&self) -> Result<()> {
        if let Err(volume::Error::ReadOnly) = self.volume().check_writable() {
            return Ok(());
        }
        if self.volume().has_ssd()
            && let Err(error) = self.top_up_ssd()
        {
            log::debug!("the latest metadata is not on the SSD: {error}");
        }
        self.store.close()?;
        self.volume().store_ssd();
        self.volume().look_into_failures();
        self.volume().store_health()?;
        Ok(self.volume().store_log(true)?)
    }

    pub fn usage(&self) -> Usage {
        self.await_reaping();
        let (blocks, totals) = (self.store.area().len, self.store.totals());
        let free_blocks = blocks.saturating_sub(totals.used_blocks.get());
        let available_blocks = free_blocks.saturating_sub(Need::NewData.floor(blocks));
        Usage { blocks, free_blocks, available_blocks, inodes: totals.inodes.get() }
    }

    pub fn now(&self) -> Time {
        self.volume().now().into()
    }

    /// Also finishes a truncation that failed, whose leftovers would show if the file grew.
    fn lock_content(&self, ino: Ino) -> Result<locks::ContentGuard<'_>> {
        let guard = self.parts.content_locks.lock(self.volume().context(), ino);
        if self.parts.orphans.take_unshrunk(ino) {
            self.finish_shrinking(ino)?;
        }
        Ok(guard)
    }
}

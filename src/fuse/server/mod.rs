//! Serves requests from one opening of the filesystem: whatever takes more than one call of `fs`.

mod attributes;
mod content;
mod ioctl;
mod names;

pub use ioctl::{FITRIM, GET_LABEL, LABEL_BYTES, SET_LABEL};

use super::flags::{Atime, Flags};
use super::listings::Listings;
use super::observer::Observer;
use super::{convert, workers};
use crate::fs::habit::Asked;
use crate::fs::{self, Error, Filesystem, Ino};
use crate::volume::Context;
use fuser::{Errno, INodeNo, Notifier, ReplyEmpty, ReplyXattr, Request};
use parking_lot::Mutex;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// Nothing changes behind the kernel's back, so what it has cached stays right.
pub(super) const LIFETIME: Duration = Duration::from_secs(365 * 86_400);

pub(super) struct Server {
    pub fs: Arc<Filesystem>,
    pub observer: Observer,
    pub flags: Flags,
    notifier: Arc<OnceLock<Notifier>>,
    listings: Listings,
    /// How many threads wait for the kernel to write pages back.
    collecting: AtomicUsize,
    last_complaint: Mutex<String>,
}

/// The server, at work on one request.
pub(super) struct Serving<'a> {
    server: &'a Server,
    /// In the context of the program that asks.
    pub fs: Filesystem,
    began: Instant,
}

impl std::ops::Deref for Serving<'_> {
    type Target = Server;

    fn deref(&self) -> &Server {
        self.server
    }
}

impl Server {
    pub fn new(
        fs: Arc<Filesystem>,
        observer: Observer,
        flags: Flags,
        notifier: Arc<OnceLock<Notifier>>,
    ) -> Self {
        Self {
            fs,
            observer,
            flags,
            notifier,
            listings: Listings::new(),
            collecting: 0.into(),
            last_complaint: Mutex::default(),
        }
    }

    pub fn forget_cached(&self) {
        let Some(notifier) = self.notifier.get() else { return };
        // It fails only for an inode that the kernel has let go of meanwhile.
        let inodes = self.fs.held().into_iter().chain([Ino::ROOT]);
        inodes.for_each(|ino| _ = notifier.inval_inode(INodeNo(ino.0), 0, 0));
    }

    pub fn serving(&self, context: Context) -> Serving<'_> {
        Serving { server: self, fs: self.fs.serving(context), began: Instant::now() }
    }
}

impl Serving<'_> {
    /// Called before the request is answered.
    pub fn saw(&self, request: &Request, asked: Asked) {
        self.observer.saw(&self.fs, request.pid(), asked, self.began);
    }

    /// The errno of a failure. Damage is also logged, with the file that it concerns.
    pub fn failed(&self, ino: INodeNo, error: &Error) -> Errno {
        self.failed_at(ino, None, error)
    }

    /// The same, for a failure that may concern a name in the directory `ino`.
    pub fn failed_at(&self, ino: INodeNo, name: Option<&OsStr>, error: &Error) -> Errno {
        let errno = convert::errno(error);
        if [Errno::EIO, Errno::ENOSPC, Errno::EROFS].contains(&errno) {
            // Part of the change may have been made.
            self.uncache_attributes(Ino(ino.0));
        }
        if errno == Errno::EIO {
            let mut path = PathBuf::from(self.fs.describe(Ino(ino.0)));
            path.extend(name.map(|name| name.to_string_lossy().escape_debug().to_string()));
            self.fs.note_failure(Ino(ino.0), name.map(OsStr::as_encoded_bytes), &path.to_string_lossy());
            let complaint = format!("{}: {error}", path.display());
            let mut last = self.last_complaint.lock();
            if *last != complaint {
                log::error!("{complaint}");
                *last = complaint;
            }
        }
        errno
    }

    pub fn done(&self, ino: INodeNo, reply: ReplyEmpty, outcome: fs::Result<()>) {
        match outcome {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(self.failed(ino, &error)),
        }
    }

    /// Answers with bytes of an attribute or a list, or with their number if `room` is 0.
    pub fn sized(&self, ino: INodeNo, room: u32, reply: ReplyXattr, bytes: fs::Result<Vec<u8>>) {
        match bytes {
            Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
            Ok(bytes) if bytes.len() <= room as usize => reply.data(&bytes),
            Ok(_) => reply.error(Errno::ERANGE),
            Err(error) => reply.error(self.failed(ino, &error)),
        }
    }

    /// Makes a change durable under the `sync` option. The kernel does that only for data.
    fn settled<T>(&self, changed: fs::Result<T>) -> fs::Result<T> {
        changed
            .and_then(|value| if self.flags.synchronous { self.fs.sync().map(|()| value) } else { Ok(value) })
    }

    pub fn note_access(&self, ino: Ino) {
        // The read itself has succeeded.
        let _ = match self.flags.atime {
            _ if self.flags.read_only => Ok(()),
            Atime::Never => Ok(()),
            Atime::Relative => self.fs.note_access(ino),
            Atime::Strict => self.fs.note_every_access(ino),
        };
    }

    /// Makes the kernel ask again about these inodes and names, once it has had its answer.
    pub fn uncache(&self, touched: &[(INodeNo, Option<&OsStr>)]) {
        for &(inode, name) in touched {
            if self.collect_mapped(Ino(inode.0), 0..i64::MAX as u64) {
                let _ =
                    self.notifier.get().zip(name).map(|(notifier, name)| notifier.inval_entry(inode, name));
            }
        }
    }

    /// Makes the kernel ask for an inode's attributes again.
    fn uncache_attributes(&self, ino: Ino) {
        // It fails only if the kernel has nothing cached.
        let _ = self.notifier.get().map(|notifier| notifier.inval_inode(INodeNo(ino.0), -1, 0));
    }

    /// Makes the kernel write back and drop an inode's pages from `offset` on: `length` bytes, or all if that is 0.
    fn uncache_pages(&self, ino: Ino, offset: u64, length: u64) {
        // It waits for requests that concern those pages.
        workers::step_aside();
        let uncache =
            |notifier: &Notifier| notifier.inval_inode(INodeNo(ino.0), offset as i64, length as i64);
        let _ = self.notifier.get().map(uncache);
    }
}

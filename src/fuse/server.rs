//! What every request goes through, and the operations that take more than one call of `fs`.

use super::listings::Listings;
use super::observer::Observer;
use super::workers::{self, Workers};
use super::{convert, privileges};
use crate::address::BLOCK_BYTES;
use crate::fs::{self, Cursor, Entry, Error, Filesystem, Ino, Inode, SetMode, Update, acl};
use crate::volume::Requester;
use fuser::{Errno, Generation, INodeNo, Notifier, ReplyEmpty, ReplyEntry, ReplyXattr, Request};
use parking_lot::Mutex;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// Nothing changes behind the kernel's back, so what it has cached stays right.
pub(super) const LIFETIME: Duration = Duration::from_secs(365 * 86_400);
/// Inode numbers are never reused.
pub(super) const GENERATION: Generation = Generation(0);

pub(super) struct Server {
    pub fs: Arc<Filesystem>,
    pub listings: Listings,
    workers: Arc<Workers>,
    notifier: Arc<OnceLock<Notifier>>,
    notes_access: bool,
    pub observer: Observer,
    last_complaint: Mutex<String>,
}

impl Server {
    pub fn new(
        fs: Arc<Filesystem>,
        observer: Observer,
        workers: Arc<Workers>,
        notifier: Arc<OnceLock<Notifier>>,
        notes_access: bool,
    ) -> Self {
        Self {
            fs,
            workers,
            notifier,
            notes_access,
            listings: Listings::new(),
            observer,
            last_complaint: Mutex::default(),
        }
    }

    /// Runs a request on its program's behalf. This thread may be parked afterwards.
    pub fn handle(&self, request: &Request, work: impl FnOnce()) {
        self.workers.run(request.pid(), || self.on_behalf(request, work));
    }

    /// The kernel forgets in batches, so this thread is not parked with the rest of one in hand.
    pub fn handle_forget(&self, request: &Request, work: impl FnOnce()) {
        self.workers.run_part(|| self.on_behalf(request, work));
    }

    fn on_behalf(&self, request: &Request, work: impl FnOnce()) {
        Requester {
            before_waiting: workers::step_aside,
            before_waiting_briefly: workers::step_aside_if_wanted,
            ..self.observer.requester(request.pid())
        }
        .serve(work);
    }

    /// The errno of a failure. Damage is also logged, with the file that it concerns.
    pub fn failed(&self, ino: INodeNo, error: &Error) -> Errno {
        self.failed_at(ino, None, error)
    }

    /// The same, for a failure that may concern a name in the directory `ino`.
    pub fn failed_at(&self, ino: INodeNo, name: Option<&OsStr>, error: &Error) -> Errno {
        let errno = convert::errno(error);
        if errno == Errno::EIO {
            let mut path = PathBuf::from(self.fs.describe(Ino(ino.0)));
            path.extend(name.map(|name| name.to_string_lossy().escape_debug().to_string()));
            let complaint = format!("{}: {error}", path.display());
            let mut last = self.last_complaint.lock();
            if *last != complaint {
                log::error!("{complaint}");
                *last = complaint;
            }
        }
        errno
    }

    pub fn done(
        &self,
        request: &Request,
        ino: INodeNo,
        reply: ReplyEmpty,
        work: impl FnOnce() -> fs::Result<()>,
    ) {
        self.handle(request, || match work() {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(self.failed(ino, &error)),
        });
    }

    /// Gives the kernel an inode, which stays until the kernel forgets it.
    pub fn hand_over(&self, parent: INodeNo, reply: ReplyEntry, found: fs::Result<Inode>) {
        match found {
            Ok(inode) => {
                self.fs.hold(inode.ino);
                reply.entry(&LIFETIME, &convert::attributes(&inode), GENERATION);
            }
            Err(error) => reply.error(self.failed(parent, &error)),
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

    pub fn note_access(&self, ino: Ino) {
        if self.notes_access {
            // The read itself has succeeded.
            let _ = self.fs.note_access(ino);
        }
    }

    /// Offers entries to `add` until it says that the reply is full.
    pub fn list(&self, ino: Ino, offset: u64, mut add: impl FnMut(&Entry, u64) -> bool) -> fs::Result<()> {
        let mut cursor = Cursor(offset);
        loop {
            let entries = self.fs.list(ino, cursor, 128)?;
            let Some(&(_, last)) = entries.last() else { break };
            if entries.iter().any(|(entry, after)| add(entry, after.0)) {
                break;
            }
            cursor = last;
        }
        self.note_access(ino);
        Ok(())
    }

    /// Makes the kernel drop its copy of a directory's listing.
    pub fn uncache_listing(&self, directory: Ino) {
        // It waits for readers of those pages, and fails only if the kernel has nothing cached.
        workers::step_aside();
        let _ = self.notifier.get().map(|notifier| notifier.inval_inode(INodeNo(directory.0), 0, 0));
    }

    /// The kernel does not notice that the `..` of a moved directory has changed.
    pub fn move_name(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: fs::Rename) -> fs::Result<()> {
        self.fs.rename(from, to, how)?;
        if from.0 != to.0 {
            let moved = [from, to].into_iter().filter_map(|(parent, name)| self.fs.lookup(parent, name).ok());
            moved.filter(Inode::is_directory).for_each(|directory| self.uncache_listing(directory.ino));
        }
        Ok(())
    }

    pub fn change(&self, request: &Request, ino: Ino, mut update: Update) -> fs::Result<Inode> {
        let is_empty = update == Update::default();
        if is_empty || update.dropped_privileges != 0 {
            let inode = self.fs.inode(ino)?;
            let drops = !is_empty || privileges::looks_like_writer(request, &inode);
            update.dropped_privileges = if drops { privileges::of(&inode) } else { 0 };
            if drops && !inode.is_directory() && privileges::loses_setgid(request, &inode) {
                update.permissions.get_or_insert(inode.permissions & 0o1777);
            }
        }
        self.fs.update(ino, &update)
    }

    /// Clears setuid and setgid before a write, and makes the kernel look at the mode again.
    pub fn drop_privileges(&self, ino: Ino) -> fs::Result<()> {
        let dropped_privileges = privileges::of(&self.fs.inode(ino)?);
        if dropped_privileges != 0 {
            self.fs.update(ino, &Update { dropped_privileges, ..Update::default() })?;
            // It fails only if the kernel has nothing cached.
            let _ = self.notifier.get().map(|notifier| notifier.inval_inode(INodeNo(ino.0), -1, 0));
        }
        Ok(())
    }

    pub fn set_attribute(
        &self,
        request: &Request,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        flags: i32,
    ) -> fs::Result<()> {
        if name == acl::ACCESS {
            let inode = self.fs.inode(ino)?;
            if privileges::loses_setgid(request, &inode) {
                self.fs.update(
                    ino,
                    &Update { permissions: Some(inode.permissions & !0o2000), ..Update::default() },
                )?;
            }
        }
        let mode = match flags {
            libc::XATTR_CREATE => SetMode::Create,
            libc::XATTR_REPLACE => SetMode::Replace,
            _ => SetMode::Either,
        };
        self.fs.set_attribute(ino, name, value, mode)
    }

    pub fn attribute_names(&self, request: &Request, ino: Ino) -> fs::Result<Vec<u8>> {
        let names = self.fs.attributes(ino)?.into_keys();
        let visible = names.filter(|name| privileges::is_root(request) || !name.starts_with(b"trusted."));
        Ok(visible.flat_map(|name| name.into_iter().chain([0])).collect())
    }

    pub fn allocate(&self, ino: Ino, offset: u64, length: u64, mode: i32) -> fs::Result<()> {
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => self.fs.reserve(ino, offset, length, keep_size),
            libc::FALLOC_FL_PUNCH_HOLE => self.fs.punch(ino, offset, length),
            libc::FALLOC_FL_ZERO_RANGE => {
                // Running out of space is found before anything is zeroed.
                self.fs.reserve(ino, offset, length, true)?;
                self.fs.punch(ino, offset, length)?;
                self.fs.reserve(ino, offset, length, keep_size)
            }
            _ => Err(Error::NotSupported),
        }
    }

    /// Serves `fstrim`, whose argument is a start, a length and the shortest run, in bytes.
    pub fn trim(&self, request: &Request, argument: &[u8]) -> fs::Result<Vec<u8>> {
        let (&[start, length, shortest], []) = argument.as_chunks() else { return Err(Error::Invalid) };
        if !privileges::is_root(request) && request.uid() != Some(rustix::process::getuid().as_raw()) {
            return Err(Error::NotPermitted);
        }
        let [start, length, shortest] = [start, length, shortest].map(u64::from_ne_bytes);
        let area = self.fs.store().area();
        let within = crate::address::Span::covering(start.saturating_add(area.start.offset()), length);
        let trimmed =
            self.fs.store().trim(within, shortest / BLOCK_BYTES, |_| true).map_err(|error| match error {
                Error::Volume(crate::volume::Error::Io(io))
                    if io.kind() == std::io::ErrorKind::Unsupported =>
                {
                    Error::NotSupported
                }
                other => other,
            })?;
        Ok([start, trimmed, shortest].into_iter().flat_map(u64::to_ne_bytes).collect())
    }
}

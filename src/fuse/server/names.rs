//! Finding, listing, making and moving names.

use super::{LIFETIME, Serving};
use crate::fs::directory::FIRST_POSITION;
use crate::fs::habit::Asked;
use crate::fs::{self, Cursor, Entry, Error, Ino, Inode, Rename};
use crate::fuse::convert;
use fuser::{Generation, INodeNo, Owner, RenameFlags, ReplyDirectoryPlus, ReplyEntry, Request};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

impl Serving<'_> {
    pub fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let directory = Ino(parent.0);
        if name == "." || name == ".." {
            return match self.find_by_handle(directory, name == "..") {
                Ok(inode) => self.send_entry(reply, &inode),
                Err(error) => reply.error(self.failed(parent, &error)),
            };
        }
        let found = self.fs.lookup(directory, name.as_bytes());
        let asked =
            Asked::Lookup { directory, name: name.as_bytes(), found: found.as_ref().ok().map(|it| it.ino) };
        self.saw(request, asked);
        match found {
            Err(Error::NotFound) => reply.entry(&LIFETIME, &convert::absent(), Generation(0)),
            Err(error) => reply.error(self.failed_at(parent, Some(name), &error)),
            found => self.hand_over(parent, reply, found),
        }
    }

    /// Holds the inode that a file handle names, or its parent. Nothing keeps it from being deleted
    /// meanwhile, so it is held before it is looked at.
    fn find_by_handle(&self, ino: Ino, wants_parent: bool) -> fs::Result<Inode> {
        let ino = if wants_parent { self.fs.inode(ino)?.parent } else { ino };
        self.fs.hold(ino);
        let found = self
            .fs
            .inode(ino)
            .and_then(|inode| if inode.links == 0 { Err(Error::NotFound) } else { Ok(inode) });
        found.inspect_err(|_| self.fs.release(ino, 1))
    }

    /// Gives the kernel an inode, which stays until the kernel forgets it.
    pub fn hand_over(&self, parent: INodeNo, reply: ReplyEntry, found: fs::Result<Inode>) {
        match found {
            Ok(inode) => {
                self.fs.hold(inode.ino);
                self.send_entry(reply, &inode);
            }
            Err(error) => reply.error(self.failed(parent, &error)),
        }
    }

    fn send_entry(&self, reply: ReplyEntry, inode: &Inode) {
        reply.entry_with_ttls(
            &self.lifetime(inode),
            &LIFETIME,
            &convert::attributes(inode),
            convert::generation(inode),
        );
    }

    /// Makes a change of names durable under the `dirsync` and `sync` options.
    pub fn named<T>(&self, changed: fs::Result<T>) -> fs::Result<T> {
        match changed {
            Ok(value) if self.flags.synchronous_directories => self.fs.sync().map(|()| value),
            other => self.settled(other),
        }
    }

    pub fn move_name(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        flags: RenameFlags,
        whiteout: Option<Owner>,
    ) -> fs::Result<()> {
        let how = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return Err(Error::Invalid),
        };
        match whiteout {
            Some(owner) => self.fs.rename_leaving_whiteout(from, to, how, (owner.uid, owner.gid))?,
            None => self.fs.rename(from, to, how)?,
        }
        if from.0 != to.0 {
            // The kernel does not notice that the `..` of a moved directory has changed.
            let moved = [from, to].into_iter().filter_map(|(parent, name)| self.fs.lookup(parent, name).ok());
            moved.filter(Inode::is_directory).for_each(|directory| self.uncache_pages(directory.ino, 0, 0));
        }
        self.named(Ok(()))
    }

    pub fn send_listing(&self, directory: Ino, offset: u64, mut reply: ReplyDirectoryPlus) {
        let mut added = Vec::new();
        let listed = self.list(directory, offset, |entry, after| {
            let is_dot = entry.position < FIRST_POSITION;
            let (attributes, lifetime, generation) = match (!is_dot).then(|| self.fs.inode(entry.ino)) {
                Some(Ok(inode)) => {
                    (convert::attributes(&inode), self.lifetime(&inode), convert::generation(&inode))
                }
                _ => (convert::bare(entry), LIFETIME, Generation(0)),
            };
            let name = OsStr::from_bytes(&entry.name);
            let is_full = reply.add(INodeNo(entry.ino.0), after, name, &lifetime, &attributes, generation);
            if !is_full && !is_dot {
                self.fs.hold(entry.ino);
            }
            added.extend((!is_full).then_some((after, name.len())));
            is_full
        });
        if self.listings.note(directory, offset, &added) {
            self.uncache_pages(directory, 0, 0);
        }
        match listed {
            Err(error) if added.is_empty() => reply.error(self.failed(INodeNo(directory.0), &error)),
            _ => reply.ok(),
        }
    }

    /// Offers entries to `add` until it says that the reply is full.
    fn list(&self, ino: Ino, offset: u64, mut add: impl FnMut(&Entry, u64) -> bool) -> fs::Result<()> {
        let mut cursor = Cursor(offset);
        loop {
            let entries = self.fs.list(ino, cursor, 128)?;
            let Some(&(_, last)) = entries.last() else { break };
            if entries.iter().any(|(entry, after)| add(entry, after.0)) {
                break;
            }
            cursor = last;
        }
        if self.flags.directory_atime {
            self.note_access(ino);
        }
        Ok(())
    }
}

//! The kernel's requests, one call each.
//!
//! Files and directories are never opened here, which saves two round trips for each. Locks and
//! `copy_file_range` are left to the kernel. Writes are not cached in the kernel, so each call
//! learns at once whether there was room.

use super::server::{GENERATION, LIFETIME, Server};
use super::{convert, workers};
use crate::address::BLOCK_BYTES;
use crate::device::Buffer;
use crate::fs::directory::{FIRST_POSITION, LONGEST_NAME};
use crate::fs::habit::Demand;
use crate::fs::{Error, FileKind, Ino, New, Rename, Seek, Time, Update};
use crate::volume::Held;
use fuser::*;
use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

const LARGEST_REQUEST_BYTES: u32 = 1 << 20;
/// Copying and checksumming this much takes longer than calling in another thread.
const LONG_REQUEST_BYTES: usize = 256 << 10;
/// The kernel reads ahead in requests of this size, while its program goes on.
const READ_AHEAD_BYTES: u32 = 128 << 10;
/// About what an empty file takes, in both copies of the metadata.
const BYTES_PER_INODE: u64 = 512;

thread_local! {
    static BUFFER: RefCell<Buffer> = RefCell::default();
}

fn ino(number: INodeNo) -> Ino {
    Ino(number.0)
}

fn new(kind: FileKind, mode: u32, umask: u32, owner: Owner) -> New<'static> {
    New { umask: umask as u16, uid: owner.uid, gid: owner.gid, ..New::of(kind, mode as u16) }
}

impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_NO_OPEN_SUPPORT
            | InitFlags::FUSE_NO_OPENDIR_SUPPORT
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_HAS_IOCTL_DIR;
        let needed = InitFlags::FUSE_NO_OPEN_SUPPORT | InitFlags::FUSE_NO_OPENDIR_SUPPORT;
        let too_old =
            || std::io::Error::other("this kernel's FUSE is too old; annealfs needs Linux 5.1 or later");
        config.add_capabilities(wanted & config.capabilities() | needed).map_err(|_| too_old())?;
        config.set_max_write(LARGEST_REQUEST_BYTES).map_err(|_| too_old())?;
        config.set_max_background(128).map_err(|_| too_old()).map(drop)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.handle(request, || {
            let (directory, found) = (ino(parent), self.fs.lookup(ino(parent), name.as_bytes()));
            let demand = Demand::Lookup {
                directory,
                name: name.as_bytes(),
                found: found.as_ref().ok().map(|it| it.ino),
            };
            self.observer.saw(request.pid(), demand);
            match found {
                Err(Error::NotFound) => reply.entry(&LIFETIME, &convert::absent(), GENERATION),
                Err(error) => reply.error(self.failed_at(parent, Some(name), &error)),
                found => self.hand_over(parent, reply, found),
            }
        });
    }

    fn forget(&self, request: &Request, number: INodeNo, count: u64) {
        self.handle_forget(request, || self.fs.release(ino(number), count));
    }

    fn getattr(&self, request: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.handle(request, || match self.fs.inode(ino(number)) {
            Ok(inode) => reply.attr(&LIFETIME, &convert::attributes(&inode)),
            Err(error) => reply.error(self.failed(number, &error)),
        });
    }

    #[rustfmt::skip]
    fn setattr(
        &self, request: &Request, number: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size: Option<u64>, accessed: Option<TimeOrNow>, modified: Option<TimeOrNow>, _: Option<SystemTime>,
        _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, drop_privileges: bool, reply: ReplyAttr,
    ) {
        let time = |time| match time {
            TimeOrNow::SpecificTime(time) => Time::from(time),
            TimeOrNow::Now => self.fs.now(),
        };
        let (permissions, accessed, modified) = (mode.map(|mode| mode as u16), accessed.map(time), modified.map(time));
        let update = Update { permissions, uid, gid, size, accessed, modified, dropped_privileges: if drop_privileges { 0o6000 } else { 0 }, ..Update::default() };
        self.handle(request, || match self.change(request, ino(number), update) {
            Ok(inode) => reply.attr(&LIFETIME, &convert::attributes(&inode)),
            Err(error) => reply.error(self.failed(number, &error)),
        });
    }

    fn readlink(&self, request: &Request, number: INodeNo, reply: ReplyData) {
        self.handle(request, || match self.fs.read_link(ino(number)) {
            Ok(target) => {
                self.note_access(ino(number));
                self.observer.saw(request.pid(), Demand::Link(ino(number)));
                reply.data(&target);
            }
            Err(error) => reply.error(self.failed(number, &error)),
        });
    }

    #[rustfmt::skip]
    fn mknod(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = New { device, ..new(FileKind::of_mode(mode).unwrap_or(FileKind::File), mode, umask, owner) };
        self.handle(request, || self.hand_over(parent, reply, self.fs.create(ino(parent), name.as_bytes(), &new)));
    }

    #[rustfmt::skip]
    fn mkdir(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner, reply: ReplyEntry,
    ) {
        let new = new(FileKind::Directory, mode, umask, owner);
        self.handle(request, || self.hand_over(parent, reply, self.fs.create(ino(parent), name.as_bytes(), &new)));
    }

    #[rustfmt::skip]
    fn symlink(&self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let new = New { target: target.as_os_str().as_bytes(), ..new(FileKind::Symlink, 0o777, 0, owner) };
        self.handle(request, || self.hand_over(parent, reply, self.fs.create(ino(parent), name.as_bytes(), &new)));
    }

    #[rustfmt::skip]
    fn tmpfile(
        &self, request: &Request, parent: INodeNo, mode: u32, umask: u32, _: i32, _: bool, owner: Owner, reply: ReplyCreate,
    ) {
        self.handle(request, || match self.fs.create_unnamed(ino(parent), &new(FileKind::File, mode, umask, owner)) {
            Ok(inode) => {
                // The kernel takes one link off itself.
                let attributes = FileAttr { nlink: 1, ..convert::attributes(&inode) };
                reply.created(&LIFETIME, &attributes, GENERATION, FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
            }
            Err(error) => reply.error(self.failed(parent, &error)),
        });
    }

    fn link(&self, request: &Request, number: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.handle(request, || {
            self.hand_over(parent, reply, self.fs.link(ino(number), ino(parent), name.as_bytes()))
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.done(request, parent, reply, || self.fs.unlink(ino(parent), name.as_bytes()));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.done(request, parent, reply, || self.fs.remove_directory(ino(parent), name.as_bytes()));
    }

    #[rustfmt::skip]
    fn rename(
        &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let how = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = ((ino(parent), name.as_bytes()), (ino(new_parent), new_name.as_bytes()));
        self.done(request, parent, reply, || self.move_name(from, to, how));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    #[rustfmt::skip]
    fn read(
        &self, request: &Request, number: INodeNo, _: FileHandle, offset: u64, size: u32, flags: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let read = |buffer: &mut Buffer| match self.fs.read_or_lend(ino(number), offset, size as usize, buffer) { Ok((bytes, lent)) => {
                let demand = Demand::Read { file: ino(number), bytes: offset..offset + bytes.len() as u64 };
                self.observer.saw(request.pid(), demand);
                if flags.0 & libc::O_NOATIME == 0 {
                    self.note_access(ino(number));
                }
                reply.data(&lent.as_ref().and_then(Held::wait).unwrap_or(buffer)[bytes]);
            }
            Err(error) => reply.error(self.failed(number, &error)),
        };
        self.handle(request, || {
            if size >= READ_AHEAD_BYTES {
                workers::share_cores();
            }
            BUFFER.with_borrow_mut(read);
        });
    }

    #[rustfmt::skip]
    fn write(
        &self, request: &Request, number: INodeNo, _: FileHandle, offset: u64, data: &[u8], flags: WriteFlags,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        self.handle(request, || {
            if data.len() >= LONG_REQUEST_BYTES {
                workers::step_aside();
            }
            let is_unprivileged = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
            let dropped = if is_unprivileged { self.drop_privileges(ino(number)) } else { Ok(()) };
            match dropped.and_then(|()| self.fs.write(ino(number), offset, data)) {
                // The kernel takes a short write of its own dirty pages for a whole one.
                Ok(written) if written < data.len() && flags.contains(WriteFlags::FUSE_WRITE_CACHE) => {
                    reply.error(self.failed(number, &Error::NoSpace));
                }
                Ok(written) => reply.written(written as u32),
                Err(error) => reply.error(self.failed(number, &error)),
            }
        });
    }

    fn fsync(&self, request: &Request, number: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.done(request, number, reply, || self.fs.sync());
    }

    fn fsyncdir(&self, request: &Request, number: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.done(request, number, reply, || self.fs.sync());
    }

    fn syncfs(&self, request: &Request, number: INodeNo, reply: ReplyEmpty) {
        self.done(request, number, reply, || self.fs.sync());
    }

    /// Offered only with attributes, which lie beside the entries anyway.
    #[rustfmt::skip]
    fn readdirplus(&self, request: &Request, number: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectoryPlus) {
        self.handle(request, || {
            self.observer.saw(request.pid(), Demand::Listing(ino(number)));
            let mut added = Vec::new();
            let listed = self.list(ino(number), offset, |entry, after| {
                let is_dot = entry.position < FIRST_POSITION;
                let inode = if is_dot { None } else { self.fs.inode(entry.ino).ok() };
                let attributes = inode.as_ref().map_or_else(|| convert::bare(entry), convert::attributes);
                let name = OsStr::from_bytes(&entry.name);
                let is_full = reply.add(INodeNo(entry.ino.0), after, name, &LIFETIME, &attributes, GENERATION);
                if !is_full && !is_dot {
                    self.fs.hold(entry.ino);
                }
                added.extend((!is_full).then_some((after, name.len())));
                is_full
            });
            if self.listings.note(ino(number), offset, &added) {
                self.uncache_listing(ino(number));
            }
            match listed {
                Err(error) if added.is_empty() => reply.error(self.failed(number, &error)),
                _ => reply.ok(),
            }
        });
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.handle(request, || {
            // umount(8) asks this first.
            self.observer.let_go();
            let usage = self.fs.usage();
            let (room, size) = (usage.available_blocks * (BLOCK_BYTES / BYTES_PER_INODE), BLOCK_BYTES as u32);
            let inodes = usage.inodes.saturating_add(room);
            reply.statfs(
                usage.blocks,
                usage.free_blocks,
                usage.available_blocks,
                inodes,
                room,
                size,
                LONGEST_NAME as u32,
                size,
            );
        });
    }

    #[rustfmt::skip]
    fn setxattr(
        &self, request: &Request, number: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty,
    ) {
        self.done(request, number, reply, || self.set_attribute(request, ino(number), name.as_bytes(), value, flags));
    }

    fn getxattr(&self, request: &Request, number: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.handle(request, || {
            self.sized(number, room, reply, self.fs.attribute(ino(number), name.as_bytes()))
        });
    }

    fn listxattr(&self, request: &Request, number: INodeNo, room: u32, reply: ReplyXattr) {
        self.handle(request, || self.sized(number, room, reply, self.attribute_names(request, ino(number))));
    }

    fn removexattr(&self, request: &Request, number: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.done(request, number, reply, || self.fs.remove_attribute(ino(number), name.as_bytes()));
    }

    #[rustfmt::skip]
    fn fallocate(
        &self, request: &Request, number: INodeNo, _: FileHandle, offset: u64, length: u64, mode: i32, reply: ReplyEmpty,
    ) {
        self.done(request, number, reply, || self.allocate(ino(number), offset, length, mode));
    }

    fn lseek(
        &self,
        request: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let wanted = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        self.handle(request, || match self.fs.seek(ino(number), offset as u64, wanted) {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(self.failed(number, &error)),
        });
    }

    #[rustfmt::skip]
    fn ioctl(
        &self, request: &Request, number: INodeNo, _: FileHandle, _: IoctlFlags, command: u32, argument: &[u8], _: u32,
        reply: ReplyIoctl,
    ) {
        self.handle(request, || match (command == super::FITRIM).then(|| self.trim(request, argument)) {
            Some(Ok(answer)) => reply.ioctl(0, &answer),
            Some(Err(error)) => reply.error(self.failed(number, &error)),
            None => reply.error(Errno::ENOTTY),
        });
    }
}

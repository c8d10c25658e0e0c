//! The kernel's requests, one call each.
//!
//! Files and directories are never opened here, which saves two round trips for each. Locks and
//! `copy_file_range` are left to the kernel. Writes are not cached in the kernel, so each call
//! learns at once whether there was room.

use super::mount::Mount;
use super::server::{LIFETIME, Serving};
use super::{control, convert};
use crate::address::BLOCK_BYTES;
use crate::fs::directory::LONGEST_NAME;
use crate::fs::habit::Asked;
use crate::fs::{FileKind, Ino, New, Seek, Time, Update};
use fuser::*;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

const LARGEST_REQUEST_BYTES: u32 = 1 << 20;
/// About what an empty file takes, in both copies of the metadata.
const BYTES_PER_INODE: u64 = 512;

pub(super) struct Operations(pub Arc<Mount>);

fn ino(number: INodeNo) -> Ino {
    Ino(number.0)
}

fn new(kind: FileKind, mode: u32, umask: u32, owner: Owner) -> New<'static> {
    New { umask: umask as u16, uid: owner.uid, gid: owner.gid, ..New::of(kind, mode as u16) }
}

impl Operations {
    fn make(&self, request: &Request, parent: INodeNo, name: &OsStr, new: &New, reply: ReplyEntry) {
        self.0.change(request, &[(parent, Some(name))], |it| {
            it.hand_over(parent, reply, it.named(it.fs.create(ino(parent), name.as_bytes(), new)))
        });
    }
}

#[rustfmt::skip]
impl Filesystem for Operations {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_ALLOW_IDMAP
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_HAS_IOCTL_DIR;
        let needed = InitFlags::FUSE_NO_OPEN_SUPPORT | InitFlags::FUSE_NO_OPENDIR_SUPPORT;
        let too_old = || std::io::Error::other("this kernel's FUSE is too old; annealfs needs Linux 5.13 or later");
        // This came with the kernel's checking who may change a file's flags.
        config.capabilities().contains(InitFlags::FUSE_SETXATTR_EXT).then_some(()).ok_or_else(too_old)?;
        config.add_capabilities(wanted & config.capabilities() | needed).map_err(|_| too_old())?;
        config.set_max_write(LARGEST_REQUEST_BYTES).map_err(|_| too_old())?;
        config.set_max_background(128).map_err(|_| too_old()).map(drop)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.0.handle(request, |it| it.lookup(request, parent, name, reply));
    }

    fn forget(&self, request: &Request, number: INodeNo, count: u64) {
        self.0.handle_part(request, |it| it.fs.release(ino(number), count));
    }

    fn getattr(&self, request: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.0.handle(request, |it| match it.inspect(request, ino(number)) {
            Ok((inode, lifetime)) => reply.attr(&lifetime, &convert::attributes(&inode)),
            Err(error) => reply.error(it.failed(number, &error)),
        });
    }

    fn statx(&self, request: &Request, number: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        self.0.handle(request, |it| match it.inspect(request, ino(number)) {
            Ok((inode, lifetime)) => {
                it.saw(request, Asked::Birth(inode.ino));
                let btime = inode.is_birth_known.then(|| inode.born.into());
                reply.statx(&lifetime, &StatxAttr { btime, ..convert::attributes(&inode).into() });
            }
            Err(error) => reply.error(it.failed(number, &error)),
        });
    }

    fn setattr(
        &self, request: &Request, number: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size: Option<u64>, accessed: Option<TimeOrNow>, modified: Option<TimeOrNow>, _: Option<SystemTime>,
        _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, is_unprivileged: bool, reply: ReplyAttr,
    ) {
        self.0.change(request, &[(number, None)], |it| {
            let is_touch = matches!((accessed, modified), (Some(TimeOrNow::Now), Some(TimeOrNow::Now)));
            let now = it.fs.now();
            let time = |time| if let TimeOrNow::SpecificTime(time) = time { Time::from(time) } else { now };
            let (permissions, accessed, modified) = (mode.map(|it| it as u16), accessed.map(time), modified.map(time));
            let update = Update { permissions, uid, gid, size, accessed, modified, is_touch, ..Update::default() };
            match it.change(request, ino(number), update, is_unprivileged) {
                Ok(inode) => reply.attr(&it.lifetime(&inode), &convert::attributes(&inode)),
                Err(error) => reply.error(it.failed(number, &error)),
            }
        });
    }

    fn readlink(&self, request: &Request, number: INodeNo, reply: ReplyData) {
        self.0.handle(request, |it| match it.fs.read_link(ino(number)) {
            Ok(target) => {
                it.note_access(ino(number));
                it.saw(request, Asked::Link(ino(number)));
                reply.data(&target);
            }
            Err(error) => reply.error(it.failed(number, &error)),
        });
    }

    fn mknod(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = New { device, ..new(FileKind::of_mode(mode).unwrap_or(FileKind::File), mode, umask, owner) };
        self.make(request, parent, name, &new, reply);
    }

    fn mkdir(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner, reply: ReplyEntry,
    ) {
        self.make(request, parent, name, &new(FileKind::Directory, mode, umask, owner), reply);
    }

    fn symlink(&self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let new = New { target: target.as_os_str().as_bytes(), ..new(FileKind::Symlink, 0o777, 0, owner) };
        self.make(request, parent, name, &new, reply);
    }

    fn tmpfile(
        &self, request: &Request, parent: INodeNo, mode: u32, umask: u32, _: i32, _: bool, owner: Owner, reply: ReplyCreate,
    ) {
        self.0.change(request, &[], |it| match it.fs.create_unnamed(ino(parent), &new(FileKind::File, mode, umask, owner)) {
            Ok(inode) => {
                let (attributes, generation) = (convert::attributes(&inode), convert::generation(&inode));
                reply.created(&LIFETIME, &attributes, generation, FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
            }
            Err(error) => reply.error(it.failed(parent, &error)),
        });
    }

    fn link(&self, request: &Request, number: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.0.change(request, &[(parent, Some(name)), (number, None)], |it| {
            it.hand_over(parent, reply, it.named(it.fs.link(ino(number), ino(parent), name.as_bytes())));
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.0.change(request, &[(parent, Some(name))], |it| {
            it.done(parent, reply, it.named(it.fs.unlink(ino(parent), name.as_bytes())));
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.0.change(request, &[(parent, Some(name))], |it| {
            it.done(parent, reply, it.named(it.fs.remove_directory(ino(parent), name.as_bytes())));
        });
    }

    fn rename(
        &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, whiteout: Option<Owner>, reply: ReplyEmpty,
    ) {
        let (from, to) = ((ino(parent), name.as_bytes()), (ino(new_parent), new_name.as_bytes()));
        let touched = [(parent, Some(name)), (new_parent, Some(new_name))];
        self.0.change(request, &touched, |it| it.done(parent, reply, it.move_name(from, to, flags, whiteout)));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    // fuser's own answers to these two would pass for its answer to DESTROY.
    fn release(
        &self, request: &Request, _: INodeNo, _: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool, reply: ReplyEmpty,
    ) {
        self.0.handle(request, |_| reply.ok());
    }

    fn releasedir(&self, request: &Request, _: INodeNo, _: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.0.handle(request, |_| reply.ok());
    }

    fn read(
        &self, request: &Request, number: INodeNo, _: FileHandle, offset: u64, size: u32, flags: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        self.0.handle(request, |it| it.read(request, ino(number), offset, size, flags, reply));
    }

    fn write(
        &self, request: &Request, number: INodeNo, _: FileHandle, offset: u64, data: &[u8], flags: WriteFlags,
        opened: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        self.0.change(request, &[(number, None)], |it| it.write(request, ino(number), offset, data, (flags, opened), reply));
    }

    fn fsync(&self, request: &Request, number: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.0.handle(request, |it| it.done(number, reply, it.fs.sync()));
    }

    fn fsyncdir(&self, request: &Request, number: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.0.handle(request, |it| it.done(number, reply, it.fs.sync()));
    }

    fn syncfs(&self, request: &Request, number: INodeNo, reply: ReplyEmpty) {
        self.0.synchronize(request, |it| it.done(number, reply, it.fs.sync()));
    }

    /// Offered only with attributes, which lie beside the entries anyway.
    fn readdirplus(&self, request: &Request, number: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        self.0.handle(request, |it| {
            it.saw(request, Asked::Listing(ino(number)));
            it.send_listing(ino(number), offset, reply);
        });
    }

    fn statfs(&self, request: &Request, number: INodeNo, reply: ReplyStatfs) {
        self.0.handle(request, |it| {
            if ino(number) == Ino::ROOT {
                it.observer.walks.recall();
            }
            let usage = it.fs.usage();
            // It is only an estimate, and a count beyond 32 bits would fail an old program's call.
            let most = u64::from(u32::MAX).checked_sub(usage.inodes).unwrap_or(u64::MAX);
            let (room, size) = (most.min(usage.available_blocks * (BLOCK_BYTES / BYTES_PER_INODE)), BLOCK_BYTES as u32);
            let (inodes, longest) = (usage.inodes.saturating_add(room), LONGEST_NAME as u32);
            reply.statfs(usage.blocks, usage.free_blocks, usage.available_blocks, inodes, room, size, longest, size);
        });
    }

    fn setxattr(
        &self, request: &Request, number: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty,
    ) {
        self.0.change(request, &[], |it| {
            it.done(number, reply, it.set_attribute(request, ino(number), name.as_bytes(), value, flags));
        });
    }

    fn getxattr(&self, request: &Request, number: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.0.handle(request, |it| it.sized(number, room, reply, it.fs.attribute(ino(number), name.as_bytes())));
    }

    fn listxattr(&self, request: &Request, number: INodeNo, room: u32, reply: ReplyXattr) {
        self.0.handle(request, |it| it.sized(number, room, reply, it.attribute_names(request, ino(number))));
    }

    fn removexattr(&self, request: &Request, number: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.0.change(request, &[], |it| it.done(number, reply, it.remove_attribute(request, ino(number), name.as_bytes())));
    }

    fn fallocate(
        &self, request: &Request, number: INodeNo, _: FileHandle, offset: u64, length: u64, mode: i32, reply: ReplyEmpty,
    ) {
        self.0.change(request, &[], |it| it.done(number, reply, it.allocate(request, ino(number), offset, length, mode)));
    }

    fn lseek(&self, request: &Request, number: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let wanted = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        self.0.handle(request, |it| match it.seek(ino(number), offset as u64, wanted) {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(it.failed(number, &error)),
        });
    }

    fn ioctl(
        &self, request: &Request, number: INodeNo, _: FileHandle, _: IoctlFlags, command: u32, argument: &[u8], _: u32,
        reply: ReplyIoctl,
    ) {
        if command == control::TAKE_SOCKET {
            return self.0.run(request, || match control::take_socket(request.pid(), argument) {
                Ok((stream, answer)) => {
                    let daemon = self.0.daemon.get().cloned();
                    self.0.workers.start(move || daemon.map_or((), |daemon| daemon.accept(stream)));
                    reply.ioctl(0, &answer);
                }
                Err(error) => reply.error(error.into()),
            });
        }
        let work = |it: &Serving| match it.ioctl(request, ino(number), command, argument) {
            Some(Ok(answer)) => reply.ioctl(0, &answer),
            Some(Err(error)) => reply.error(it.failed(number, &error)),
            None => reply.error(Errno::ENOTTY),
        };
        if Serving::is_change(command) { self.0.change(request, &[], work) } else { self.0.handle(request, work) }
    }
}

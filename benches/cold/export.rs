//! The emulated drive as a block device: a loop device over a FUSE filesystem of one file.

use crate::drive::{self, Command};
use crate::process::run;
use crate::support::image::Scratch;
use annealfs::drive::Profile;
use anyhow::Result;
use crossbeam_channel::Sender;
use fuser::*;
use std::ffi::OsStr;
use std::fs::File;
use std::path::PathBuf;
use std::process;
use std::time::{Duration, Instant, UNIX_EPOCH};

const DRIVE: INodeNo = INodeNo(2);
const LIFETIME: Duration = Duration::from_secs(86_400);

pub struct Export {
    pub device: PathBuf,
    /// What the drive holds, behind its back.
    pub medium: File,
    commands: Sender<(Instant, Command)>,
    _session: BackgroundSession,
    _directory: Scratch,
}

impl Export {
    pub fn new(profile: Profile) -> Result<Self> {
        let (medium, directory, size) =
            (tempfile::tempfile()?, Scratch::default(), profile.capacity_bytes() >> 20 << 20);
        medium.set_len(size)?;
        let commands = drive::start(profile, medium.try_clone()?);
        let session =
            spawn_mount(OneFile { size, commands: commands.clone() }, &*directory, &Config::default())?;
        // Direct I/O keeps many requests in flight, and keeps the drive out of the page cache.
        let attach = ["--find", "--show", "--direct-io=on", "--sector-size=4096"];
        let device =
            run(process::Command::new("losetup").args(attach).arg(directory.join("drive")))?.trim().into();
        Ok(Self { device, medium, commands, _session: session, _directory: directory })
    }

    pub fn power_on(&self, is_timed: bool) {
        let _ = self.commands.send((Instant::now(), Command::PowerOn { is_timed }));
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        let _ = process::Command::new("losetup").arg("--detach").arg(&self.device).status();
    }
}

struct OneFile {
    size: u64,
    commands: Sender<(Instant, Command)>,
}

impl OneFile {
    #[rustfmt::skip]
    fn attributes(&self, ino: INodeNo) -> FileAttr {
        FileAttr {
            ino, size: self.size, blocks: 0, perm: 0o700, nlink: 1, uid: 0, gid: 0, rdev: 0, flags: 0, blksize: 4096,
            kind: if ino == DRIVE { FileType::RegularFile } else { FileType::Directory },
            atime: UNIX_EPOCH, mtime: UNIX_EPOCH, ctime: UNIX_EPOCH, crtime: UNIX_EPOCH,
        }
    }

    /// A command that is dropped answers with an error.
    fn send(&self, command: Command) {
        let _ = self.commands.send((Instant::now(), command));
    }
}

impl Filesystem for OneFile {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let refused = || std::io::Error::other("this kernel's FUSE cannot keep a drive's queue full");
        config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).map_err(|_| refused())?;
        config.set_max_background(256).map(drop).map_err(|_| refused())
    }

    fn lookup(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.entry(&LIFETIME, &self.attributes(DRIVE), Generation(0));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&LIFETIME, &self.attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES);
    }

    #[rustfmt::skip]
    fn read(
        &self, _: &Request, _: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags, _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.send(Command::Read { offset, size, reply });
    }

    #[rustfmt::skip]
    fn write(
        &self, _: &Request, _: INodeNo, _: FileHandle, offset: u64, data: &[u8], _: WriteFlags, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        self.send(Command::Write { offset, data: data.into(), reply });
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.send(Command::Flush(reply));
    }
}

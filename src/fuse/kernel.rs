//! Mounting and unmounting: by system call where that is allowed, and through fusermount3 otherwise.

use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::process::{geteuid, getgid, getuid};
use std::ffi::{CString, OsString};
use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

const DEVICE: &str = "/dev/fuse";
pub(super) const TYPE: &str = "fuse.annealfs";

/// The options that the kernel applies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flags {
    pub read_only: bool,
    pub allow_other: bool,
    pub relatime: bool,
    pub devices: bool,
    pub setuid: bool,
    pub execute: bool,
    pub synchronous: bool,
}

impl Default for Flags {
    /// Root's mount is like a kernel filesystem's; an ordinary user's is private.
    fn default() -> Self {
        let root = geteuid().is_root();
        Self {
            read_only: false,
            allow_other: root,
            relatime: false,
            devices: root,
            setuid: root,
            execute: true,
            synchronous: false,
        }
    }
}

impl Flags {
    fn set(&self) -> impl Iterator<Item = (MountFlags, &'static str)> {
        let flags = [
            (self.read_only, MountFlags::RDONLY, "ro"),
            (!self.relatime, MountFlags::NOATIME, "noatime"),
            (!self.devices, MountFlags::NODEV, "nodev"),
            (!self.setuid, MountFlags::NOSUID, "nosuid"),
            (!self.execute, MountFlags::NOEXEC, "noexec"),
            (self.synchronous, MountFlags::SYNCHRONOUS, "sync"),
        ];
        flags.into_iter().filter(|flag| flag.0).map(|(_, flag, name)| (flag, name))
    }

    fn access(&self) -> &'static str {
        if self.allow_other { "default_permissions,allow_other" } else { "default_permissions" }
    }
}

fn open_device() -> io::Result<File> {
    File::options().read(true).write(true).open(DEVICE).map_err(|error| {
        let advice = match error.kind() {
            ErrorKind::PermissionDenied => "ask root to make it readable and writable for you",
            _ => "load the fuse module or, in a container, pass the device in",
        };
        io::Error::new(error.kind(), format!("cannot open the FUSE device {DEVICE}: {error}; {advice}"))
    })
}

/// Fails, saying what to do, if this user cannot use FUSE here.
pub fn check_available() -> io::Result<()> {
    open_device().map(drop)
}

/// Mounts, and returns the connection to the kernel.
pub(super) fn mount(source: &Path, directory: &Path, flags: &Flags) -> io::Result<OwnedFd> {
    let device = open_device()?;
    let (uid, gid) = (getuid().as_raw(), getgid().as_raw());
    let data =
        format!("fd={},rootmode=40000,user_id={uid},group_id={gid},{}", device.as_raw_fd(), flags.access());
    let bits = flags.set().map(|(flag, _)| flag).collect();
    match rustix::mount::mount(source, directory, TYPE, bits, CString::new(data)?.as_c_str()) {
        Ok(()) => Ok(device.into()),
        Err(Errno::PERM) => mount_through_helper(source, directory, flags),
        Err(error) => Err(error.into()),
    }
}

fn run_helper(command: &mut Command) -> io::Result<()> {
    let output = command.env("LC_ALL", "C").output().map_err(|error| {
        io::Error::new(error.kind(), format!("cannot run fusermount3: {error}; install the fuse3 package"))
    })?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    let kind = if complaint.contains("resource busy") { ErrorKind::ResourceBusy } else { ErrorKind::Other };
    if output.status.success() {
        Ok(())
    } else {
        Err(io::Error::new(kind, complaint.trim().replace('\n', "; ")))
    }
}

fn mount_through_helper(source: &Path, directory: &Path, flags: &Flags) -> io::Result<OwnedFd> {
    let names: String = flags.set().map(|(_, name)| format!("{name},")).collect();
    let mut options = format!("{names}{},subtype=annealfs,fsname=", flags.access()).into_bytes();
    for &byte in source.as_os_str().as_bytes() {
        options.extend(b",\\".contains(&byte).then_some(b'\\').into_iter().chain([byte]));
    }
    // The helper sends the open device back over the socket that it is given as its input.
    let (ours, theirs) = UnixStream::pair()?;
    let mut helper = Command::new("fusermount3");
    helper.arg("-o").arg(OsString::from_vec(options)).arg("--").arg(directory);
    run_helper(helper.env("_FUSE_COMMFD", "0").stdin(Stdio::from(OwnedFd::from(theirs))))?;
    drop(helper);
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut received = RecvAncillaryBuffer::new(&mut space);
    recvmsg(&ours, &mut [IoSliceMut::new(&mut [0])], &mut received, RecvFlags::CMSG_CLOEXEC)?;
    let device = received.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    device.ok_or_else(|| io::Error::other("fusermount3 did not hand over the FUSE device"))
}

/// Unmounts. A lazy unmount succeeds even while files are open.
pub fn unmount(directory: &Path, lazily: bool) -> io::Result<()> {
    let flags = if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(directory, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => run_helper(
            Command::new("fusermount3").arg(if lazily { "-uz" } else { "-u" }).arg("--").arg(directory),
        ),
        other => Ok(other?),
    }
}

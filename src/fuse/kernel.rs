//! Mounting and unmounting: by system call where that is allowed, and through fusermount3 otherwise.

use super::flags::Flags;
use super::mounts;
use crate::address::BLOCK_BYTES;
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use rustix::process::{getgid, getuid};
use std::ffi::{CString, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

const DEVICE: &str = "/dev/fuse";

/// A connection to the kernel that no mount has yet.
pub fn open_channel() -> io::Result<OwnedFd> {
    File::options().read(true).write(true).open(DEVICE).map(Into::into).map_err(|error| {
        let advice = match error.kind() {
            ErrorKind::PermissionDenied => "ask root to make it readable and writable for you",
            _ => "load the fuse module or, in a container, pass the device in",
        };
        io::Error::new(error.kind(), format!("cannot open the FUSE device {DEVICE}: {error}; {advice}"))
    })
}

/// Fails, saying what to do, if this user cannot use FUSE here.
pub fn check_available() -> io::Result<()> {
    open_channel().map(drop)
}

fn mount_as(kind: &str, channel: &OwnedFd, source: &Path, directory: &Path, flags: &Flags) -> io::Result<()> {
    let (fd, uid, gid) = (channel.as_raw_fd(), getuid().as_raw(), getgid().as_raw());
    let extra = if kind == mounts::DEVICE_TYPE { format!("blksize={BLOCK_BYTES},") } else { String::new() };
    let data = format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid},{extra}{}", flags.access());
    Ok(rustix::mount::mount(source, directory, kind, flags.bits(), CString::new(data)?.as_c_str())?)
}

/// Mounts, and returns the connection to the kernel: `channel`, or the one that fusermount3 has opened.
pub fn mount(channel: OwnedFd, source: &Path, directory: &Path, flags: &Flags) -> io::Result<OwnedFd> {
    match mount_as(mounts::TYPE, &channel, source, directory, flags).map(|()| channel) {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::PERM) => {
            mount_through_helper(source, directory, flags)
        }
        other => other,
    }
}

/// Like [`mount`], but the kernel claims the block device, passes `sync` on, and makes the last
/// unmount wait for the daemon. It takes root, and a kernel that lets a mounted device be written.
pub fn mount_device(channel: &OwnedFd, device: &Path, directory: &Path, flags: &Flags) -> io::Result<()> {
    mount_as(mounts::DEVICE_TYPE, channel, device, directory, flags)
}

/// With no connection, the kernel either shares the device's filesystem with another mount or refuses.
pub fn mount_again(device: &Path, directory: &Path, flags: &Flags) -> io::Result<()> {
    Ok(rustix::mount::mount(device.canonicalize()?, directory, mounts::DEVICE_TYPE, flags.bits(), None)?)
}

/// Gives a mount other flags.
pub fn remount(directory: &Path, flags: &Flags) -> io::Result<()> {
    check_is_ours(directory)?;
    Ok(rustix::mount::mount_remount(directory, flags.bits(), "")?)
}

/// The kernel acts on whatever lies on top at a path.
fn check_is_ours(directory: &Path) -> io::Result<()> {
    let other = || io::Error::new(ErrorKind::InvalidInput, "what is mounted there is not annealfs");
    mounts::at(directory)?.map(drop).ok_or_else(other)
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
    // Only the daemon keeps access times, and older helpers refuse these words.
    let is_known = |name: &&str| !["relatime", "strictatime", "nodiratime"].contains(name);
    let names: String =
        flags.set().filter(|(_, name)| is_known(name)).map(|(_, name)| format!("{name},")).collect();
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
    let device = crate::system::receive_file(&ours).map(|(_, device)| device);
    device.ok_or_else(|| io::Error::other("fusermount3 did not hand over the FUSE device"))
}

/// Unmounts annealfs, and nothing that lies over it. A lazy unmount succeeds even while files are open.
pub fn unmount(directory: &Path, lazily: bool) -> io::Result<()> {
    check_is_ours(directory)?;
    let flags = if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(directory, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => run_helper(
            Command::new("fusermount3").arg(if lazily { "-uz" } else { "-u" }).arg("--").arg(directory),
        ),
        other => Ok(other?),
    }
}

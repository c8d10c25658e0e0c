//! Reading /proc, also where another is mounted or none is.

use rustix::fs::{CWD, Mode, OFlags};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::OnceLock;

static KEPT: OnceLock<OwnedFd> = OnceLock::new();

/// Has this process go on with the /proc of its own process namespace, whatever becomes of its mounts.
pub fn keep() -> io::Result<()> {
    let root = super::kernel_filesystem("proc", "/proc")?;
    KEPT.get_or_init(|| root);
    Ok(())
}

pub(super) fn kept() -> Option<BorrowedFd<'static>> {
    KEPT.get().map(AsFd::as_fd)
}

fn locate(name: &str) -> (BorrowedFd<'static>, String) {
    kept().map_or_else(|| (CWD, format!("/proc/{name}")), |root| (root, name.into()))
}

pub fn open(name: &str, flags: OFlags) -> io::Result<File> {
    let (directory, path) = locate(name);
    Ok(rustix::fs::openat(directory, path, flags | OFlags::CLOEXEC, Mode::empty())?.into())
}

pub fn read(name: &str) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(2048);
    open(name, OFlags::RDONLY)?.take(u64::MAX).read_to_end(&mut bytes).map(|_| bytes)
}

/// Empty if it cannot be read.
pub fn text(name: &str) -> String {
    String::from_utf8_lossy(&read(name).unwrap_or_default()).into_owned()
}

pub fn link(name: &str) -> Option<PathBuf> {
    let (directory, path) = locate(name);
    Some(OsString::from_vec(rustix::fs::readlinkat(directory, path, Vec::new()).ok()?.into_bytes()).into())
}

/// A name of an open file that works wherever the file has gone, and whatever is mounted over it.
pub fn name_of(file: impl AsFd) -> String {
    format!("thread-self/fd/{}", file.as_fd().as_raw_fd())
}

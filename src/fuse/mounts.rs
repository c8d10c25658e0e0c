//! The annealfs mounts that the kernel lists.

use super::flags::Flags;
use crate::system::procfs;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use std::ffi::OsString;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

pub(super) const TYPE: &str = "fuse.annealfs";
pub(super) const DEVICE_TYPE: &str = "fuseblk.annealfs";
const LIST: &str = "thread-self/mountinfo";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub image: PathBuf,
    pub directory: PathBuf,
    /// The mount's device number, as `major:minor`.
    pub device: String,
    /// The user who mounted it.
    pub owner: u32,
    /// Whether the kernel has claimed the device, and makes the last unmount wait for the daemon.
    pub holds_device: bool,
    /// Read-only is the filesystem's state, which a bind mount does not change.
    pub flags: Flags,
    /// Whether it shows the filesystem from its root, and whether it is not itself read-only.
    pub is_whole: bool,
    pub allows_changes: bool,
    pub id: String,
}

impl Listed {
    /// Whether the kernel says that the daemon is gone. Nothing else proves it.
    pub fn is_dead(&self) -> bool {
        self.is_on_top()
            && matches!(rustix::fs::statfs(&self.directory), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// Whether its directory leads to it, and not to something that was mounted over it or over a parent.
    pub fn is_on_top(&self) -> bool {
        // Only locating it works on a dead or a private mount too.
        let Ok(place) = rustix::fs::open(&self.directory, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
        else {
            return false;
        };
        let about = procfs::text(&format!("thread-self/fdinfo/{}", place.as_raw_fd()));
        about.lines().filter_map(|line| line.strip_prefix("mnt_id:")).any(|id| id.trim() == self.id)
    }

    /// Whether something is mounted inside it, which a lazy unmount would take along.
    pub fn has_mounts_inside(&self) -> io::Result<bool> {
        let is_child = |line: &[u8]| line.split(|&byte| byte == b' ').nth(1) == Some(self.id.as_bytes());
        Ok(procfs::read(LIST)?.split(|&byte| byte == b'\n').any(is_child))
    }

    /// What to tell a user about a mount that [`Listed::is_dead`].
    pub fn stale(&self) -> io::Error {
        let at = self.directory.display();
        let advice = format!(
            "the mount at {at} is stale: its daemon is gone; run `annealfs umount {at}`, then mount again"
        );
        io::Error::new(io::ErrorKind::NotConnected, advice)
    }
}

/// The kernel writes blanks and backslashes as three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&byte, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| byte == b'\\').and_then(|digits| str::from_utf8(digits).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 8).ok());
        bytes.push(escaped.unwrap_or(byte));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}

fn parse(line: &[u8]) -> Option<Listed> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let [id, _, device, root, directory, own, .., kind, image, shared] = fields[..] else { return None };
    let holds_device = kind == DEVICE_TYPE.as_bytes();
    if !holds_device && kind != TYPE.as_bytes() {
        return None;
    }
    let [id, device, own, shared] = [id, device, own, shared].map(String::from_utf8_lossy);
    Some(Listed {
        image: unescape(image),
        directory: unescape(directory),
        device: device.into_owned(),
        owner: shared.split(',').find_map(|option| option.strip_prefix("user_id="))?.parse().ok()?,
        holds_device,
        flags: Flags::listed(own.split(',').chain(shared.split(','))),
        is_whole: root == b"/",
        allows_changes: own.starts_with("rw"),
        id: id.into_owned(),
    })
}

/// The list of a process, as /proc names that. A change is an exceptional condition to poll(2).
pub fn watch(process: &str) -> io::Result<std::fs::File> {
    procfs::open(&format!("{process}/mountinfo"), OFlags::RDONLY)
}

/// Every annealfs mount that a process sees, the newest last.
pub fn seen_by(process: &str) -> io::Result<Vec<Listed>> {
    Ok(procfs::read(&format!("{process}/mountinfo"))?
        .split(|&byte| byte == b'\n')
        .filter_map(parse)
        .collect())
}

/// Every annealfs mount, the newest last.
pub fn all() -> io::Result<Vec<Listed>> {
    seen_by("thread-self")
}

/// The mount that `directory` leads to, also if its daemon is gone.
pub fn at(directory: &Path) -> io::Result<Option<Listed>> {
    Ok(under(directory)?.into_iter().rfind(Listed::is_on_top))
}

/// The mounts at `directory`, also those that something else covers.
pub fn under(directory: &Path) -> io::Result<Vec<Listed>> {
    // A dead or private mount refuses to be looked at, so then only its parent is resolved.
    let resolved = directory.canonicalize().or_else(|error| {
        let absolute = std::path::absolute(directory)?;
        let (parent, name) = absolute.parent().zip(absolute.file_name()).ok_or(error)?;
        parent.canonicalize().map(|parent| parent.join(name))
    });
    let Ok(resolved) = resolved else { return Ok(Vec::new()) };
    Ok(all()?.into_iter().filter(|mount| mount.directory == resolved).collect())
}

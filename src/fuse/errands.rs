//! What the daemon has its deputy do on the mount.

use super::kernel;
use super::mounts::{self, Listed};
use crate::system::{self, procfs};
use crate::walker;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, StatxFlags, XattrFlags};
use rustix::io::Errno;
use rustix::mount::{OpenTreeFlags, open_tree};
use serde::{Deserialize, Serialize};
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};

pub type Deputy = system::Deputy<Errand>;

/// Each names the filesystem by its device number, since its mounts can move.
#[derive(Serialize, Deserialize)]
pub enum Errand {
    /// Answers whether the habit has more steps.
    Walk { device: String, packed_steps: Vec<u8>, blocks: Range<u64> },
    /// Answers whether the kernel refuses changes, as it does from before a remount to read-only asks for a sync.
    AskIfReadOnly { device: String },
    /// Unmounts lazily, unless that would take another filesystem along.
    Detach { device: String, id: String },
}

/// Opens the first mount of the filesystem that `choose` has flags for, and that nothing covers.
fn reach(device: &str, choose: impl Fn(&Listed) -> Option<OpenTreeFlags>) -> io::Result<OwnedFd> {
    let open = |mount: Listed| {
        let flags = choose(&mount).filter(|_| mount.device == device)?;
        let root = open_tree(CWD, &mount.directory, flags | OpenTreeFlags::AT_NO_AUTOMOUNT).ok()?;
        let status =
            rustix::fs::statx(&root, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::INO)
                .ok()?;
        let is_ours = format!("{}:{}", status.stx_dev_major, status.stx_dev_minor) == device;
        (is_ours && mount.is_whole == (status.stx_ino == crate::fs::Ino::ROOT.0)).then_some(root)
    };
    mounts::all()?.into_iter().find_map(open).ok_or_else(|| io::Error::other("its mount is out of reach"))
}

impl Errand {
    pub fn run(self) -> io::Result<bool> {
        match self {
            Self::Walk { device, packed_steps, blocks } => {
                // An unmount neither fails nor waits for a clone, so one will do only where none is waited for.
                let clone = |mount: &Listed| match mount.holds_device {
                    true => OpenTreeFlags::empty(),
                    false => OpenTreeFlags::OPEN_TREE_CLONE,
                };
                walker::walk(
                    reach(&device, |mount| mount.is_whole.then(|| clone(mount)))?.as_fd(),
                    &packed_steps,
                    blocks,
                )
            }
            Self::AskIfReadOnly { device } => {
                let root = reach(&device, |mount| mount.allows_changes.then(OpenTreeFlags::empty))?;
                // The kernel first asks for the right to write, and then finds this list of rights malformed.
                rustix::process::fchdir(procfs::open(".", OFlags::DIRECTORY)?)?;
                let set = rustix::fs::setxattr(
                    procfs::name_of(&root),
                    crate::fs::acl::ACCESS,
                    &[0],
                    XattrFlags::empty(),
                );
                // It is closed after the answer. As the last hold on the mount it would wait for the sync.
                std::mem::forget(root);
                Ok(set == Err(Errno::ROFS))
            }
            Self::Detach { device, id } => {
                let found = mounts::all()?.into_iter().find(|mount| mount.id == id && mount.device == device);
                let Some(mount) = found else { return Ok(false) };
                if !mount.is_on_top() {
                    return Err(io::Error::other("something else is mounted over it"));
                }
                // Pages that were changed through a mapping are only in the kernel so far.
                let _ = std::fs::File::open(&mount.directory).map(rustix::fs::syncfs);
                if mount.has_mounts_inside()? {
                    return Err(io::Error::other("something else is mounted inside it"));
                }
                kernel::unmount(&mount.directory, true).map(|()| true)
            }
        }
    }
}

/// Has the deputy end the connection when the daemon dies. The kernel does that only once every thread has
/// ended, and one that is having pages written back or dropped waits for answers that will never come.
pub fn abort_at_death(deputy: &Deputy, mount: &Listed) -> io::Result<()> {
    let (major, minor) = mount.device.split_once(':').ok_or(Errno::INVAL)?;
    let [major, minor] = [major, minor].map(|number| number.parse::<u32>().unwrap_or_default());
    let connections = system::kernel_filesystem("fusectl", "/sys/fs/fuse/connections")?;
    let name = format!("{}/abort", major << 20 | minor);
    deputy.write_at_death(rustix::fs::openat(
        connections,
        name,
        OFlags::WRONLY | OFlags::CLOEXEC,
        Mode::empty(),
    )?)
}

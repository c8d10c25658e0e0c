//! Other processes: what /proc shows of them, those that work for the daemon, and udev.

mod caller;
mod deputy;
pub mod procfs;
pub mod udev;

pub use caller::Caller;
pub use deputy::{Deputy, Runner, receive_file};

use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};
use std::io;
use std::os::fd::OwnedFd;

/// The root of one of the kernel's own filesystems. Root gets a mount that is in no namespace, and so
/// keeps none busy. Others get the one at its `usual` place.
pub fn kernel_filesystem(kind: &str, usual: &str) -> io::Result<OwnedFd> {
    let own = fsopen(kind, FsOpenFlags::FSOPEN_CLOEXEC).and_then(|context| {
        fsconfig_create(&context)?;
        fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())
    });
    own.or_else(|_| std::fs::File::open(usual).map(Into::into))
}

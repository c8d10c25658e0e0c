//! The decisions about setuid, setgid and capabilities that the kernel leaves to the daemon.

use super::processes;
use crate::fs::Inode;
use fuser::Request;
use rustix::thread::CapabilitySet;

pub(super) const SET_USER: u16 = 0o4000;
pub(super) const SET_GROUP: u16 = 0o2000;
const GROUP_EXECUTES: u16 = 0o010;

pub(super) fn has(request: &Request, capability: CapabilitySet) -> bool {
    let set = request.uid().and_then(|uid| processes::capabilities(request.pid(), uid));
    set.map_or(request.uid() == Some(0), |set| set & capability.bits() != 0)
}

/// Whether the caller is root or the user who mounted.
pub(super) fn owns_mount(request: &Request) -> bool {
    request.uid().is_some_and(|uid| uid == 0 || uid == rustix::process::getuid().as_raw())
}

pub(super) fn may_change_mode(request: &Request, inode: &Inode) -> bool {
    request.uid() == Some(inode.uid) || has(request, CapabilitySet::FOWNER)
}

/// Whether the caller could not have made the inode setgid.
pub(super) fn is_outside_group(request: &Request, inode: &Inode) -> bool {
    request.gid() != Some(inode.gid)
        && !processes::status(request.pid(), "Groups:").contains(&inode.gid.into())
        && !has(request, CapabilitySet::FSETID)
}

/// The bits that a `chown` clears, or a change of content by a caller without `CAP_FSETID`. Setgid
/// on a file that its group cannot execute grants nothing, so a member of the group keeps it.
pub(super) fn lost(request: &Request, inode: &Inode) -> u16 {
    let held = if inode.is_directory() { 0 } else { inode.permissions & (SET_USER | SET_GROUP) };
    let loses_group = held & SET_GROUP != 0
        && (inode.permissions & GROUP_EXECUTES != 0 || is_outside_group(request, inode));
    if loses_group { held } else { held & SET_USER }
}

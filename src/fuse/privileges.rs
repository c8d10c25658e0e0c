//! The decisions about setuid and setgid that the kernel leaves to the daemon.

use super::processes;
use crate::fs::Inode;
use fuser::Request;

pub(super) fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

fn is_in_group(request: &Request, group: u32) -> bool {
    request.gid() == Some(group) || processes::is_in_group(request.pid(), group)
}

/// Before it writes to a setuid file or reserves blocks in one, the kernel sends a change of
/// nothing. So does `chown(-1, -1)`, which anybody may call, so the caller must look like a writer.
pub(super) fn looks_like_writer(request: &Request, inode: &Inode) -> bool {
    is_root(request) || request.uid() == Some(inode.uid) || inode.permissions & 0o022 != 0
}

/// Only a member of the group keeps setgid through a write, a `chown` or a new ACL.
pub(super) fn loses_setgid(request: &Request, inode: &Inode) -> bool {
    inode.permissions & 0o2000 != 0 && !is_root(request) && !is_in_group(request, inode.gid)
}

/// Setuid, and setgid if the group may execute.
pub(super) fn of(inode: &Inode) -> u16 {
    let set_group = if inode.permissions & 0o010 != 0 { 0o2000 } else { 0 };
    if inode.is_directory() { 0 } else { inode.permissions & (0o4000 | set_group) }
}

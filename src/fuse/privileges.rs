//! The decisions about setuid, setgid and capabilities that the kernel leaves to the daemon.
//!
//! Where mounts can be idmapped, a request names no user. Whoever cannot be seen counts as unprivileged.

use crate::fs::Inode;
use crate::system::{Caller, procfs};
use fuser::Request;
use rustix::thread::CapabilitySet;
use std::time::{Duration, Instant};

pub(super) const SET_USER: u16 = 0o4000;
pub(super) const SET_GROUP: u16 = 0o2000;
const GROUP_EXECUTES: u16 = 0o010;
/// A thread that has just made a request is asleep within this time.
const FALLING_ASLEEP: Duration = Duration::from_millis(100);

/// What `is_so` says of the caller. While overlayfs or nfsd works in another's name, only that name is known.
fn ask(request: &Request, is_so: impl FnOnce(&Caller) -> bool) -> bool {
    let caller = Caller::of(request.pid());
    request.uid().filter(|&uid| Some(uid) != caller.user()).map_or_else(|| is_so(&caller), |uid| uid == 0)
}

pub(super) fn has(request: &Request, capability: CapabilitySet) -> bool {
    ask(request, |caller| caller.has(capability))
}

/// Whether setuid and setgid outlast the caller's change of content. overlayfs changes a file in the name of
/// whoever mounted it, so a caller who can be seen must have that right too.
pub(super) fn may_keep_bits(request: &Request) -> bool {
    let caller = Caller::of(request.pid());
    has(request, CapabilitySet::FSETID) && (caller.user().is_none() || caller.has(CapabilitySet::FSETID))
}

pub(super) fn may_change_mode(request: &Request, inode: &Inode) -> bool {
    let is_owner = |it: &Caller| {
        it.user() == Some(inode.uid) || it.has_over(CapabilitySet::FOWNER, inode.uid, inode.gid)
    };
    request.uid() == Some(inode.uid) || ask(request, is_owner)
}

/// Whether the caller could not have made the inode setgid.
pub(super) fn is_outside_group(request: &Request, inode: &Inode) -> bool {
    // The kernel lets a stranger to the stored owner get this far only through an idmapped mount, whose
    // map is not known here. A directory's bit runs nothing, so it is left to such a caller.
    let is_shifted = |it: &Caller| {
        inode.is_directory()
            && it.user().is_some_and(|user| user != inode.uid)
            && !it.maps("uid_map", inode.uid)
    };
    request.gid() != Some(inode.gid)
        && !ask(request, |it| {
            it.is_in_group(inode.gid)
                || it.has_over(CapabilitySet::FSETID, inode.uid, inode.gid)
                || is_shifted(it)
        })
}

/// The bits that a `chown` clears, or a change of content by a caller without `CAP_FSETID`. Setgid
/// on a file that its group cannot execute grants nothing, so a member of the group keeps it.
pub(super) fn lost(request: &Request, inode: &Inode) -> u16 {
    let held = if inode.is_directory() { 0 } else { inode.permissions & (SET_USER | SET_GROUP) };
    let loses_group = held & SET_GROUP != 0
        && (inode.permissions & GROUP_EXECUTES != 0 || is_outside_group(request, inode));
    if loses_group { held } else { held & SET_USER }
}

/// The system calls that ext4 refuses, and whose requests look like those of others.
///
/// It is a hint. It may choose only between answers that the caller has a right to either way: which call
/// reports a refusal, and whether a `chown` to nobody or root's write clears bits that the caller may clear.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Call {
    ChangeOwner,
    /// With the flags of open(2). Asking whether a file may be written counts as opening it to append.
    Open(i32),
    Other,
}

impl Call {
    /// The call in which the caller waits, if this process may see that.
    pub(super) fn of(request: &Request) -> Option<Self> {
        let (start, read) = (Instant::now(), || procfs::text(&format!("{}/syscall", request.pid())));
        let mut line = read();
        while line.starts_with("running") && start.elapsed() < FALLING_ASLEEP {
            std::thread::sleep(Duration::from_micros(20));
            line = read();
        }
        let argument = |index: usize| {
            u64::from_str_radix(line.split_whitespace().nth(index + 1)?.strip_prefix("0x")?, 16).ok()
        };
        let access = |mode: u64| match mode as i32 & libc::W_OK {
            0 => Self::Other,
            _ => Self::Open(libc::O_WRONLY | libc::O_APPEND),
        };
        Some(match line.split_whitespace().next()?.parse().ok()? {
            libc::SYS_fchown | libc::SYS_fchownat => Self::ChangeOwner,
            libc::SYS_openat | libc::SYS_open_by_handle_at => Self::Open(argument(2)? as i32),
            libc::SYS_faccessat | libc::SYS_faccessat2 => access(argument(2)?),
            #[cfg(target_arch = "x86_64")]
            libc::SYS_chown | libc::SYS_lchown => Self::ChangeOwner,
            #[cfg(target_arch = "x86_64")]
            libc::SYS_open => Self::Open(argument(1)? as i32),
            #[cfg(target_arch = "x86_64")]
            libc::SYS_access => access(argument(1)?),
            _ => Self::Other,
        })
    }
}

//! Giving a copy its owner, attributes, permissions, times and flags.

use super::Tally;
use crate::fs::inode::Flags;
use crate::fs::{FileKind, Filesystem, Inode};
use crate::host::Handle;
use rustix::io::Errno;

const SET_ID: u16 = 0o6000;

/// The order matters: a change of owner clears setuid and capabilities, and the permissions may
/// forbid setting attributes.
pub fn restore(
    filesystem: &Filesystem,
    inode: &Inode,
    copy: &Handle,
    path: &dyn Fn() -> String,
    tally: &mut Tally,
) {
    let mut permissions = inode.permissions;
    if copy.set_owner(Some(inode.uid), inode.gid).is_err() {
        // An ordinary user can still keep a group to which they belong.
        let _ = copy.set_owner(None, inode.gid);
        permissions &= !SET_ID;
        tally.other_owner += 1;
    }
    let attributes = filesystem.attributes(inode.ino).unwrap_or_else(|error| {
        tally.problem(&path(), format!("its extended attributes cannot be read: {error}"));
        <_>::default()
    });
    let mut lacks_some = false;
    // Backwards, `user.` comes before the ACL, which sets permissions.
    for (name, value) in attributes.iter().rev() {
        match copy.set_attribute(name, value) {
            Ok(()) => {}
            Err(Errno::PERM | Errno::ACCESS | Errno::NOTSUP) => lacks_some = true,
            Err(error) => tally.problem(&path(), format!("cannot set {}: {error}", name.escape_ascii())),
        }
    }
    tally.fewer_attributes += u64::from(lacks_some);
    let permitted = if inode.kind == FileKind::Symlink { Ok(()) } else { copy.set_permissions(permissions) };
    match permitted.and(copy.set_times(inode)) {
        // The destination itself may be another user's.
        Err(Errno::PERM) if inode.ino == crate::fs::Ino::ROOT => {}
        Err(error) => tally.problem(&path(), format!("cannot set its permissions and times: {error}")),
        Ok(()) => {}
    }
}

/// Comes last, because a protected file takes no other change and no further name.
pub fn restore_flags(flags: Flags, copy: &Handle, tally: &mut Tally) {
    if flags != Flags::default() && copy.set_flags(flags).is_err() {
        // An ordinary user can still keep those that protect nothing.
        let _ = copy.set_flags(flags.only(Flags::INHERITED));
        tally.fewer_flags += 1;
    }
}

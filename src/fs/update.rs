//! Changing an inode's fields.

use super::space::Need;
use super::{Filesystem, Ino, Inode, Result, Time, acl};

const DAY_SECONDS: i64 = 86_400;

/// The fields to change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Update {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    /// Clears setuid, and setgid if the group may execute.
    pub drop_privileges: bool,
}

impl Inode {
    /// The permission bits that [`Update::drop_privileges`] clears.
    pub fn privileges(&self) -> u16 {
        let set_group = if self.permissions & 0o010 != 0 { 0o2000 } else { 0 };
        if self.is_directory() { 0 } else { self.permissions & (0o4000 | set_group) }
    }
}

impl Filesystem {
    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        self.store.query(|tree| Inode::load(tree, ino))
    }

    /// Applies all of `update` in one transaction.
    pub fn update(&self, ino: Ino, update: &Update) -> Result<Inode> {
        let _changing = update.size.map(|_| self.lock_content(ino)).transpose()?;
        let resize = update.size.map(|size| self.prepare_resize(ino, size)).transpose()?;
        let now = self.now();
        let (inode, is_done) = self.store.transact(Need::Removal, |transaction| {
            let mut inode = Inode::load(transaction, ino)?;
            let mut is_done = true;
            if let Some(resize) = &resize {
                is_done = resize.apply(transaction, &mut inode)?;
                inode.modified = now;
            }
            if update.drop_privileges {
                inode.permissions &= !inode.privileges();
            }
            if let Some(permissions) = update.permissions {
                inode.permissions = permissions & 0o7777;
                acl::follow_permissions(transaction, &inode)?;
            }
            inode.uid = update.uid.unwrap_or(inode.uid);
            inode.gid = update.gid.unwrap_or(inode.gid);
            inode.accessed = update.accessed.unwrap_or(inode.accessed);
            inode.modified = update.modified.unwrap_or(inode.modified);
            inode.changed = now;
            inode.store(transaction)?;
            Ok((inode, is_done))
        })?;
        if is_done { Ok(inode) } else { self.finish_shrinking(ino) }
    }

    /// Notes a read as `relatime` does: if the last one was before the last change, or a day ago.
    pub fn note_access(&self, ino: Ino) -> Result<()> {
        let (inode, now) = (self.inode(ino)?, self.now());
        let is_old = now.seconds.saturating_sub(inode.accessed.seconds) >= DAY_SECONDS;
        if !is_old && inode.accessed > inode.modified.max(inode.changed) {
            return Ok(());
        }
        self.store.transact_unasked(|transaction| {
            Inode { accessed: now, ..Inode::load(transaction, ino)? }.store(transaction)
        })
    }
}

//! Changing an inode's fields.

use super::inode::Flags;
use super::space::Need;
use super::{Error, FileKind, Filesystem, Ino, Inode, Result, Time, acl};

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
    /// For a copy that stands in for its original.
    pub born: Option<Time>,
    /// Which of setuid and setgid to clear.
    pub dropped_privileges: u16,
    /// Whether the times that are given are only the present one, which an append-only file takes.
    pub is_touch: bool,
}

impl Update {
    fn check_allowed(&self, inode: &Inode) -> Result<()> {
        let is_harmless = (self.permissions, self.uid, self.gid, self.size, self.born)
            == (None, None, None, None, None)
            && (self.is_touch || (self.accessed, self.modified) == (None, None));
        if is_harmless { inode.check_may_grow() } else { inode.check_may_change() }
    }
}

impl Filesystem {
    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        self.store.query(|tree| Inode::load(tree, ino))
    }

    /// Applies all of `update` in one transaction.
    pub fn update(&self, ino: Ino, update: &Update) -> Result<Inode> {
        let _changing = update.size.map(|_| self.lock_content(ino)).transpose()?;
        if update.size.is_some() {
            // Preparing may already move the file's bytes.
            update.check_allowed(&self.inode(ino)?)?;
        }
        let resize = update.size.map(|size| self.prepare_resize(ino, size)).transpose()?;
        let now = self.now();
        let (inode, is_done) = self.store.transact(Need::Removal, |transaction| {
            let mut inode = Inode::load(transaction, ino)?;
            update.check_allowed(&inode)?;
            let mut is_done = true;
            if let Some(resize) = &resize {
                is_done = resize.apply(transaction, &mut inode)?;
                inode.modified = now;
            }
            inode.permissions &= !update.dropped_privileges;
            if let Some(permissions) = update.permissions {
                inode.permissions = permissions & 0o7777;
                acl::follow_permissions(transaction, &inode)?;
            }
            inode.uid = update.uid.unwrap_or(inode.uid);
            inode.gid = update.gid.unwrap_or(inode.gid);
            inode.accessed = update.accessed.unwrap_or(inode.accessed);
            inode.modified = update.modified.unwrap_or(inode.modified);
            inode.born = update.born.unwrap_or(inode.born);
            inode.changed = now;
            inode.store(transaction)?;
            Ok((inode, is_done))
        })?;
        if is_done { Ok(inode) } else { self.finish_shrinking(ino) }
    }

    /// Sets the flags of a regular file or a directory. Who may do so is for the caller to check.
    pub fn set_flags(&self, ino: Ino, flags: Flags) -> Result<()> {
        let (_no_write, now) = (self.lock_content(ino)?, self.now());
        self.store.transact(Need::Removal, |transaction| {
            let inode = Inode::load(transaction, ino)?;
            if !matches!(inode.kind, FileKind::File | FileKind::Directory) {
                return Err(Error::NotSupported.into());
            }
            if flags != inode.flags && flags.has_any(Flags::IMMUTABLE) {
                inode.check_may_grow()?;
            }
            Inode { flags, changed: now, ..inode }.store(transaction)
        })
    }

    /// Notes a read as `relatime` does: if the last one was before the last change, or a day ago.
    pub fn note_access(&self, ino: Ino) -> Result<()> {
        self.note_access_if(ino, |inode, now| {
            now.seconds.saturating_sub(inode.accessed.seconds) >= DAY_SECONDS
                || inode.accessed <= inode.modified.max(inode.changed)
        })
    }

    /// Notes a read as `strictatime` does.
    pub fn note_every_access(&self, ino: Ino) -> Result<()> {
        self.note_access_if(ino, |_, _| true)
    }

    fn note_access_if(&self, ino: Ino, is_due: impl Fn(&Inode, Time) -> bool) -> Result<()> {
        let (inode, now) = (self.inode(ino)?, self.now());
        if !is_due(&inode, now) || inode.flags.has_any(Flags::NO_ATIME) {
            return Ok(());
        }
        self.store.transact_unasked(|transaction| {
            Inode { accessed: now, ..Inode::load(transaction, ino)? }.store(transaction)
        })
    }
}

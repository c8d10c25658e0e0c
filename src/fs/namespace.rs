//! Making and removing names.

use super::directory::{self, Found};
use super::inode::{Flags, run_of};
use super::space::Need;
use super::store::Transaction;
use super::tree::{Attempt, Key, Kind, NodesMut};
use super::{Error, FileKind, Filesystem, Ino, Inode, Result, Time, acl, blob};

const MOST_LINKS: u32 = 65_000;
pub const LONGEST_TARGET: usize = 4095;
const SET_GROUP: u16 = 0o2000;

/// What to create.
#[derive(Clone, Copy, Debug)]
pub struct New<'a> {
    pub kind: FileKind,
    pub permissions: u16,
    /// Ignored under a default ACL.
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    /// Of a device node.
    pub device: u32,
    /// Of a symlink.
    pub target: &'a [u8],
}

impl New<'_> {
    /// An inode of root's.
    pub fn of(kind: FileKind, permissions: u16) -> Self {
        Self { kind, permissions, umask: 0, uid: 0, gid: 0, device: 0, target: &[] }
    }
}

/// A directory starts a run of numbers; anything else takes the next of its directory's.
pub(super) fn next_number(
    transaction: &mut Transaction,
    directory: &mut Inode,
    kind: FileKind,
) -> Attempt<Ino> {
    let mut number = directory.next_child;
    if kind == FileKind::Directory || run_of(number).start == number {
        number = transaction.totals.next_inode.get();
        transaction.totals.next_inode =
            Some(run_of(number).end).filter(|&end| end < u64::MAX).ok_or(Error::NoSpace)?.into();
    }
    if kind != FileKind::Directory {
        directory.next_child = number.wrapping_add(1);
    }
    let ino = Ino(number);
    if ino <= Ino::ROOT || super::tree::Nodes::get(transaction, ino.key(Kind::Inode, 0))?.is_some() {
        return Err(Error::damaged(format!("inode number {number} is about to be used twice")).into());
    }
    transaction.totals.inodes = transaction.totals.inodes.get().saturating_add(1).into();
    Ok(ino)
}

/// Takes one name from `inode`, whose entry in `directory` is gone, and stores it.
pub(super) fn drop_link(
    transaction: &mut Transaction,
    directory: &mut Inode,
    inode: &mut Inode,
    now: Time,
) -> Attempt<()> {
    directory.check_may_change().and(inode.check_may_change())?;
    if inode.is_directory() {
        if !directory::is_empty(transaction, inode.ino)? {
            return Err(Error::NotEmpty.into());
        }
        directory.links = directory.links.saturating_sub(1);
        inode.links = 1;
    }
    inode.links = inode.links.saturating_sub(1);
    inode.changed = now;
    if inode.links == 0 {
        transaction.put(Key::global(Kind::Orphan, inode.ino.0), &[])?;
    }
    inode.store(transaction)
}

impl Filesystem {
    pub fn create(&self, directory: Ino, name: &[u8], new: &New) -> Result<Inode> {
        self.make(directory, Some(name), new)
    }

    /// Makes a file with no name, which lasts while it is held or until it is linked.
    pub fn create_unnamed(&self, directory: Ino, new: &New) -> Result<Inode> {
        let inode = self.make(directory, None, new)?;
        self.hold(inode.ino);
        self.lose_last_name(&inode);
        Ok(inode)
    }

    fn make(&self, parent: Ino, name: Option<&[u8]>, new: &New) -> Result<Inode> {
        if new.target.len() > LONGEST_TARGET {
            return Err(Error::NameTooLong);
        }
        if new.target.is_empty() == (new.kind == FileKind::Symlink) {
            return Err(Error::Invalid);
        }
        let now = self.now();
        self.transact_growing(|transaction| {
            let mut directory = Inode::load_directory(transaction, parent)?;
            directory.check_may_grow()?;
            let ino = next_number(transaction, &mut directory, new.kind)?;
            let mut inode = Inode::new(ino, new.kind, new.permissions & 0o7777, (new.uid, new.gid), now);
            inode.device = new.device;
            if matches!(new.kind, FileKind::File | FileKind::Directory) {
                inode.flags = directory.flags.only(Flags::INHERITED);
            }
            if directory.permissions & SET_GROUP != 0 {
                inode.gid = directory.gid;
                inode.permissions |= if inode.is_directory() { SET_GROUP } else { 0 };
            }
            if new.kind == FileKind::Symlink {
                inode.size = new.target.len() as u64;
                blob::store(transaction, ino, Kind::Inline, new.target)?;
            } else {
                acl::inherit(transaction, parent, &mut inode, new.umask)?;
            }
            if let Some(name) = name {
                self.parts.index.add(transaction, &mut directory, name, &mut inode, None)?;
                directory.links =
                    directory.links.checked_add(inode.is_directory().into()).ok_or(Error::TooManyLinks)?;
                directory.touch(now);
            } else {
                inode.links = 0;
                transaction.put(Key::global(Kind::Orphan, ino.0), &[])?;
            }
            directory.store(transaction)?;
            inode.store(transaction)?;
            Ok(inode)
        })
    }

    pub fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Inode> {
        let (_changing, now) = (self.lock_content(ino)?, self.now());
        self.transact_growing(|transaction| {
            let (mut directory, mut inode) =
                (Inode::load_directory(transaction, parent)?, Inode::load(transaction, ino)?);
            directory.check_may_grow().and(inode.check_may_change())?;
            match inode.links {
                _ if inode.is_directory() => return Err(Error::NotPermitted.into()),
                MOST_LINKS.. => return Err(Error::TooManyLinks.into()),
                0 => drop(transaction.remove(Key::global(Kind::Orphan, ino.0))?),
                _ => {}
            }
            self.parts.index.add(transaction, &mut directory, name, &mut inode, None)?;
            directory.touch(now);
            directory.store(transaction)?;
            (inode.links, inode.changed) = (inode.links + 1, now);
            inode.store(transaction)?;
            Ok(inode)
        })
    }

    pub fn unlink(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.remove_name(parent, name, false)
    }

    pub fn remove_directory(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.remove_name(parent, name, true)
    }

    fn remove_name(&self, parent: Ino, name: &[u8], of_directory: bool) -> Result<()> {
        let now = self.now();
        let inode = self.store.transact(Need::Removal, |transaction| {
            let mut directory = Inode::load_directory(transaction, parent)?;
            let Found { key, entry } = self.parts.index.find(transaction, parent, name)?;
            let entry = entry.ok_or(Error::NotFound)?;
            let mut inode = entry.inode(transaction)?;
            check_replaceable(&inode, of_directory)?;
            drop_link(transaction, &mut directory, &mut inode, now)?;
            directory::remove(transaction, &mut directory, key, entry.position)?;
            directory.touch(now);
            directory.store(transaction)?;
            Ok(inode)
        })?;
        if inode.links == 0 {
            self.lose_last_name(&inode);
        }
        Ok(())
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.store.query(|tree| match Inode::load(tree, ino)?.kind {
            FileKind::Symlink => blob::load(tree, ino, Kind::Inline),
            _ => Err(Error::Invalid.into()),
        })
    }
}

/// A directory gives way only to an operation on directories, and anything else only to the others.
pub(super) fn check_replaceable(inode: &Inode, by_directory: bool) -> Result<()> {
    match (inode.is_directory(), by_directory) {
        (true, false) => Err(Error::IsDirectory),
        (false, true) => Err(Error::NotDirectory),
        _ => Ok(()),
    }
}

//! Moving a name, in one transaction.

use super::directory::{self, Entry, Found};
use super::namespace::{check_replaceable, drop_link, next_number};
use super::space::Need;
use super::store::Transaction;
use super::tree::Attempt;
use super::{Error, FileKind, Filesystem, Ino, Inode, Result};
use rustc_hash::FxHashSet;

/// What to do if the new name exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

/// A directory may not be moved into itself.
fn check_not_within(transaction: &Transaction, moved: &Inode, mut directory: Ino) -> Attempt<()> {
    let mut seen = FxHashSet::default();
    while moved.is_directory() && directory != Ino::ROOT {
        if directory == moved.ino {
            return Err(Error::Invalid.into());
        }
        if !seen.insert(directory) {
            return Err(Error::damaged(format!("directory inode {} is its own ancestor", directory.0)).into());
        }
        directory = Inode::load_directory(transaction, directory)?.parent;
    }
    Ok(())
}

/// Makes an existing entry of `directory` name `inode`.
fn point_at(transaction: &mut Transaction, directory: Ino, entry: &Entry, inode: &mut Inode) -> Attempt<()> {
    (inode.parent, inode.position) = (directory, entry.position);
    Entry { ino: inode.ino, kind: inode.kind, ..entry.clone() }.store(transaction, directory)
}

impl Filesystem {
    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: Rename) -> Result<()> {
        self.move_name(from, to, how, None)
    }

    /// Also leaves a whiteout of `owner`'s under the old name, which is how overlayfs hides what lies below.
    pub fn rename_leaving_whiteout(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
        owner: (u32, u32),
    ) -> Result<()> {
        if how == Rename::Exchange { Err(Error::Invalid) } else { self.move_name(from, to, how, Some(owner)) }
    }

    fn move_name(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
        whiteout: Option<(u32, u32)>,
    ) -> Result<()> {
        let now = self.now();
        let work = |transaction: &mut Transaction| {
            // One directory if both are the same; the last is always the destination.
            let mut directories = vec![Inode::load_directory(transaction, from.0)?];
            if to.0 != from.0 {
                directories.push(Inode::load_directory(transaction, to.0)?);
            }
            let destination = directories.len() - 1;
            let Found { key, entry } = self.parts.index.find(transaction, from.0, from.1)?;
            let entry = entry.ok_or(Error::NotFound)?;
            let mut moved = entry.inode(transaction)?;
            directories[0].check_may_change().and(moved.check_may_change())?;
            directories[destination].check_may_grow()?;
            if to.0 != from.0 {
                check_not_within(transaction, &moved, to.0)?;
            }
            // How many more subdirectories the destination gains from the source.
            let mut gained = i32::from(moved.is_directory());
            let mut nameless = None;
            match (self.parts.index.find(transaction, to.0, to.1)?.entry, how) {
                (Some(_), Rename::NoReplace) => return Err(Error::Exists.into()),
                (None, Rename::Exchange) => return Err(Error::NotFound.into()),
                (Some(target), _) if target.ino == entry.ino => return Ok(None),
                (Some(target), Rename::Exchange) => {
                    let mut other = target.inode(transaction)?;
                    directories[destination].check_may_change().and(other.check_may_change())?;
                    check_not_within(transaction, &other, from.0)?;
                    point_at(transaction, to.0, &target, &mut moved)?;
                    point_at(transaction, from.0, &entry, &mut other)?;
                    gained -= i32::from(other.is_directory());
                    other.changed = now;
                    other.store(transaction)?;
                }
                (Some(target), Rename::Replace) => {
                    let mut replaced = target.inode(transaction)?;
                    check_replaceable(&replaced, moved.is_directory())?;
                    drop_link(transaction, &mut directories[destination], &mut replaced, now)?;
                    point_at(transaction, to.0, &target, &mut moved)?;
                    directory::remove(transaction, &mut directories[0], key, entry.position)?;
                    nameless = (replaced.links == 0).then_some(replaced);
                }
                (None, _) => {
                    directory::remove(transaction, &mut directories[0], key, entry.position)?;
                    // Keeping its position, it is listed exactly once by a listing that is under way.
                    let position = (to.0 == from.0).then_some(entry.position);
                    self.parts.index.add(
                        transaction,
                        &mut directories[destination],
                        to.1,
                        &mut moved,
                        position,
                    )?;
                }
            }
            if let Some(owner) = whiteout {
                let (directory, kind) = (&mut directories[0], FileKind::CharacterDevice);
                let mut inode = Inode::new(next_number(transaction, directory, kind)?, kind, 0, owner, now);
                self.parts.index.add(transaction, directory, from.1, &mut inode, None)?;
                inode.store(transaction)?;
            }
            directories[0].links = directories[0].links.saturating_add_signed(-gained);
            directories[destination].links = directories[destination].links.saturating_add_signed(gained);
            for directory in &mut directories {
                directory.touch(now);
                directory.store(transaction)?;
            }
            moved.changed = now;
            moved.store(transaction)?;
            Ok(nameless)
        };
        let nameless = self.retry_after_reaping(|| self.store.transact(Need::Overwrite, work))?;
        nameless.iter().for_each(|inode| self.lose_last_name(inode));
        Ok(())
    }
}

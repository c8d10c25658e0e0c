//! A filesystem in memory that is too simple to be wrong, and seeded operations to compare with it.
//!
//! Nothing here knows how an operation is applied to the real thing. Errors are Linux's.

mod content;
mod generator;
mod operation;

pub use content::{Content, pattern};
pub use generator::Generator;
pub use operation::{File, Kind, Operation, Outcome, Rename};

use libc::{EEXIST, EINVAL, EISDIR, ENODATA, ENOENT, ENOTDIR, ENOTEMPTY, EPERM};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// What can be seen of one inode. Times and owners are left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    pub kind: Kind,
    pub permissions: u16,
    pub links: u32,
    /// A file's bytes or a symlink's target; empty for the other kinds.
    pub content: Content,
    pub attributes: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// Everything below the root, by relative path.
pub type Snapshot = BTreeMap<PathBuf, Item>;

/// Says how `found` differs from `expected`, if it does.
pub fn difference(expected: &Snapshot, found: &Snapshot) -> Option<String> {
    let path = expected.keys().chain(found.keys()).find(|&path| expected.get(path) != found.get(path))?;
    Some(format!("{path:?} should be {:?}, and is {:?}", expected.get(path), found.get(path)))
}

#[derive(Clone, Default)]
pub struct Model {
    /// The inode that each path names.
    names: BTreeMap<PathBuf, u64>,
    /// Their `links` are counted only for a snapshot.
    inodes: BTreeMap<u64, Item>,
    handles: BTreeMap<u32, u64>,
    created: u64,
}

impl Model {
    pub fn snapshot(&self) -> Snapshot {
        let describe = |(path, inode): (&PathBuf, &u64)| {
            let links = match self.inodes[inode].kind {
                Kind::Directory => {
                    let is_subdirectory = |it: &&PathBuf| it.parent() == Some(path) && self.is_directory(it);
                    2 + self.names.keys().filter(is_subdirectory).count()
                }
                _ => self.names.values().filter(|&other| other == inode).count(),
            };
            (path.clone(), Item { links: links as u32, ..self.inodes[inode].clone() })
        };
        self.names.iter().map(describe).collect()
    }

    /// Carries out an operation. One that fails changes nothing.
    pub fn apply(&mut self, operation: &Operation) -> Outcome {
        match operation {
            Operation::Create { path, kind, permissions } => self.create(path, *kind, *permissions, &[])?,
            Operation::Symlink { path, target } => self.create(path, Kind::Symlink, 0o777, target)?,
            Operation::Link { from, to } => self.link(from, to)?,
            Operation::Unlink { path } => self.remove(path, false)?,
            Operation::RemoveDirectory { path } => self.remove(path, true)?,
            Operation::Rename { from, to, how } => self.rename(from, to, *how)?,
            Operation::Open { path, handle } => drop(self.handles.insert(*handle, self.find(path)?)),
            Operation::Close { handle } => drop(self.handles.remove(handle)),
            Operation::Read { file, offset, length } => {
                return Ok(self.content(file)?.read(*offset, *length));
            }
            Operation::Write { file, offset, length, seed } => {
                self.content(file)?.write(*offset, &pattern(*seed, *length));
            }
            Operation::Truncate { file, size } => self.content(file)?.resize(*size),
            Operation::Reserve { file, offset, length, keep_size } => {
                let content = self.content(file)?;
                content.resize(content.size().max(if *keep_size { 0 } else { offset + length }));
            }
            Operation::Punch { file, offset, length } => self.content(file)?.punch(*offset, *length),
            Operation::SetPermissions { path, permissions } => self.item(path)?.permissions = *permissions,
            Operation::SetAttribute { path, name, length, seed } => {
                self.item(path)?.attributes.insert(name.clone(), pattern(*seed, *length));
            }
            Operation::RemoveAttribute { path, name } => {
                self.item(path)?.attributes.remove(name).ok_or(ENODATA)?;
            }
            Operation::Sync => {}
        }
        let (names, handles) = (&self.names, &self.handles);
        self.inodes.retain(|inode, _| names.values().chain(handles.values()).any(|other| other == inode));
        Ok(Vec::new())
    }

    fn find(&self, path: &Path) -> Result<u64, i32> {
        self.names.get(path).copied().ok_or(ENOENT)
    }

    fn item(&mut self, path: &Path) -> Result<&mut Item, i32> {
        let inode = self.find(path)?;
        self.inodes.get_mut(&inode).ok_or(ENOENT)
    }

    fn inode_of(&self, file: &File) -> Result<u64, i32> {
        match file {
            File::Path(path) => self.find(path),
            File::Handle(handle) => self.handles.get(handle).copied().ok_or(libc::EBADF),
        }
    }

    fn content(&mut self, file: &File) -> Result<&mut Content, i32> {
        let inode = self.inode_of(file)?;
        self.inodes.get_mut(&inode).map(|item| &mut item.content).ok_or(ENOENT)
    }

    fn is_directory(&self, path: &Path) -> bool {
        self.find(path).is_ok_and(|inode| self.inodes[&inode].kind == Kind::Directory)
    }

    fn check_absent(&self, path: &Path) -> Result<(), i32> {
        if self.names.contains_key(path) { Err(EEXIST) } else { Ok(()) }
    }

    fn create(&mut self, path: &Path, kind: Kind, permissions: u16, bytes: &[u8]) -> Result<(), i32> {
        self.check_absent(path)?;
        let mut content = Content::default();
        content.write(0, bytes);
        self.created += 1;
        self.inodes
            .insert(self.created, Item { kind, permissions, links: 0, content, attributes: [].into() });
        self.names.insert(path.into(), self.created);
        Ok(())
    }

    fn link(&mut self, from: &Path, to: &Path) -> Result<(), i32> {
        let inode = self.find(from)?;
        self.check_absent(to)?;
        if self.is_directory(from) {
            return Err(EPERM);
        }
        self.names.insert(to.into(), inode);
        Ok(())
    }

    fn remove(&mut self, path: &Path, as_directory: bool) -> Result<(), i32> {
        self.find(path)?;
        match (self.is_directory(path), as_directory) {
            (true, false) => Err(EISDIR),
            (false, true) => Err(ENOTDIR),
            _ if self.names.keys().any(|other| other.parent() == Some(path)) => Err(ENOTEMPTY),
            _ => self.names.remove(path).map(drop).ok_or(ENOENT),
        }
    }

    fn rename(&mut self, from: &Path, to: &Path, how: Rename) -> Result<(), i32> {
        let moved = self.find(from)?;
        match (self.find(to).ok(), how) {
            (Some(_), Rename::NoReplace) => return Err(EEXIST),
            (None, Rename::Exchange) => return Err(ENOENT),
            (Some(target), _) if target == moved => return Ok(()),
            _ if to.starts_with(from) => return Err(EINVAL),
            (_, Rename::Exchange) if from.starts_with(to) => return Err(EINVAL),
            (Some(_), Rename::Replace) => self.remove(to, self.is_directory(from))?,
            _ => {}
        }
        let renamed = |(path, inode): (PathBuf, u64)| match (path.strip_prefix(from), path.strip_prefix(to)) {
            (Ok(rest), _) => (to.components().chain(rest.components()).collect(), inode),
            (_, Ok(rest)) => (from.components().chain(rest.components()).collect(), inode),
            _ => (path, inode),
        };
        self.names = std::mem::take(&mut self.names).into_iter().map(renamed).collect();
        Ok(())
    }
}

//! Turns what a program asks of inodes into steps by path, at once, before the files can go.

use crate::address::BLOCK_BYTES;
use crate::fs::{Entry, Filesystem, Ino, Inode};
use crate::learn::{Ask, LONGEST_PATH, Path, Step};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// A process's memory of paths starts afresh at this size.
const MOST_REMEMBERED: usize = 512;

/// What a program asked of the filesystem.
pub enum Asked<'a> {
    Lookup { directory: Ino, name: &'a [u8], found: Option<Ino> },
    Attributes(Ino),
    Birth(Ino),
    Listing(Ino),
    Link(Ino),
    Read { file: Ino, bytes: Range<u64> },
}

/// The paths by which one process has lately reached inodes.
#[derive(Default)]
pub struct Paths(FxHashMap<Ino, Path>);

fn child(directory: &[u8], name: &[u8]) -> Option<Path> {
    (directory.len() + name.len() < LONGEST_PATH).then(|| [directory, b"/", name].concat().into())
}

impl Paths {
    fn remember(&mut self, ino: Ino, path: &Path) {
        if self.0.len() >= MOST_REMEMBERED {
            self.0.clear();
        }
        self.0.insert(ino, path.clone());
    }

    fn of(&mut self, filesystem: &Filesystem, mut ino: Ino) -> Option<Path> {
        let mut below = Vec::new();
        while ino != Ino::ROOT && !self.0.contains_key(&ino) {
            let named = filesystem.store.query(|tree| {
                let inode = Inode::load(tree, ino)?;
                Ok(Entry::load(tree, inode.parent, inode.position)?.map(|entry| (inode.parent, entry)))
            });
            let (parent, entry) =
                named.ok()?.filter(|(_, entry)| entry.ino == ino && 2 * below.len() < LONGEST_PATH)?;
            below.push(entry);
            ino = parent;
        }
        let mut path = self.0.get(&ino).cloned().unwrap_or_default();
        for entry in below.iter().rev() {
            path = child(&path, &entry.name)?;
            self.remember(entry.ino, &path);
        }
        Some(path)
    }

    /// The step that `asked` is, unless its file has no name.
    pub fn step(&mut self, filesystem: &Filesystem, asked: Asked) -> Option<Step> {
        let (ino, ask) = match asked {
            Asked::Lookup { directory, name, found } => {
                crate::fs::directory::check_name(name).ok()?;
                let path = child(&self.of(filesystem, directory)?, name)?;
                found.into_iter().for_each(|ino| self.remember(ino, &path));
                return Some(Step { path, ask: Ask::Look });
            }
            Asked::Attributes(ino) => (ino, Ask::Look),
            Asked::Birth(ino) => (ino, Ask::Stat),
            Asked::Listing(ino) => (ino, Ask::List),
            Asked::Link(ino) => (ino, Ask::Link(filesystem.read_link(ino).ok()?.into())),
            Asked::Read { bytes, .. } if bytes.is_empty() => return None,
            Asked::Read { file, bytes } => {
                let to_end = bytes.end >= filesystem.inode(file).ok()?.size;
                (
                    file,
                    Ask::Read { blocks: bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES), to_end },
                )
            }
        };
        Some(Step { path: self.of(filesystem, ino)?, ask })
    }
}

//! A directory's entries. Each is two items: the entry, at a position that never changes, and the
//! hash of its name, which leads to that position.
//!
//! Listing by position gives the order of creation, which is also the order on disk, and stays
//! right while entries come and go.

use super::tree::{Attempt, Key, Kind, Nodes, NodesMut};
use super::{Error, FileKind, Filesystem, Ino, Inode, Result};
use siphasher::sip::SipHasher13;

pub const LONGEST_NAME: usize = 255;
/// Positions 0 and 1 stand for `.` and `..`.
pub const FIRST_POSITION: u64 = 2;
const POSITION_BITS: u32 = 40;
/// Names whose hashes differ only in these bits share a bucket, and take any free place in it.
const BUCKET: u64 = 0xff;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub position: u64,
    pub ino: Ino,
    pub kind: FileKind,
    pub name: Vec<u8>,
}

pub fn check_name(name: &[u8]) -> Result<()> {
    match name {
        _ if name.len() > LONGEST_NAME => Err(Error::NameTooLong),
        b"" | b"." | b".." => Err(Error::Invalid),
        _ if name.contains(&b'/') || name.contains(&0) => Err(Error::Invalid),
        _ => Ok(()),
    }
}

impl Entry {
    /// No entry has this position or a later one.
    pub const POSITION_LIMIT: u64 = 1 << POSITION_BITS;

    /// A name that could lead out of its directory is malformed.
    pub fn decode(position: u64, value: &[u8]) -> Option<Self> {
        let (ino, rest) = value.split_first_chunk()?;
        let (&kind, name) = rest.split_first()?;
        let (ino, kind) = (Ino(u64::from_le_bytes(*ino)), FileKind::from_code(kind.into())?);
        let is_sound = check_name(name).is_ok()
            && ino > Ino::ROOT
            && (FIRST_POSITION..Self::POSITION_LIMIT).contains(&position);
        is_sound.then(|| Self { position, ino, kind, name: name.to_vec() })
    }

    pub fn encode(&self) -> Vec<u8> {
        [&self.ino.0.to_le_bytes()[..], &[self.kind as u8], &self.name].concat()
    }

    fn parse(key: Key, value: &[u8]) -> Attempt<Self> {
        let malformed =
            || Error::damaged(format!("an entry of directory inode {} is malformed", key.object)).into();
        Self::decode(key.offset, value).ok_or_else(malformed)
    }

    pub fn load(tree: &impl Nodes, directory: Ino, position: u64) -> Attempt<Option<Self>> {
        let key = directory.key(Kind::Entry, position);
        tree.get(key)?.map(|value| Self::parse(key, value)).transpose()
    }

    pub fn store(&self, tree: &mut impl NodesMut, directory: Ino) -> Attempt<()> {
        tree.put(directory.key(Kind::Entry, self.position), &self.encode())
    }

    /// The inode that it names.
    pub fn inode(&self, tree: &impl Nodes) -> Attempt<Inode> {
        match Inode::load(tree, self.ino) {
            Ok(inode) if inode.kind == self.kind => Ok(inode),
            Ok(_) | Err(super::tree::Abort::Failed(Error::NotFound)) => {
                Err(Error::damaged(format!("inode {} is not what its entry says", self.ino.0)).into())
            }
            Err(other) => Err(other),
        }
    }
}

/// The index of names, under a filesystem's own hash key.
#[derive(Clone, Copy)]
pub struct Index(SipHasher13);

/// What the index says of a name.
pub struct Found {
    /// The item that leads to the entry or, if there is none, a free one that could.
    pub key: Key,
    pub entry: Option<Entry>,
}

impl Index {
    pub fn new(hash_key: &[u8; 16]) -> Self {
        Self(SipHasher13::new_with_key(hash_key))
    }

    /// The offsets at which the index may hold `name`.
    pub fn bucket(self, name: &[u8]) -> std::ops::RangeInclusive<u64> {
        let hash = self.0.hash(name);
        hash & !BUCKET..=hash | BUCKET
    }

    pub fn find(self, tree: &impl Nodes, directory: Ino, name: &[u8]) -> Attempt<Found> {
        check_name(name)?;
        let mut bucket = self.bucket(name);
        let first = directory.key(Kind::Name, *bucket.start());
        let taken = tree.range(first, first.at(*bucket.end()), usize::MAX)?;
        for &(key, value) in &taken {
            let position = value.try_into().map_or(0, u64::from_le_bytes);
            let lost =
                || Error::damaged(format!("the index of directory inode {} leads nowhere", directory.0));
            let entry = Entry::load(tree, directory, position)?.ok_or_else(lost)?;
            if entry.name == name {
                return Ok(Found { key, entry: Some(entry) });
            }
        }
        let free = bucket.find(|&offset| taken.iter().all(|(key, _)| key.offset != offset));
        Ok(Found { key: first.at(free.ok_or(Error::NoSpace)?), entry: None })
    }

    /// Gives `inode` a name in `directory`, at `position` or else at the end. The caller stores both inodes.
    pub fn add(
        self,
        tree: &mut impl NodesMut,
        directory: &mut Inode,
        name: &[u8],
        inode: &mut Inode,
        position: Option<u64>,
    ) -> Attempt<()> {
        let Found { key, entry: None } = self.find(tree, directory.ino, name)? else {
            return Err(Error::Exists.into());
        };
        if directory.links == 0 {
            return Err(Error::NotFound.into());
        }
        let position = position.unwrap_or(directory.next_position);
        if !(FIRST_POSITION..(1 << POSITION_BITS) - 1).contains(&position) {
            return Err(Error::NoSpace.into());
        }
        directory.next_position = directory.next_position.max(position + 1);
        directory.size += 1;
        (inode.parent, inode.position) = (directory.ino, position);
        tree.put(key, &position.to_le_bytes())?;
        Entry { position, ino: inode.ino, kind: inode.kind, name: name.to_vec() }.store(tree, directory.ino)
    }
}

/// Removes the entry at `position` and the index item `key`. The caller stores the directory.
pub fn remove(tree: &mut impl NodesMut, directory: &mut Inode, key: Key, position: u64) -> Attempt<()> {
    directory.size = directory.size.saturating_sub(1);
    tree.remove(key)?;
    tree.remove(directory.ino.key(Kind::Entry, position)).map(drop)
}

pub fn is_empty(tree: &impl Nodes, directory: Ino) -> Attempt<bool> {
    Ok(tree.range(directory.key(Kind::Entry, 0), directory.key(Kind::Entry, u64::MAX), 1)?.is_empty())
}

/// Where a listing goes on; 0 is its start.
///
/// It holds the next position, and the one at which the directory ended when the listing began. Without
/// that end, a program that adds a file for each one it lists would never finish. Old programs need it
/// to fit in 31 bits, so a large end is rounded up to a power of two, which takes one bit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor(pub u64);

impl Cursor {
    const EXACT_BITS: u32 = 15;
    const FIRST_ROUNDED: u64 = 1 << (2 * Self::EXACT_BITS);

    /// `next` is at most `end`.
    fn new(next: u64, end: u64) -> Self {
        match end >> Self::EXACT_BITS {
            0 => Self(end << Self::EXACT_BITS | next),
            _ => Self(Self::FIRST_ROUNDED + (2 << end.ilog2()) + next),
        }
    }

    /// The next position and the end.
    fn range(self, present_end: u64) -> (u64, u64) {
        match self.0.checked_sub(Self::FIRST_ROUNDED) {
            None if self.0 == 0 => (0, present_end.min(Entry::POSITION_LIMIT)),
            None => (self.0 % (1 << Self::EXACT_BITS), self.0 >> Self::EXACT_BITS),
            Some(rounded) => {
                let limit = 1 << rounded.max(1).ilog2();
                (rounded % limit, (limit - 1).min(Entry::POSITION_LIMIT))
            }
        }
    }
}

impl Filesystem {
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Inode> {
        self.store.query(|tree| {
            self.parts.index.find(tree, directory, name)?.entry.ok_or(Error::NotFound)?.inode(tree)
        })
    }

    /// At most `most` entries from `cursor` on, `.` and `..` first, each with the cursor after it.
    /// No entries means that the listing has ended.
    pub fn list(&self, ino: Ino, cursor: Cursor, most: usize) -> Result<Vec<(Entry, Cursor)>> {
        self.store.query(|tree| {
            let directory = Inode::load_directory(tree, ino)?;
            let (next, end) = cursor.range(directory.next_position);
            let dot = |position, ino, name: &str| Entry {
                position,
                ino,
                kind: FileKind::Directory,
                name: name.into(),
            };
            let dots = [dot(0, ino, "."), dot(1, directory.parent, "..")];
            let mut entries: Vec<Entry> = dots.into_iter().filter(|dot| dot.position >= next).collect();
            let first = ino.key(Kind::Entry, next);
            for (key, value) in tree.range(first, first.at(end.saturating_sub(1)), most)? {
                entries.push(Entry::parse(key, value)?);
            }
            let with_cursor = |entry: Entry| {
                let after = Cursor::new(entry.position + 1, end);
                (entry, after)
            };
            Ok(entries.into_iter().take(most).map(with_cursor).collect())
        })
    }

    /// Every entry of a directory but `.` and `..`, read as it is needed.
    pub fn entries(&self, ino: Ino) -> impl Iterator<Item = Result<Entry>> + '_ {
        let mut cursor = Some(Cursor::default());
        let batches = std::iter::from_fn(move || {
            let batch = self.list(ino, cursor?, 256);
            cursor = batch.as_ref().ok().and_then(|batch| batch.last()).map(|&(_, cursor)| cursor);
            Some(batch.map_or_else(
                |error| vec![Err(error)],
                |batch| batch.into_iter().map(|(entry, _)| Ok(entry)).collect(),
            ))
        });
        batches
            .flatten()
            .filter(|entry| entry.as_ref().map_or(true, |entry| entry.position >= FIRST_POSITION))
    }

    /// A path of the inode, for messages. What cannot be found of it is given as an inode number.
    pub fn describe(&self, mut ino: Ino) -> String {
        const DEEPEST: usize = 256;
        let mut path = String::new();
        for _ in 0..DEEPEST {
            let step = self.store.query(|tree| {
                let inode = Inode::load(tree, ino)?;
                let entry = Entry::load(tree, inode.parent, inode.position)?.filter(|entry| entry.ino == ino);
                Ok(entry.map(|entry| (inode.parent, entry.name)))
            });
            let Ok(Some((parent, name))) = step else { break };
            path = format!("/{}{path}", String::from_utf8_lossy(&name).escape_debug());
            ino = parent;
        }
        match ino {
            Ino::ROOT if path.is_empty() => "/".into(),
            Ino::ROOT => path,
            _ => format!("<inode {}>{path}", ino.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_keeps_its_place_and_fits_in_31_bits_for_half_a_billion_entries() {
        for end in (2..29).flat_map(|bits| [(1 << bits) - 1, 1 << bits, (2 << bits) - 1]) {
            for next in [1, end / 2, end] {
                let cursor = Cursor::new(next, end);
                let (found, limit) = cursor.range(u64::MAX);
                assert!(cursor.0 < 1 << 31 && found == next && (end..2 * end).contains(&limit));
                assert_eq!(Cursor::new(next, limit), cursor);
            }
        }
    }
}

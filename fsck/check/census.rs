//! One pass over all items in key order, which keeps a few words for each inode and each name.

use super::block_set::BlockSet;
use super::data::Verifier;
use super::findings::Findings;
use super::object::Object;
use super::reader::Reader;
use super::tree::Tree;
use annealfs::fs::directory::Index;
use annealfs::fs::tree::{Key, Kind};
use annealfs::fs::{FileKind, Ino, Result};
use std::collections::BTreeSet;

/// No filesystem gets this far, and sums of such numbers cannot overflow.
pub const INODE_LIMIT: u64 = 1 << 62;

/// What the check of names needs of an inode.
pub struct Known {
    pub ino: Ino,
    pub kind: FileKind,
    pub links: u32,
    pub parent: Ino,
    pub position: u64,
}

/// A directory entry without its name.
pub struct Link {
    pub directory: Ino,
    pub position: u64,
    pub ino: Ino,
    pub kind: FileKind,
}

pub struct Census<'a> {
    pub reader: &'a Reader<'a>,
    /// Tells where items may have been lost.
    pub tree: &'a Tree,
    pub index: Index,
    pub verifier: Option<Verifier>,
    pub tally: Tally,
    object: Option<Object>,
}

#[derive(Default)]
pub struct Tally {
    /// In order of their numbers.
    pub inodes: Vec<Known>,
    /// In order of directory and position.
    pub links: Vec<Link>,
    /// Each directory that has numbers left to hand out, with the next of them.
    pub next_children: Vec<(Ino, u64)>,
    /// The directory and position of each entry whose name an earlier one has.
    pub duplicates: Vec<(Ino, u64)>,
    pub orphans: BTreeSet<Ino>,
    /// The blocks of files, and whether two extents claim one of them.
    pub data: BlockSet,
    pub has_shared_blocks: bool,
    pub findings: Findings,
}

/// Whether the item is a bitmap or a summary, which a repair makes anew.
pub fn is_allocation(key: Key) -> bool {
    key.object == 0 && (key.kind == Kind::Bitmap as u8 || key.kind == Kind::Summary as u8)
}

impl<'a> Census<'a> {
    pub fn new(reader: &'a Reader, tree: &'a Tree, hash_key: &[u8; 16], verify_data: bool) -> Self {
        let (index, verifier) = (Index::new(hash_key), verify_data.then(Verifier::default));
        Self { reader, tree, index, verifier, tally: Tally::default(), object: None }
    }

    pub fn add(&mut self, key: Key, value: &[u8]) -> Result<()> {
        if key == Key::global(Kind::Orphan, key.offset) {
            self.tally.orphans.insert(Ino(key.offset));
        } else if (1..INODE_LIMIT).contains(&key.object) {
            let mut object = match self.object.take() {
                Some(object) if object.ino.0 == key.object => object,
                earlier => {
                    earlier.into_iter().for_each(|object| object.finish(self));
                    Object::new(Ino(key.object))
                }
            };
            object.add(self, key, value)?;
            self.object = Some(object);
        } else if !is_allocation(key) {
            self.tally.findings.lossy(None, format!("an item of kind {} belongs to no file", key.kind));
            self.tally.findings.remove(key);
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<(Tally, Verifier)> {
        self.object.take().into_iter().for_each(|object| object.finish(&mut self));
        let mut verifier = self.verifier.unwrap_or_default();
        verifier.verify(self.reader)?;
        Ok((self.tally, verifier))
    }
}

//! What a pass over all items keeps: a few words for each inode and each name.

use super::block_set::BlockSet;
use super::data::Verifier;
use super::findings::Findings;
use super::reader::Reader;
use super::tree::Tree;
use annealfs::fs::directory::Index;
use annealfs::fs::tree::{Key, Kind};
use annealfs::fs::{FileKind, Ino};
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

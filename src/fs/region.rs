//! What has changed since it was last put in order, and what is known to be out of order.
//!
//! Both are items of the tree, so they change in the same transaction as the files, and outlast
//! unmounts and crashes. Losing one loses speed only.

use super::space::TRACK_BLOCKS;
use super::tree::{Attempt, Key, Kind, Nodes, NodesMut};
use super::{Ino, Inode};
use std::ops::Range;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

/// A larger file takes longer to read than the seeks to it and back, so it is ordered by itself. A
/// smaller one belongs between its neighbours in its directory.
pub const SMALL_FILE_BLOCKS: u64 = 4 * TRACK_BLOCKS;
/// A region is about a second of reading: 128 MiB of a file, or as many typical small files.
const FILE_BLOCKS: u64 = 1 << 15;
const DIRECTORY_POSITIONS: u64 = 1 << 10;
const INDEX_BITS: u32 = 20;

/// A part of a large file or of a directory, as the offset of its item.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Region(pub u64);

impl Region {
    /// The last index stands for all later ones.
    fn new(ino: Ino, index: u64) -> Self {
        Self(ino.0 << INDEX_BITS | index.min((1 << INDEX_BITS) - 1))
    }

    pub fn of_block(file: Ino, block: u64) -> Self {
        Self::new(file, block / FILE_BLOCKS)
    }

    pub fn of_entry(directory: Ino, position: u64) -> Self {
        Self::new(directory, position / DIRECTORY_POSITIONS)
    }

    /// The region that a file's block is ordered with.
    pub fn holding(file: &Inode, block: u64) -> Self {
        match file.blocks > SMALL_FILE_BLOCKS {
            true => Self::of_block(file.ino, block),
            false => Self::of_entry(file.parent, file.position),
        }
    }

    pub fn ino(self) -> Ino {
        Ino(self.0 >> INDEX_BITS)
    }

    fn range(self, length: u64) -> Range<u64> {
        let index = self.0 % (1 << INDEX_BITS);
        index * length..if index + 1 == 1 << INDEX_BITS { u64::MAX } else { (index + 1) * length }
    }

    pub fn blocks(self) -> Range<u64> {
        self.range(FILE_BLOCKS)
    }

    pub fn positions(self) -> Range<u64> {
        self.range(DIRECTORY_POSITIONS)
    }

    pub fn key(self) -> Key {
        Key::global(Kind::Region, self.0)
    }

    /// Notes that an entry of a directory has gone. A region with none left is in order.
    pub fn mark_thinned(self, tree: &mut impl NodesMut) -> Attempt<()> {
        let (positions, key) = (self.positions(), self.ino().key(Kind::Entry, 0));
        match tree.range(key.at(positions.start), key.at(positions.end - 1), 1)?.is_empty() {
            true => tree.remove(self.key()).map(drop),
            false => self.mark(tree),
        }
    }

    /// Notes a change.
    pub fn mark(self, tree: &mut impl NodesMut) -> Attempt<()> {
        match Record::load(tree, self)? {
            Record { state: Record::CHANGED, .. } => Ok(()),
            record => Record { state: Record::CHANGED, ..record }.store(tree, self),
        }
    }
}

/// Removes some of the records of a deleted inode, and returns whether those were all.
pub fn forget(tree: &mut impl NodesMut, ino: Ino) -> Attempt<bool> {
    const MOST: usize = 64;
    let (first, last) = (Region::new(ino, 0).key(), Region::new(ino, u64::MAX).key());
    let keys: Vec<Key> = tree.range(first, last, MOST)?.into_iter().map(|(key, _)| key).collect();
    keys.iter().try_for_each(|&key| tree.remove(key).map(drop))?;
    Ok(keys.len() < MOST)
}

/// What is known of a region. One that is in order and was not tidied lately has no record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Record {
    pub state: u8,
    /// 1 if it would have been tidied with more free space.
    pub lacks_room: u8,
    /// How often it had lately been tidied when it last was, and that time, in ms since 1970.
    pub tidyings: u8,
    pub tidied_ms: U64,
    /// The modelled time to read it at best, and how much longer it takes.
    pub best_us: U32,
    pub excess_us: U32,
    /// Tidying pays once it is expected to be read this many thousandths of times.
    pub break_even: U32,
    /// Blocks that are out of place. The reads of those tell how often it is read.
    pub samples: [U64; 4],
}

impl Record {
    pub const SURVEYED: u8 = 0;
    pub const CHANGED: u8 = 1;
    /// A round is at work on it, and it has not changed since that began.
    pub const IN_HAND: u8 = 2;

    pub fn decode(value: &[u8]) -> Option<Self> {
        Self::read_from_bytes(value).ok().filter(|record| record.state <= Self::IN_HAND)
    }

    pub fn load(tree: &impl Nodes, region: Region) -> Attempt<Self> {
        Ok(tree.get(region.key())?.and_then(Self::decode).unwrap_or_else(Self::new_zeroed))
    }

    pub fn store(&self, tree: &mut impl NodesMut, region: Region) -> Attempt<()> {
        match self.state == Self::SURVEYED && self.tidyings == 0 && self.excess_us == 0 {
            true => tree.remove(region.key()).map(drop),
            false => tree.put(region.key(), self.as_bytes()),
        }
    }
}

/// What programs have written and rounds have moved, over the volume's life. Counts are of blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Ledger {
    /// From this inode on, changes may have been made by a version that kept no records of them.
    pub unrecorded_from: U64,
    pub written: U64,
    pub moved: U64,
    /// How much gathering free space may still move. Writing adds to it.
    pub allowance: U64,
    /// `written` and the free blocks, when free space was last looked at.
    pub written_then: U64,
    pub free_then: U64,
}

impl Ledger {
    pub const KEY: Key = Key::global(Kind::Ledger, 0);

    /// That of a volume whose every change is recorded.
    pub fn fresh() -> Self {
        Self { unrecorded_from: u64::MAX.into(), ..Self::new_zeroed() }
    }

    pub fn decode(value: &[u8]) -> Option<Self> {
        Self::read_from_bytes(value).ok()
    }

    pub fn load(tree: &impl Nodes) -> Attempt<Self> {
        let unknown = || Self { allowance: u64::MAX.into(), ..Self::new_zeroed() };
        Ok(tree.get(Self::KEY)?.and_then(Self::decode).unwrap_or_else(unknown))
    }

    pub fn edit(tree: &mut impl NodesMut, edit: impl FnOnce(&mut Self)) -> Attempt<()> {
        let mut ledger = Self::load(tree)?;
        edit(&mut ledger);
        tree.put(Self::KEY, ledger.as_bytes())
    }

    pub fn add_written(&mut self, blocks: u64) {
        self.written = self.written.get().saturating_add(blocks).into();
        self.allowance = self.allowance.get().saturating_add(blocks).into();
    }

    pub fn add_moved(&mut self, blocks: u64) {
        self.moved = self.moved.get().saturating_add(blocks).into();
    }
}

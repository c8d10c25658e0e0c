//! The record from which a filesystem is found: its journal, its root node and its totals.

use crate::address::{BLOCK_BYTES, Span};
use crate::fs::tree::Pointer;
use crate::fs::{Error, Result};
use crate::volume::Volume;
use std::ops::RangeInclusive;
use std::time::UNIX_EPOCH;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub const JOURNAL_BLOCKS: RangeInclusive<u64> = 256..=16_384;

/// What the whole filesystem counts. Each journal record carries the newest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Totals {
    /// Blocks of files and of nodes.
    pub used_blocks: U64,
    pub inodes: U64,
    /// The first inode number that no directory has been given to hand out.
    pub next_inode: U64,
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Anchor {
    pub root: Pointer,
    /// The journal is the first so many usable blocks.
    pub journal_blocks: U32,
    /// 1 if the journal may hold records, 0 after a clean unmount.
    pub is_open: U32,
    /// The position in the journal of the first record that is not yet in the nodes.
    pub start: U64,
    /// Marks the records of this mount, and no earlier one's.
    pub salt: U64,
    /// The key of the hash of names.
    pub hash_key: [u8; 16],
    pub totals: Totals,
}

impl Anchor {
    pub fn read(volume: &Volume) -> Result<Self> {
        let sound = |anchor: &Self| {
            let blocks = u64::from(anchor.journal_blocks.get());
            JOURNAL_BLOCKS.contains(&blocks) && blocks < volume.usable().len && anchor.start.get() < 1 << 62
        };
        let anchor = Self::read_from_bytes(&volume.anchor()).ok().filter(sound);
        anchor.ok_or_else(|| Error::damaged("the journal anchor describes an impossible filesystem"))
    }

    /// Disowns every journal record so far. Nobody without the key can guess the new salt, and the time in
    /// it keeps two histories of one image from coming to the same anchor, which an SSD would trust.
    pub fn renew_salt(&mut self, volume: &Volume) {
        let time = volume.now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().to_le_bytes();
        let hasher = siphasher::sip::SipHasher13::new_with_key(&self.hash_key);
        self.salt = hasher.hash(&[self.salt.as_bytes(), &time].concat()).into();
    }

    pub fn write(&self, volume: &Volume) -> Result<()> {
        Ok(volume.store_anchor(self.as_bytes())?)
    }

    pub fn journal(&self, volume: &Volume) -> Span {
        Span::new(volume.usable().start, self.journal_blocks.get().into())
    }

    pub fn journal_bytes(&self) -> u64 {
        u64::from(self.journal_blocks.get()) * BLOCK_BYTES
    }

    /// The blocks that files and nodes may take.
    pub fn area(&self, volume: &Volume) -> Span {
        Span::between(self.journal(volume).end(), volume.usable().end())
    }
}

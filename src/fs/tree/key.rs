//! What items are sorted by.

/// The kinds of item. Those of one inode lie together, in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    Inode = 1,
    /// Part `offset` of the inode's extended attributes.
    Attributes = 2,
    /// Part `offset` of a tiny file's bytes or a symlink's target.
    Inline = 3,
    /// The blocks of a file from block `offset` on.
    Extent = 4,
    /// From the hash of a name to its entry's position.
    Name = 5,
    /// The directory entry at position `offset`.
    Entry = 6,
    /// Which blocks of group `offset` are used.
    Bitmap = 16,
    /// The longest free run of each group in region `offset`.
    Summary = 17,
    /// Inode `offset` has blocks to be freed.
    Orphan = 18,
    /// The part of a file or a directory that `offset` stands for has changed, or is out of order.
    Region = 19,
    /// How much has been written and moved.
    Ledger = 20,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    /// An inode number, or 0 for the filesystem's own items.
    pub object: u64,
    pub kind: u8,
    pub offset: u64,
}

impl Key {
    pub const SIZE: usize = 17;
    pub const MIN: Self = Self { object: 0, kind: 0, offset: 0 };

    pub const fn new(object: u64, kind: Kind, offset: u64) -> Self {
        Self { object, kind: kind as u8, offset }
    }

    /// One of the filesystem's own items.
    pub const fn global(kind: Kind, offset: u64) -> Self {
        Self::new(0, kind, offset)
    }

    /// The key of the same object and kind at another offset.
    pub const fn at(self, offset: u64) -> Self {
        Self { offset, ..self }
    }

    /// `self < other` without a branch, since a search's branches cannot be predicted.
    #[inline]
    pub(super) fn precedes(self, other: Self) -> bool {
        let head = |key: Self| u128::from(key.object) << 8 | u128::from(key.kind);
        head(self) < head(other) + u128::from(self.offset < other.offset)
    }

    #[inline]
    pub(super) fn decode(bytes: &[u8; Self::SIZE]) -> Self {
        let number = |bytes: Option<&[u8; 8]>| bytes.map_or(0, |&bytes| u64::from_le_bytes(bytes));
        Self { object: number(bytes.first_chunk()), kind: bytes[8], offset: number(bytes.last_chunk()) }
    }

    pub(super) fn encode(self, bytes: &mut [u8]) {
        bytes[..8].copy_from_slice(&self.object.to_le_bytes());
        bytes[8] = self.kind;
        bytes[9..Self::SIZE].copy_from_slice(&self.offset.to_le_bytes());
    }
}

//! The kinds of address, as types that do not mix.

mod set;

pub use set::SpanSet;

use std::fmt;
use std::ops::{Add, Sub};

/// The unit of allocation, of checksums and of the hot area.
pub const BLOCK_SIZE: usize = 4096;
/// [`BLOCK_SIZE`], for arithmetic on offsets.
pub const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;

macro_rules! block_address {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl $name {
            /// The same address in bytes.
            pub const fn offset(self) -> u64 {
                self.0 * BLOCK_BYTES
            }
        }

        impl Add<u64> for $name {
            type Output = Self;
            fn add(self, blocks: u64) -> Self {
                Self(self.0 + blocks)
            }
        }

        impl Sub for $name {
            type Output = u64;
            fn sub(self, earlier: Self) -> u64 {
                self.0 - earlier.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }
    };
}

block_address! {
    /// A logical block. Its number stays the same wherever the block is moved.
    Block
}
block_address! {
    /// A block of the device.
    Physical
}
block_address! {
    /// A block of the hot area, counted from the area's start.
    Slot
}

/// A virtual cylinder: a fixed run of logical blocks that moves as one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cylinder(pub u32);

/// A place on the device that holds one cylinder.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position(pub u32);

/// Consecutive logical blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span {
    pub start: Block,
    pub len: u64,
}

impl Span {
    pub const fn new(start: Block, len: u64) -> Self {
        Self { start, len }
    }

    /// From `start` up to `end`; empty if `end` is not later.
    pub fn between(start: Block, end: Block) -> Self {
        Self { start, len: end.0.saturating_sub(start.0) }
    }

    /// The blocks that `size` bytes at `offset` touch.
    pub fn covering(offset: u64, size: u64) -> Self {
        Self::between(Block(offset / BLOCK_BYTES), Block(offset.saturating_add(size).div_ceil(BLOCK_BYTES)))
    }

    pub fn end(self) -> Block {
        self.start + self.len
    }

    pub fn is_empty(self) -> bool {
        self.len == 0
    }

    pub fn contains(self, block: Block) -> bool {
        self.start <= block && block < self.end()
    }

    /// Whether all of `inner` lies in this span. Safe on numbers read from an image.
    pub fn encloses(self, inner: Self) -> bool {
        self.start <= inner.start && inner.start <= self.end() && inner.len <= self.end() - inner.start
    }

    /// The blocks in both spans, if there are any.
    pub fn overlap(self, other: Self) -> Option<Self> {
        let both = Self::between(self.start.max(other.start), self.end().min(other.end()));
        (!both.is_empty()).then_some(both)
    }

    /// What is left of this span between `parts`, which come in order and each touch it.
    pub fn without(self, parts: impl Iterator<Item = Self>) -> Vec<Self> {
        let mut next = self.start;
        let ends = parts.chain([Self::new(self.end(), 0)]);
        let gaps = ends.map(|part| Self::between(std::mem::replace(&mut next, part.end()), part.start));
        gaps.filter(|gap| !gap.is_empty()).collect()
    }

    pub fn blocks(self) -> impl Iterator<Item = Block> {
        (self.start.0..self.end().0).map(Block)
    }

    /// This span in parts of at most `most` blocks.
    pub fn chunks(self, most: u64) -> impl Iterator<Item = Self> {
        (0..self.len.div_ceil(most))
            .map(move |n| Self::new(self.start + n * most, most.min(self.len - n * most)))
    }
}

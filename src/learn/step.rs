//! One thing that a program asks for, by path.

use std::ops::Range;
use std::sync::Arc;

/// A sequential read longer than this takes ten times as long as reaching it, so it stays at home.
pub const LONGEST_READ_BLOCKS: u64 = 2048;

/// From the root of the volume, with a slash before each name. The root's is empty.
pub type Path = Arc<[u8]>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ask {
    /// The name was looked up, whether or not it was there.
    Look,
    /// Its time of birth was asked for, which takes a request of its own.
    Stat,
    List,
    /// The symlink was read, and had this target.
    Link(Box<[u8]>),
    /// If the file ended with these blocks, whatever it has grown by is wanted too.
    Read {
        blocks: Range<u64>,
        to_end: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub path: Path,
    pub ask: Ask,
}

impl Step {
    pub(super) fn is_read(&self) -> bool {
        matches!(self.ask, Ask::Read { .. })
    }

    /// The blocks that are worth reading early of a file that now has `file_blocks`.
    pub fn blocks_of(&self, file_blocks: u64) -> Range<u64> {
        match self.ask {
            Ask::Read { ref blocks, to_end } if blocks.end - blocks.start <= LONGEST_READ_BLOCKS => {
                let end = if to_end { blocks.start + LONGEST_READ_BLOCKS } else { blocks.end };
                blocks.start..end.min(file_blocks).max(blocks.start)
            }
            _ => 0..0,
        }
    }

    /// About how many slots it takes in a chain, its share of a leaf aside.
    pub fn weight(&self) -> u64 {
        let Ask::Read { blocks, .. } = &self.ask else { return 0 };
        Some(blocks.end - blocks.start).filter(|&length| length <= LONGEST_READ_BLOCKS).unwrap_or(0)
    }

    /// What it costs to take, in lookups. A leaf serves about eight of those.
    pub(super) fn size(&self) -> u64 {
        1 + 8 * self.weight()
    }
}

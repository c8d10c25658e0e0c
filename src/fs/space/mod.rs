//! Which blocks are free, and which to use next.

mod allocator;
pub mod bitmap;
mod search;
#[cfg(test)]
mod tests;
mod windows;

pub use allocator::{Allocator, is_scarce};
pub use search::TRACK_BLOCKS;
pub use windows::Purpose;

/// How far into the reserve an operation may reach. The reserve lets a full filesystem be
/// overwritten and emptied, both of which need new blocks before they free old ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    NewData,
    NewMetadata,
    /// The new blocks of what a round moves.
    Move,
    /// The new blocks of an overwrite, which must leave room for the metadata that points at them.
    Replacement,
    Overwrite,
    Removal,
}

impl Need {
    /// The blocks that must stay free, in a filesystem of `blocks`.
    pub fn floor(self, blocks: u64) -> u64 {
        // Most of it is for extents: writes in random order can leave one for each block, and both
        // copies of those take 2.2% in packed leaves. A step holds the nodes of any one transaction.
        let (reserve, step) = (blocks / 25 + 128, blocks / 400 + 32);
        match self {
            Self::NewData => reserve,
            Self::NewMetadata => reserve - step,
            Self::Move => reserve / 2,
            Self::Replacement => 2 * step,
            Self::Overwrite => step,
            Self::Removal => 0,
        }
    }

    /// Whether as many blocks will be freed as are taken.
    pub fn is_passing(self) -> bool {
        matches!(self, Self::Move | Self::Replacement)
    }

    /// The blocks that must stay at hand while others wait to be reused. Data leaves some for nodes.
    pub fn passing_floor(self, blocks: u64) -> u64 {
        match self {
            Self::NewData => Self::Replacement.floor(blocks),
            Self::NewMetadata => Self::Overwrite.floor(blocks),
            _ => self.floor(blocks),
        }
    }
}

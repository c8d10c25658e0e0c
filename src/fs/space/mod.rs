//! Which blocks are free, and which to use next.

mod allocator;
pub mod bitmap;
#[cfg(test)]
mod tests;

pub use allocator::{Allocator, Purpose};

/// How far into the reserve an operation may reach. The reserve lets a full filesystem be
/// overwritten and emptied, both of which need new blocks before they free old ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    NewData,
    NewMetadata,
    Overwrite,
    Removal,
}

impl Need {
    /// The blocks that must stay free, in a filesystem of `blocks`.
    pub fn floor(self, blocks: u64) -> u64 {
        let reserve = blocks / 100 + 128;
        match self {
            Self::NewData => reserve,
            Self::NewMetadata => reserve * 3 / 4,
            Self::Overwrite => reserve / 4,
            Self::Removal => 0,
        }
    }
}

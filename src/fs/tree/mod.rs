//! The one B+tree that holds all metadata.
//!
//! Nodes are updated in place, so they keep their logical addresses, and each is stored twice. The
//! root never moves. No node but the root is empty, and an interior node's first key is
//! [`Key::MIN`].

pub mod arrange;
mod edit;
mod key;
mod node;
mod search;
#[cfg(test)]
pub(super) mod tests;

pub use edit::NodesMut;
pub use key::{Key, Kind};
pub use node::{MOST_VALUE_BYTES, Node, Pointer};
pub use search::{Nodes, Reach};

use super::Error;

/// Why work on the tree stopped. Nothing waits for the disk while it holds the tree's lock: it
/// stops, and is run again when what it lacked is there.
#[derive(Debug)]
pub enum Abort {
    Uncached(Pointer),
    /// There is room, but in blocks that were freed too lately to be used again.
    Unreclaimed,
    Failed(Error),
}

/// What one run of some work on the tree comes to.
pub type Attempt<T> = Result<T, Abort>;

impl From<Error> for Abort {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

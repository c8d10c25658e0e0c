//! The bytes of regular files.
//!
//! No write changes a byte that a committed checksum covers. An overwrite goes to new blocks. An
//! append may rewrite the last block in place, because its checksum covers only the bytes in use.

mod ahead;
pub mod extent;
mod mend;
mod read;
mod resize;
mod sparse;
mod tails;
mod write;

pub use sparse::Seek;
pub(super) use tails::Tails;
pub(super) use write::Written;

/// A file of at most this size that has no blocks keeps its bytes beside its inode.
pub const INLINE_BYTES: u64 = 512;

//! What can go wrong below the files.

use std::io;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an image cannot be opened, read or written.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("not an annealfs image")]
    NotAnnealfs,
    #[error("format version {0} is newer than this annealfs; upgrade annealfs")]
    NewerFormat(u32),
    #[error("uses the feature `{0}`, which this annealfs does not know; upgrade annealfs")]
    UnknownFeature(String),
    #[error("cut short: {found} bytes are left of {expected}")]
    CutShort { found: u64, expected: u64 },
    #[error("{0}; run fsck-annealfs")]
    Damaged(String),
    #[error("{0}")]
    Invalid(String),
    #[error("the filesystem is read-only")]
    ReadOnly,
    #[error("an earlier write failed, so nothing more is written; unmount and run fsck-annealfs")]
    Failed,
    #[error("stopped before the rearrangement was finished")]
    Stopped,
}

//! Short ways to write down operations.

use crate::model::{File, Kind, Operation, Rename};

pub fn file(path: &str) -> File {
    File::Path(path.into())
}

pub fn create(path: &str) -> Operation {
    Operation::Create { path: path.into(), kind: Kind::File, permissions: 0o644 }
}

pub fn make_directory(path: &str) -> Operation {
    Operation::Create { path: path.into(), kind: Kind::Directory, permissions: 0o755 }
}

pub fn write(path: &str, offset: u64, length: usize, seed: u64) -> Operation {
    Operation::Write { file: file(path), offset, length, seed }
}

pub fn read(path: &str, offset: u64, length: usize) -> Operation {
    Operation::Read { file: file(path), offset, length }
}

pub fn truncate(path: &str, size: u64) -> Operation {
    Operation::Truncate { file: file(path), size }
}

/// Takes space without changing the size.
pub fn reserve(path: &str, offset: u64, length: u64) -> Operation {
    Operation::Reserve { file: file(path), offset, length, keep_size: true }
}

pub fn punch(path: &str, offset: u64, length: u64) -> Operation {
    Operation::Punch { file: file(path), offset, length }
}

pub fn unlink(path: &str) -> Operation {
    Operation::Unlink { path: path.into() }
}

pub fn rename(from: &str, to: &str, how: Rename) -> Operation {
    Operation::Rename { from: from.into(), to: to.into(), how }
}

pub fn set_attribute(path: &str, length: usize, seed: u64) -> Operation {
    Operation::SetAttribute { path: path.into(), name: b"user.note".into(), length, seed }
}

//! What a program can ask of a filesystem.

use std::path::PathBuf;

/// The bytes of a read, nothing for any other operation, or an errno.
pub type Outcome = Result<Vec<u8>, i32>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

/// A regular file, by name or as it was opened.
#[derive(Clone, Debug)]
pub enum File {
    Path(PathBuf),
    Handle(u32),
}

/// Paths are relative, and all but their last part is an existing directory. No umask applies, and
/// no operation follows a symlink. A `seed` and a `length` stand for the bytes of [`super::pattern`].
#[derive(Clone, Debug)]
pub enum Operation {
    /// Anything but a symlink. It fails if the name exists.
    Create {
        path: PathBuf,
        kind: Kind,
        permissions: u16,
    },
    Symlink {
        path: PathBuf,
        target: Vec<u8>,
    },
    Link {
        from: PathBuf,
        to: PathBuf,
    },
    Unlink {
        path: PathBuf,
    },
    RemoveDirectory {
        path: PathBuf,
    },
    Rename {
        from: PathBuf,
        to: PathBuf,
        how: Rename,
    },
    /// Opens a regular file for reading and writing, under a handle that is not in use.
    Open {
        path: PathBuf,
        handle: u32,
    },
    Close {
        handle: u32,
    },
    Read {
        file: File,
        offset: u64,
        length: usize,
    },
    Write {
        file: File,
        offset: u64,
        length: usize,
        seed: u64,
    },
    Truncate {
        file: File,
        size: u64,
    },
    Reserve {
        file: File,
        offset: u64,
        length: u64,
        keep_size: bool,
    },
    Punch {
        file: File,
        offset: u64,
        length: u64,
    },
    SetPermissions {
        path: PathBuf,
        permissions: u16,
    },
    SetAttribute {
        path: PathBuf,
        name: Vec<u8>,
        length: usize,
        seed: u64,
    },
    RemoveAttribute {
        path: PathBuf,
        name: Vec<u8>,
    },
    /// Makes everything durable.
    Sync,
}

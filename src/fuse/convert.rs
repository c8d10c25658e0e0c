//! The filesystem's types as the kernel's. This is the one place that turns errors into errno.

use crate::address::BLOCK_BYTES;
use crate::fs::file::INLINE_BYTES;
use crate::fs::{Entry, Error, FileKind, Ino, Inode};
use crate::volume;
use fuser::{Errno, FileAttr, FileType, Generation, INodeNo};

/// About what a directory takes for each entry.
const ENTRY_BYTES: u64 = 64;

pub(super) fn errno(error: &Error) -> Errno {
    Errno::from_i32(match error {
        Error::NotFound => libc::ENOENT,
        Error::Exists => libc::EEXIST,
        Error::NotDirectory => libc::ENOTDIR,
        Error::IsDirectory => libc::EISDIR,
        Error::NotEmpty => libc::ENOTEMPTY,
        Error::NameTooLong => libc::ENAMETOOLONG,
        Error::TooManyLinks => libc::EMLINK,
        Error::NoSpace => libc::ENOSPC,
        Error::TooLarge => libc::EFBIG,
        Error::NoAttribute => libc::ENODATA,
        Error::PastEnd => libc::ENXIO,
        Error::NotPermitted => libc::EPERM,
        Error::NotSupported => libc::EOPNOTSUPP,
        Error::Invalid => libc::EINVAL,
        Error::Volume(volume::Error::ReadOnly | volume::Error::Failed) => libc::EROFS,
        Error::Volume(_) => libc::EIO,
    })
}

pub(super) fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::File => FileType::RegularFile,
        FileKind::Directory => FileType::Directory,
        FileKind::Symlink => FileType::Symlink,
        FileKind::Fifo => FileType::NamedPipe,
        FileKind::Socket => FileType::Socket,
        FileKind::CharacterDevice => FileType::CharDevice,
        FileKind::BlockDevice => FileType::BlockDevice,
    }
}

pub(super) fn attributes(inode: &Inode) -> FileAttr {
    let directory_bytes = (inode.size.min(1 << 40) * ENTRY_BYTES + 1).next_multiple_of(BLOCK_BYTES);
    let (size, stored_bytes) = match inode.kind {
        FileKind::Directory => (directory_bytes, directory_bytes),
        // With no blocks at all, archivers would take a tiny file for a hole.
        FileKind::File if inode.blocks == 0 && inode.size <= INLINE_BYTES => (inode.size, inode.size),
        _ => (inode.size, inode.blocks.saturating_mul(BLOCK_BYTES)),
    };
    FileAttr {
        ino: INodeNo(inode.ino.0),
        size,
        blocks: stored_bytes.div_ceil(512),
        atime: inode.accessed.into(),
        mtime: inode.modified.into(),
        ctime: inode.changed.into(),
        crtime: inode.born.into(),
        kind: file_type(inode.kind),
        perm: inode.permissions,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: BLOCK_BYTES as u32,
        flags: 0,
    }
}

/// Tells a file handle's inode from another of the same number, which a power cut or a new filesystem
/// on the same device can bring about.
pub(super) fn generation(inode: &Inode) -> Generation {
    let born = (inode.born.seconds as u32).wrapping_mul(1_000_000_000).wrapping_add(inode.born.nanoseconds);
    Generation(if inode.ino == Ino::ROOT { 0 } else { born.into() })
}

/// Inode number 0 tells the kernel that there is no such name.
pub(super) fn absent() -> FileAttr {
    attributes(&Inode::new(Ino(0), FileKind::File, 0, (0, 0), <_>::default()))
}

/// For an entry that is listed without its inode. The number must be real, because the C library
/// hides entries of inode 0. The impossible size makes the kernel list the name and forget the rest.
pub(super) fn bare(entry: &Entry) -> FileAttr {
    FileAttr { ino: INodeNo(entry.ino.0), kind: file_type(entry.kind), size: u64::MAX, ..absent() }
}

//! The public API: the files of an unmounted image, by path.

use crate::device::{Buffer, FileDevice};
use crate::fs::{self, Error, FileKind, Filesystem, Ino, Inode, New, Result};
use crate::volume::{self, Format};
use rustix::process::{getgid, getuid};
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path};
use std::sync::Arc;
use std::time::SystemTime;

/// The most that one [`Image::read_at`] reads.
const LONGEST_READ: usize = 1 << 20;

/// An open image file or block device. Any number of threads may use it at once.
///
/// It is locked, so it cannot be mounted meanwhile. Paths start at the image's root and may not hold
/// `..`. Symlinks are not followed, and permissions are not checked. What chattr(1) has made immutable or
/// append-only is protected here too, with [`Error::NotPermitted`].
///
/// Changes are durable after [`Image::sync`] or [`Image::close`]. Dropping an image without either
/// is like a crash: the next open recovers it.
pub struct Image(Filesystem);

/// What [`Image::metadata`] says about a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// Whether it is a regular file, a directory or something else.
    pub kind: FileKind,
    /// In bytes; of a directory, its number of entries.
    pub size: u64,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    /// When its content last changed.
    pub modified: SystemTime,
}

fn owner() -> (u32, u32) {
    (getuid().as_raw(), getgid().as_raw())
}

impl Image {
    /// Makes an empty filesystem of `size` bytes, from 16 MiB to 64 TiB, in a new sparse file.
    pub fn create(path: impl AsRef<Path>, size: u64) -> Result<Self> {
        let superblock = Format { uuid: rand::random(), ..Format::default() }.superblock(size)?;
        let device = Arc::new(FileDevice::create(path.as_ref(), size).map_err(volume::Error::Io)?);
        fs::format(device.clone(), &superblock, owner(), rand::random(), volume::Options::default())?;
        Filesystem::open_unmounted(device, true).map(Self)
    }

    /// Opens an image for reading and writing, and recovers it if it was not closed.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_as(path.as_ref(), true)
    }

    /// Opens an image without ever writing to it. Other readers may have it open too.
    pub fn open_read_only(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_as(path.as_ref(), false)
    }

    fn open_as(path: &Path, writable: bool) -> Result<Self> {
        let device = FileDevice::open(path, writable).map_err(volume::Error::Io)?;
        Filesystem::open_unmounted(Arc::new(device), writable).map(Self)
    }

    fn find(&self, path: &Path) -> Result<Inode> {
        path.components().try_fold(self.0.inode(Ino::ROOT)?, |directory, component| match component {
            Component::RootDir | Component::CurDir => Ok(directory),
            _ if !directory.is_directory() => Err(Error::NotDirectory),
            name => self.0.lookup(directory.ino, name.as_os_str().as_bytes()),
        })
    }

    /// The directory that `path` lies in, and its last name.
    fn split<'a>(&self, path: &'a Path) -> Result<(Ino, &'a [u8])> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Error::Invalid)?;
        Ok((self.find(parent)?.ino, name.as_bytes()))
    }

    fn make(&self, path: &Path, kind: FileKind, permissions: u16) -> Result<()> {
        let ((parent, name), (uid, gid)) = (self.split(path)?, owner());
        self.0.create(parent, name, &New { uid, gid, ..New::of(kind, permissions) }).map(drop)
    }

    /// Makes a directory of mode 0755 that belongs to the calling user.
    pub fn create_dir(&self, path: impl AsRef<Path>) -> Result<()> {
        self.make(path.as_ref(), FileKind::Directory, 0o755)
    }

    /// Makes an empty file of mode 0644 that belongs to the calling user. The name must be new.
    pub fn create_file(&self, path: impl AsRef<Path>) -> Result<()> {
        self.make(path.as_ref(), FileKind::File, 0o644)
    }

    /// Writes all of `data` at `offset`. After [`Error::NoSpace`], a first part may have been written.
    pub fn write_at(&self, path: impl AsRef<Path>, offset: u64, data: &[u8]) -> Result<()> {
        let written = self.0.write(self.find(path.as_ref())?.ino, offset, data)?;
        if written == data.len() { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Fills `buffer` from `offset` on, and returns how much was read: less only at the file's end.
    /// Every block is checked against its checksum.
    pub fn read_at(&self, path: impl AsRef<Path>, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let (ino, mut scratch, mut filled) = (self.find(path.as_ref())?.ino, Buffer::default(), 0);
        for piece in buffer.chunks_mut(LONGEST_READ) {
            let bytes = self.0.read(ino, offset + filled as u64, piece.len(), &mut scratch)?;
            piece[..bytes.len()].copy_from_slice(bytes);
            filled += bytes.len();
        }
        Ok(filled)
    }

    /// The names in a directory, oldest first, without `.` and `..`.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> Result<Vec<OsString>> {
        self.0
            .entries(self.find(path.as_ref())?.ino)
            .map(|entry| Ok(OsString::from_vec(entry?.name)))
            .collect()
    }

    /// The kind, size, permissions and time of a file.
    pub fn metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        let Inode { kind, size, permissions, modified, .. } = self.find(path.as_ref())?;
        Ok(Metadata { kind, size, permissions, modified: modified.into() })
    }

    /// Removes a file or an empty directory.
    pub fn remove(&self, path: impl AsRef<Path>) -> Result<()> {
        let (parent, name) = self.split(path.as_ref())?;
        match self.0.unlink(parent, name) {
            Err(Error::IsDirectory) => self.0.remove_directory(parent, name),
            other => other,
        }
    }

    /// Returns once every change made so far is durable.
    pub fn sync(&self) -> Result<()> {
        self.0.sync()
    }

    /// Makes every change durable, empties the journal and unlocks the image.
    pub fn close(self) -> Result<()> {
        self.0.close()
    }
}

//! The host's files, reached by descriptor: no path grows too long, and no symlink is followed.

pub mod spares;

use crate::fs::inode::Flags;
use crate::fs::xattr::Attributes;
use crate::fs::{Inode, Time};
use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, SeekFrom, Stat, Timespec, Uid, XattrFlags};
use rustix::io::Errno;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::Path;

/// How much of a file is copied at once.
pub const PIECE_SIZE: usize = 1 << 20;
/// In a progress bar, copying a name counts as copying this much.
pub const NAME_WORK_BYTES: u64 = 16 << 10;
/// The kernel's limit on an attribute's value, and on the list of names.
const LONGEST_ATTRIBUTE: usize = 65_536;

/// What tells one file from every other.
pub type Identity = (u64, u64);

pub fn identity(status: &Stat) -> Identity {
    (status.st_dev, status.st_ino)
}

/// The parts of `bytes` that are not holes, none longer than [`PIECE_SIZE`].
pub fn data_pieces(file: &File, bytes: Range<u64>) -> impl Iterator<Item = io::Result<Range<u64>>> {
    let (mut run, end) = (bytes.start..bytes.start, bytes.end);
    std::iter::from_fn(move || {
        if run.is_empty() && run.start < end {
            let found = fs::seek(file, SeekFrom::Data(run.start))
                .and_then(|data| Ok(data..fs::seek(file, SeekFrom::Hole(data))?.min(end)));
            run = match found {
                Ok(found) => found,
                Err(Errno::NXIO) => return None,
                // Devices cannot say where their holes are.
                Err(Errno::INVAL) => run.start..end,
                Err(error) => return Some(Err(error.into())),
            };
        }
        let piece = run.start..run.end.min(run.start.saturating_add(PIECE_SIZE as u64));
        run.start = piece.end;
        (!piece.is_empty()).then_some(Ok(piece))
    })
}

/// An open file of any kind.
pub struct Handle {
    file: File,
    /// Symlinks and special files are only located, not opened, and most calls need this name for them.
    alias: Option<String>,
}

impl Handle {
    /// Leaves the access time alone where that is allowed.
    fn open(&self, name: &[u8], flags: OFlags) -> io::Result<Self> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let open = |flags| fs::openat(&self.file, name, flags, Mode::RUSR | Mode::WUSR);
        let file = match open(flags | OFlags::NOATIME) {
            Err(Errno::PERM) => open(flags)?,
            other => other?,
        };
        let alias = flags.contains(OFlags::PATH).then(|| format!("/proc/self/fd/{}", file.as_raw_fd()));
        Ok(Self { file: file.into(), alias })
    }

    /// Opens a regular file in this directory for reading, or locates any other kind.
    pub fn open_child(&self, name: &[u8]) -> io::Result<(Self, Stat)> {
        let kind = FileType::from_raw_mode(fs::statat(&self.file, name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode);
        let child = self.open(name, if kind.is_file() { OFlags::NONBLOCK } else { OFlags::PATH })?;
        let status = fs::fstat(&child.file)?;
        Ok((child, status))
    }

    /// Makes a new, private file in this directory.
    pub fn create_child(&self, name: &[u8]) -> io::Result<Self> {
        self.open(name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)
    }

    pub fn open_directory(&self, name: &[u8]) -> io::Result<Self> {
        self.open(name, OFlags::DIRECTORY)
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn attributes(&self) -> io::Result<Attributes> {
        let list = |names: &mut [u8]| match &self.alias {
            Some(alias) => fs::listxattr(alias, names),
            None => fs::flistxattr(&self.file, names),
        };
        // Most files have none.
        if matches!(list(&mut [0]), Ok(0) | Err(Errno::NOTSUP)) {
            return Ok(Attributes::new());
        }
        let (mut names, mut value) = (vec![0; LONGEST_ATTRIBUTE], vec![0; LONGEST_ATTRIBUTE]);
        let length = list(&mut names)?;
        let read = |name: &[u8]| {
            let length = match &self.alias {
                Some(alias) => fs::getxattr(alias, name, &mut value[..]),
                None => fs::fgetxattr(&self.file, name, &mut value[..]),
            };
            Ok((name.to_vec(), value[..length?].to_vec()))
        };
        names[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(read).collect()
    }

    pub fn set_attribute(&self, name: &[u8], value: &[u8]) -> rustix::io::Result<()> {
        match &self.alias {
            Some(alias) => fs::setxattr(alias, name, value, XattrFlags::empty()),
            None => fs::fsetxattr(&self.file, name, value, XattrFlags::empty()),
        }
    }

    /// The highest number stands for no change, so it cannot be set.
    pub fn set_owner(&self, uid: Option<u32>, gid: u32) -> rustix::io::Result<()> {
        if uid == Some(u32::MAX) || gid == u32::MAX {
            return Err(Errno::INVAL);
        }
        fs::chownat(&self.file, "", uid.map(Uid::from_raw), Some(Gid::from_raw(gid)), AtFlags::EMPTY_PATH)
    }

    pub fn set_permissions(&self, permissions: u16) -> rustix::io::Result<()> {
        let mode = Mode::from_raw_mode(permissions.into());
        self.alias.as_ref().map_or_else(|| fs::fchmod(&self.file, mode), |alias| fs::chmod(alias, mode))
    }

    /// Those of its chattr(1) flags that annealfs has.
    pub fn flags(&self) -> Flags {
        fs::ioctl_getflags(&self.file).map_or(Flags::default(), |flags| Flags::among(flags.bits()))
    }

    /// Replaces the flags that annealfs has, and keeps the host's others.
    pub fn set_flags(&self, flags: Flags) -> rustix::io::Result<()> {
        let present = fs::ioctl_getflags(&self.file)?.bits();
        let others = present & !Flags::among(present).bits();
        fs::ioctl_setflags(&self.file, fs::IFlags::from_bits_retain(others | flags.bits()))
    }

    /// When it was made, if its filesystem knows.
    pub fn born(&self) -> Option<Time> {
        self.file.metadata().and_then(|metadata| metadata.created()).ok().map(Time::from)
    }

    pub fn set_times(&self, inode: &Inode) -> rustix::io::Result<()> {
        let convert = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds.into() };
        let times = fs::Timestamps {
            last_access: convert(inode.accessed),
            last_modification: convert(inode.modified),
        };
        match &self.alias {
            Some(alias) => fs::utimensat(fs::CWD, alias, &times, AtFlags::empty()),
            None => fs::futimens(&self.file, &times),
        }
    }
}

/// A place in a tree. It keeps one descriptor open at any depth.
pub struct Descent {
    here: Handle,
    /// For each step down, the directory that was left and the name that was taken.
    steps: Vec<(Identity, Vec<u8>)>,
}

impl Descent {
    pub fn open(root: &Path) -> io::Result<Self> {
        let file = fs::open(root, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?.into();
        Ok(Self { here: Handle { file, alias: None }.open_directory(b".")?, steps: Vec::new() })
    }

    pub fn here(&self) -> &Handle {
        &self.here
    }

    pub fn enter(&mut self, name: &[u8]) -> io::Result<()> {
        let above = identity(&fs::fstat(&self.here.file)?);
        self.here = self.here.open_directory(name)?;
        self.steps.push((above, name.to_vec()));
        Ok(())
    }

    /// Goes up, and returns the directory that was left. It never goes above the root.
    pub fn leave(&mut self) -> io::Result<Handle> {
        let above = self.here.open_directory(b"..")?;
        let found = identity(&fs::fstat(&above.file)?);
        self.steps
            .pop_if(|(expected, _)| *expected == found)
            .ok_or_else(|| io::Error::other("it was moved"))?;
        Ok(std::mem::replace(&mut self.here, above))
    }

    /// The path from the root to `name` here, safe to print.
    pub fn path(&self, name: &[u8]) -> String {
        let names = self.steps.iter().map(|(_, name)| &name[..]).chain([name]);
        names.map(|name| format!("/{}", String::from_utf8_lossy(name).escape_debug())).collect()
    }
}

//! Opening an image so that nothing else uses it meanwhile: no other annealfs program, under any of
//! the image's names, and no filesystem of the kernel's.

use super::{lock, loops};
use crate::system::procfs;
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

pub(super) struct Exclusive {
    // The fields close in this order. Whoever waits for the lock on `file` claims the device next.
    /// Keeps the kernel's own filesystems off a block device.
    claim: Mutex<Option<File>>,
    /// The file behind a loop device, and where in it the device starts.
    backing: Option<(File, u64)>,
    pub file: File,
    pub is_block_device: bool,
}

fn in_use(by: &str) -> io::Error {
    io::Error::new(ErrorKind::ResourceBusy, format!("in use by {by}"))
}

fn reopen(file: &File, flags: OFlags) -> io::Result<File> {
    procfs::open(&procfs::name_of(file), flags)
}

fn path_of(file: &File) -> PathBuf {
    procfs::link(&procfs::name_of(file)).unwrap_or_default()
}

/// Closes what `file` stood for, although others may be using it, and has it stand for `other`.
fn replace(file: &File, other: impl AsFd) -> io::Result<()> {
    // SAFETY: both descriptors are open, and `file`'s number stays so.
    let failed = unsafe { libc::dup3(other.as_fd().as_raw_fd(), file.as_raw_fd(), libc::O_CLOEXEC) } < 0;
    if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Closes a file although others may still use it: their calls fail from now on.
pub(super) fn revoke(file: &File) -> io::Result<()> {
    replace(file, rustix::fs::open("/", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?)
}

impl Exclusive {
    /// One that is in use gives [`ErrorKind::ResourceBusy`]. Readers share an image.
    pub fn open(path: &Path, writable: bool) -> io::Result<Self> {
        let image = Self::open_unlocked(path, writable)?;
        image.lock()?;
        if writable {
            image.claim()?;
        }
        Ok(image)
    }

    pub fn open_unlocked(path: &Path, is_writable: bool) -> io::Result<Self> {
        let kind = std::fs::metadata(path)?.file_type();
        let is_block_device = kind.is_block_device();
        if !is_block_device && !kind.is_file() {
            return Err(io::Error::new(ErrorKind::InvalidInput, "neither a file nor a block device"));
        }
        let open = |path: &Path| OpenOptions::new().read(true).write(is_writable).open(path);
        let mut image = Self { claim: None.into(), backing: None, file: open(path)?, is_block_device };
        if is_writable {
            image.check_unprotected()?;
        }
        let behind = image.sysfs_node().and_then(|node| loops::behind(&node));
        image.backing = behind.and_then(|(path, start)| Some((open(&path).ok()?, start)));
        Ok(image)
    }

    pub fn is_writable(&self) -> bool {
        rustix::fs::fcntl_getfl(&self.file).is_ok_and(|flags| flags.contains(OFlags::RDWR))
    }

    /// A write-protected device can be opened for writing, and then fails each write.
    fn check_unprotected(&self) -> io::Result<()> {
        const BLKROGET: libc::Ioctl = 0x125e;
        let mut is_protected: libc::c_int = 0;
        // SAFETY: the descriptor is open, and the call writes one integer that outlives it.
        self.is_block_device
            .then(|| unsafe { libc::ioctl(self.file.as_raw_fd(), BLKROGET, &mut is_protected) });
        match is_protected {
            0 => Ok(()),
            _ => Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, "the device is write-protected")),
        }
    }

    fn lock(&self) -> io::Result<()> {
        if !lock::acquire(&self.file, 0, self.is_writable())? {
            return Err(in_use("another annealfs program; unmount it or wait for that to end"));
        }
        if let Some((file, start)) = &self.backing
            && lock::acquire(file, *start, self.is_writable()).is_ok_and(|is_locked| !is_locked)
        {
            let path = path_of(file);
            return Err(in_use(&format!(
                "another annealfs program, as {}; unmount it first",
                path.display()
            )));
        }
        match self.is_writable().then(|| loops::claimed_over(&path_of(&self.file))).flatten() {
            Some(device) => {
                Err(in_use(&format!("the system, as {}; unmount or release that first", device.display())))
            }
            None => Ok(()),
        }
    }

    fn locked(&self) -> impl Iterator<Item = (&File, u64)> {
        self.backing.iter().map(|(file, start)| (file, *start)).chain([(&self.file, 0)])
    }

    /// Opens and locks it for writing, under the same descriptors and the same claim.
    pub fn make_writable(&self) -> io::Result<()> {
        self.check_unprotected()?;
        let writable = |file| reopen(file, OFlags::RDWR);
        let backing = self.backing.as_ref().and_then(|(file, start)| Some((writable(file).ok()?, *start)));
        let image = Self { claim: None.into(), backing, file: writable(&self.file)?, ..*self };
        self.locked().for_each(|(file, start)| drop(lock::release(file, start)));
        if let Err(error) = image.lock() {
            drop(image);
            return self.lock().and(Err(error));
        }
        self.backing.iter().zip(&image.backing).try_for_each(|(old, new)| replace(&old.0, &new.0))?;
        replace(&self.file, &image.file)
    }

    /// Another descriptor for reading.
    pub fn reopen(&self, flags: OFlags) -> io::Result<File> {
        reopen(&self.file, flags)
    }

    pub fn claim(&self) -> io::Result<()> {
        let mut claim = self.claim.lock();
        if self.is_block_device && claim.is_none() {
            *claim = Some(self.reopen(OFlags::EXCL).map_err(|error| match error.kind() {
                ErrorKind::ResourceBusy => in_use("the system; unmount or release it first"),
                _ => error,
            })?);
        }
        Ok(())
    }

    pub fn yield_claim(&self) {
        self.claim.lock().take();
    }

    pub fn announce_leaving(&self) -> io::Result<()> {
        self.locked().try_for_each(|(file, start)| lock::announce_leaving(file, start))
    }

    pub fn release(&self) -> io::Result<()> {
        self.yield_claim();
        self.locked().try_for_each(|(file, _)| revoke(file))
    }

    fn sysfs_node(&self) -> Option<PathBuf> {
        let number = self.file.metadata().ok().filter(|_| self.is_block_device)?.rdev();
        Some(format!("/sys/dev/block/{}:{}", rustix::fs::major(number), rustix::fs::minor(number)).into())
    }

    /// What sysfs says of a block device.
    pub fn setting(&self, name: &str) -> Option<String> {
        Some(std::fs::read_to_string(self.sysfs_node()?.join(name)).ok()?.trim().into())
    }
}

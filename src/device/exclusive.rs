//! Opening an image so that nothing else uses it meanwhile: no other annealfs program, under any of
//! the image's names, and no filesystem of the kernel's.

use super::{lock, loops};
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

pub(super) struct Exclusive {
    // The fields close in this order. Whoever waits for the lock on `file` claims the device next.
    /// Keeps the kernel's own filesystems off a block device.
    claim: Mutex<Option<File>>,
    /// The file behind a loop device, and where in it the device starts.
    backing: Option<(File, u64)>,
    pub file: File,
    pub is_block_device: bool,
    pub is_writable: bool,
}

fn in_use(by: &str) -> io::Error {
    io::Error::new(ErrorKind::ResourceBusy, format!("in use by {by}"))
}

/// A name of an open file that works wherever the file has gone, and whatever is mounted over it.
fn name_of(file: &File) -> PathBuf {
    format!("/proc/thread-self/fd/{}", file.as_raw_fd()).into()
}

/// Closes a file although others may still use it: their calls fail from now on.
pub(super) fn revoke(file: &File) -> io::Result<()> {
    let nothing = rustix::fs::open("/", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    // SAFETY: both descriptors are open, and `file`'s number stays so.
    let failed = unsafe { libc::dup3(nothing.as_raw_fd(), file.as_raw_fd(), libc::O_CLOEXEC) } < 0;
    if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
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
        let mut image =
            Self { claim: None.into(), backing: None, file: open(path)?, is_block_device, is_writable };
        // Such a device can be opened for writing, and then fails each write.
        if is_writable && image.setting("ro").is_some_and(|protected| protected == "1") {
            return Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, "the device is write-protected"));
        }
        let behind = image.sysfs_node().and_then(|node| loops::behind(&node));
        image.backing = behind.and_then(|(path, start)| Some((open(&path).ok()?, start)));
        Ok(image)
    }

    pub fn lock(&self) -> io::Result<()> {
        if !lock::acquire(&self.file, 0, self.is_writable)? {
            return Err(in_use("another annealfs program; unmount it or wait for that to end"));
        }
        if let Some((file, start)) = &self.backing
            && lock::acquire(file, *start, self.is_writable).is_ok_and(|is_locked| !is_locked)
        {
            let path = name_of(file).read_link().unwrap_or_default();
            return Err(in_use(&format!(
                "another annealfs program, as {}; unmount it first",
                path.display()
            )));
        }
        match self.is_writable.then(|| loops::claimed_over(&name_of(&self.file))).flatten() {
            Some(device) => {
                Err(in_use(&format!("the system, as {}; unmount or release that first", device.display())))
            }
            None => Ok(()),
        }
    }

    fn locked(&self) -> impl Iterator<Item = (&File, u64)> {
        self.backing.iter().map(|(file, start)| (file, *start)).chain([(&self.file, 0)])
    }

    /// The same image, open for writing and with the same claim. This one is left unlocked, unless that fails.
    pub fn reopen_writable(&self) -> io::Result<Self> {
        let image = Self::open_unlocked(&name_of(&self.file), true)?;
        *image.claim.lock() = self.claim.lock().as_ref().map(File::try_clone).transpose()?;
        self.locked().for_each(|(file, start)| drop(lock::release(file, start)));
        if let Err(error) = image.lock() {
            drop(image);
            return self.lock().and(Err(error));
        }
        Ok(image)
    }

    /// Another descriptor for reading, with these flags of open(2).
    pub fn reopen(&self, flags: i32) -> io::Result<File> {
        OpenOptions::new().read(true).custom_flags(flags).open(name_of(&self.file))
    }

    pub fn claim(&self) -> io::Result<()> {
        let mut claim = self.claim.lock();
        if self.is_block_device && claim.is_none() {
            *claim = Some(self.reopen(libc::O_EXCL).map_err(|error| match error.kind() {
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

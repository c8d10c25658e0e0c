//! An image file or a block device.
//!
//! Reads are direct, so that no block is cached twice and the kernel adds no read-ahead of its own.
//! Writes go through the page cache, which merges and sorts them until the next flush.

use super::buffer::ALIGNMENT;
use super::polled::Polled;
use super::{Buffer, Device, lock, loops};
use rustix::fs::{Advice, FallocateFlags};
use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Write-back is started each time this much has been written, so that a flush finds little to do.
const WRITE_BEHIND_BYTES: u64 = 8 << 20;
const RECENT_OFFSETS: usize = 32;

/// An open, locked image.
pub struct FileDevice {
    // The fields close in this order, and `file` holds the lock, so it comes last.
    /// Keeps the kernel's own filesystems off a block device.
    claim: Option<File>,
    direct: Option<Polled>,
    /// The locked file behind a loop device, and where in it the device starts.
    backing: Option<(File, u64)>,
    file: File,
    is_block_device: bool,
    /// Whether it is a file that had holes when it was opened.
    is_sparse: bool,
    size: u64,
    written_bytes: AtomicU64,
    recent_offsets: [AtomicU64; RECENT_OFFSETS],
}

fn in_use(by: &str) -> io::Error {
    io::Error::new(ErrorKind::ResourceBusy, format!("in use by {by}"))
}

/// The directory in sysfs of a block device.
fn sysfs_node(file: &File) -> Option<PathBuf> {
    let number = file.metadata().ok().filter(|it| it.file_type().is_block_device())?.rdev();
    Some(format!("/sys/dev/block/{}:{}", rustix::fs::major(number), rustix::fs::minor(number)).into())
}

/// Locks the file behind a loop device, if it is one and this user can reach that file.
fn lock_backing(device: &File, writable: bool) -> io::Result<Option<(File, u64)>> {
    let Some((path, start)) = sysfs_node(device).and_then(|node| loops::behind(&node)) else {
        return Ok(None);
    };
    let Ok(file) = OpenOptions::new().read(true).write(writable).open(&path) else { return Ok(None) };
    match lock::acquire(&file, start, writable) {
        Ok(false) => {
            Err(in_use(&format!("another annealfs program, as {}; unmount it first", path.display())))
        }
        locked => Ok(locked.ok().map(|_| (file, start))),
    }
}

impl FileDevice {
    /// Makes and opens a new sparse file that only its owner can read.
    pub fn create(path: &Path, size: u64) -> io::Result<Self> {
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        let made = Self::open(path, true).and_then(|mut device| {
            device.set_size(size)?;
            file.sync_all()?;
            Ok(device)
        });
        made.inspect_err(|_| drop(std::fs::remove_file(path)))
    }

    /// Changes the length of an image file.
    pub fn set_size(&mut self, size: u64) -> io::Result<()> {
        self.file.set_len(size).map_err(|error| match error.kind() {
            ErrorKind::FileTooLarge => {
                io::Error::new(error.kind(), "the filesystem that it lies on cannot hold so large a file")
            }
            _ => error,
        })?;
        self.size = size;
        Ok(())
    }

    /// Opens and locks an image. One that is in use gives [`ErrorKind::ResourceBusy`].
    pub fn open(path: &Path, writable: bool) -> io::Result<Self> {
        let kind = std::fs::metadata(path)?.file_type();
        let is_block_device = kind.is_block_device();
        if !is_block_device && !kind.is_file() {
            return Err(io::Error::new(ErrorKind::InvalidInput, "neither a file nor a block device"));
        }
        let mut file = OpenOptions::new().read(true).write(writable).open(path)?;
        if !lock::acquire(&file, 0, writable)? {
            return Err(in_use("another annealfs program; unmount it or wait for that to end"));
        }
        let backing = lock_backing(&file, writable)?;
        if let Some(device) = writable.then(|| loops::claimed_over(path)).flatten() {
            return Err(in_use(&format!(
                "the system, as {}; unmount or release that first",
                device.display()
            )));
        }
        let reopen = |flags| OpenOptions::new().read(true).custom_flags(flags).open(path);
        let claim = match (is_block_device && writable).then(|| reopen(libc::O_EXCL)).transpose() {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                return Err(in_use("the system; unmount or release it first"));
            }
            other => other?,
        };
        // The kernel hands a failure that an earlier user never collected to the next one to flush.
        // It is not ours, but the cached pages that it left are not what the disk holds.
        if writable && file.sync_data().is_err() {
            rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?;
        }
        let size = file.seek(SeekFrom::End(0))?;
        // Only advice: reads are right without it.
        let _ = rustix::fs::fadvise(&file, 0, None, Advice::Random);
        // Polling needs a second core for the device's own work. A file's reads would be handed to a thread.
        let may_poll =
            is_block_device && std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        let direct = reopen(libc::O_DIRECT).ok().map(|file| Polled::new(file, may_poll));
        Ok(Self {
            claim,
            direct,
            backing,
            is_sparse: !is_block_device && file.metadata()?.blocks() * 512 < size.max(1),
            file,
            is_block_device,
            size,
            written_bytes: AtomicU64::new(0),
            recent_offsets: <_>::default(),
        })
    }

    /// Makes others wait for the image from now on, where they would have been refused.
    pub fn announce_leaving(&self) -> io::Result<()> {
        self.backing.iter().try_for_each(|(file, start)| lock::announce_leaving(file, *start))?;
        lock::announce_leaving(&self.file, 0)
    }

    /// Whether this is a block device that says it has no platter.
    pub fn is_solid_state(&self) -> bool {
        let Some(node) = sysfs_node(&self.file) else { return false };
        // A partition has no queue of its own.
        ["queue", "../queue"]
            .iter()
            .find_map(|queue| std::fs::read_to_string(node.join(queue).join("rotational")).ok())
            .is_some_and(|rotational| rotational.trim() == "0")
    }

    fn read_exactly(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let Some(direct) = &self.direct else { return self.file.read_exact_at(buffer, offset) };
        if buffer.as_ptr().addr().is_multiple_of(ALIGNMENT) {
            return direct.read_exact_at(buffer, offset);
        }
        let mut aligned = Buffer::zeroed(buffer.len());
        direct.read_exact_at(&mut aligned, offset)?;
        buffer.copy_from_slice(&aligned);
        Ok(())
    }

    /// Writing past the end of a shortened file would fill the gap with zeros and hide the loss.
    fn check_whole(&self) -> io::Result<()> {
        let whole = self.is_block_device || (&self.file).seek(SeekFrom::End(0))? >= self.size;
        if whole { Ok(()) } else { Err(cut_short()) }
    }
}

fn cut_short() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the image was cut short")
}

impl Drop for FileDevice {
    fn drop(&mut self) {
        // Whoever waits for the lock claims the device next.
        self.claim.take();
    }
}

impl Device for FileDevice {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exactly(offset, buffer)
            .map_err(|error| if error.kind() == ErrorKind::UnexpectedEof { cut_short() } else { error })
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.check_whole()?;
        self.file.write_all_at(data, offset)?;
        // Writing a block again, as the journal does for each record, adds nothing to write back.
        let recent = &self.recent_offsets[(offset / ALIGNMENT as u64) as usize % RECENT_OFFSETS];
        if recent.swap(offset, Relaxed) != offset {
            let before = self.written_bytes.fetch_add(data.len() as u64, Relaxed);
            if before % WRITE_BEHIND_BYTES + data.len() as u64 >= WRITE_BEHIND_BYTES {
                // SAFETY: the call takes integers only. A failure shows at the next flush.
                unsafe { libc::sync_file_range(self.file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
                // Pages that have been written back would never be read, and the next writes can reuse them.
                let _ = rustix::fs::fadvise(&self.file, 0, None, Advice::DontNeed);
            }
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.check_whole()?;
        self.file.sync_data()
    }

    fn discard(&self, offset: u64, length: u64) -> io::Result<()> {
        if self.is_block_device {
            const BLKDISCARD: libc::Ioctl = 0x1277;
            // SAFETY: the descriptor is open, and the call reads two integers that outlive it.
            let failed = unsafe { libc::ioctl(self.file.as_raw_fd(), BLKDISCARD, &[offset, length]) } != 0;
            return if failed { Err(io::Error::last_os_error()) } else { Ok(()) };
        }
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(rustix::fs::fallocate(&self.file, punch, offset, length)?)
    }

    fn release_if_sparse(&self, offset: u64, length: u64) -> io::Result<()> {
        if self.is_sparse { self.discard(offset, length) } else { Ok(()) }
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn is_polling(&self) -> bool {
        self.direct.as_ref().is_some_and(Polled::is_polling)
    }
}

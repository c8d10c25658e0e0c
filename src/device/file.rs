//! An image file or a block device.
//!
//! Reads are direct, so that no block is cached twice and the kernel adds no read-ahead of its own.
//! Writes go through the page cache, which merges them until they are written back or flushed.

use super::buffer::ALIGNMENT;
use super::exclusive::{Exclusive, revoke};
use super::{Buffer, Device};
use rustix::fs::{Advice, FallocateFlags, OFlags};
use rustix::io::Errno;
use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

/// An open, locked image.
pub struct FileDevice {
    direct: Option<File>,
    image: Exclusive,
    /// Whether it is a file that had holes when it was opened.
    is_sparse: bool,
    size: u64,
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

    /// Changes the length of an image file. What is added takes no space.
    pub fn set_size(&mut self, size: u64) -> io::Result<()> {
        self.image.file.set_len(size).map_err(|error| match error.kind() {
            ErrorKind::FileTooLarge => {
                io::Error::new(error.kind(), "the filesystem that it lies on cannot hold so large a file")
            }
            _ => error,
        })?;
        self.size = size;
        Ok(())
    }

    /// Whether it is a file that had all of its space when it was opened.
    pub fn is_preallocated(&self) -> bool {
        !self.is_sparse && !self.image.is_block_device
    }

    /// Sets space aside for all of an image file, where its filesystem can.
    pub fn preallocate(&self) -> io::Result<()> {
        match rustix::fs::fallocate(&self.image.file, FallocateFlags::empty(), 0, self.size) {
            Err(Errno::OPNOTSUPP) => Ok(()),
            other => Ok(other?),
        }
    }

    /// Opens and locks an image. One that is in use gives [`ErrorKind::ResourceBusy`], and one that
    /// should be written and cannot be gives [`ErrorKind::ReadOnlyFilesystem`].
    pub fn open(path: &Path, writable: bool) -> io::Result<Self> {
        Self::of(Exclusive::open(path, writable)?)
    }

    /// Opens an image for reading without locking it, so only what never changes may be relied on.
    pub fn peek(path: &Path) -> io::Result<Self> {
        Self::of(Exclusive::open_unlocked(path, false)?)
    }

    fn of(image: Exclusive) -> io::Result<Self> {
        let mut file = &image.file;
        begin_using(&image)?;
        let size = file.seek(SeekFrom::End(0))?;
        Ok(Self {
            direct: image.reopen(OFlags::DIRECT).ok(),
            is_sparse: !image.is_block_device && file.metadata()?.blocks() * 512 < size.max(1),
            image,
            size,
        })
    }

    /// Opens a read-only image for writing. If another program has it, all stays as it was.
    pub fn make_writable(&self) -> io::Result<()> {
        if self.image.is_writable() {
            Ok(())
        } else {
            self.image.make_writable().and_then(|()| begin_using(&self.image))
        }
    }

    pub fn is_block_device(&self) -> bool {
        self.image.is_block_device
    }

    /// Keeps the kernel's own filesystems and their tools off a block device, as opening it for writing does.
    pub fn claim(&self) -> io::Result<()> {
        self.image.claim()
    }

    /// Lets the kernel claim the device for a mount.
    pub fn yield_claim(&self) {
        self.image.yield_claim();
    }

    /// Makes others wait for the image from now on, where they would have been refused.
    pub fn announce_leaving(&self) -> io::Result<()> {
        self.image.announce_leaving()
    }

    /// Closes the image now, whoever still refers to it. Every later call fails.
    pub fn release(&self) -> io::Result<()> {
        self.direct.iter().try_for_each(revoke).and(self.image.release())
    }

    /// Whether this is a block device that says it has no platter.
    pub fn is_solid_state(&self) -> bool {
        // A partition has no queue of its own.
        let said =
            ["queue/rotational", "../queue/rotational"].iter().find_map(|name| self.image.setting(name));
        said.is_some_and(|rotational| rotational == "0")
    }

    fn read_exactly(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let Some(direct) = &self.direct else { return self.image.file.read_exact_at(buffer, offset) };
        if buffer.as_ptr().addr().is_multiple_of(ALIGNMENT) {
            return direct.read_exact_at(buffer, offset);
        }
        let mut aligned = Buffer::zeroed(buffer.len());
        direct.read_exact_at(&mut aligned, offset)?;
        buffer.copy_from_slice(&aligned);
        Ok(())
    }

    /// Only advice.
    fn uncache(&self, bytes: Range<u64>) {
        let length = NonZeroU64::new(bytes.end - bytes.start);
        let _ = rustix::fs::fadvise(&self.image.file, bytes.start, length, Advice::DontNeed);
    }

    /// Writing past the end of a shortened file would fill the gap with zeros and hide the loss.
    fn check_whole(&self) -> io::Result<()> {
        let whole = self.image.is_block_device || (&self.image.file).seek(SeekFrom::End(0))? >= self.size;
        if whole { Ok(()) } else { Err(cut_short()) }
    }
}

fn begin_using(image: &Exclusive) -> io::Result<()> {
    // The kernel hands a failure that an earlier user never collected to the next one to flush.
    // It is not ours, but the cached pages that it left are not what the disk holds.
    if image.is_writable() && image.file.sync_data().is_err() {
        rustix::fs::fadvise(&image.file, 0, None, Advice::DontNeed)?;
    }
    // Only advice: reads are right without it.
    let _ = rustix::fs::fadvise(&image.file, 0, None, Advice::Random);
    Ok(())
}

fn cut_short() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the image was cut short")
}

impl Device for FileDevice {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exactly(offset, buffer)
            .map_err(|error| if error.kind() == ErrorKind::UnexpectedEof { cut_short() } else { error })
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.check_whole()?;
        self.image.file.write_all_at(data, offset)
    }

    fn read_and_keep(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.image.file.read_exact_at(buffer, offset)
    }

    fn read_kept(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.image
            .file
            .read_exact_at(buffer, offset)
            .map(|()| self.uncache(offset..offset + buffer.len() as u64))
    }

    fn caches_writes(&self) -> bool {
        true
    }

    fn write_back(&self, runs: &[Range<u64>]) {
        // The kernel tells a failure once to each opening of a file, and a flush must still hear of it.
        let waiting = if self.direct.is_some() { libc::SYNC_FILE_RANGE_WAIT_AFTER } else { 0 };
        let file = self.direct.as_ref().unwrap_or(&self.image.file);
        for flags in [libc::SYNC_FILE_RANGE_WRITE, waiting] {
            for run in runs {
                // SAFETY: the call takes integers only.
                unsafe {
                    libc::sync_file_range(file.as_raw_fd(), run.start as _, (run.end - run.start) as _, flags)
                };
            }
        }
        // Pages that have been written back would never be read, and the next writes can reuse them.
        runs.iter().for_each(|run| self.uncache(run.clone()));
    }

    fn flush(&self) -> io::Result<()> {
        self.check_whole()?;
        self.image.file.sync_data()
    }

    fn discard(&self, offset: u64, length: u64) -> io::Result<()> {
        if self.image.is_block_device {
            const BLKDISCARD: libc::Ioctl = 0x1277;
            // SAFETY: the descriptor is open, and the call reads two integers that outlive it.
            let failed =
                unsafe { libc::ioctl(self.image.file.as_raw_fd(), BLKDISCARD, &[offset, length]) } != 0;
            return if failed { Err(io::Error::last_os_error()) } else { Ok(()) };
        }
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(rustix::fs::fallocate(&self.image.file, punch, offset, length)?)
    }

    fn release_if_sparse(&self, offset: u64, length: u64) -> io::Result<()> {
        if self.is_sparse { self.discard(offset, length) } else { Ok(()) }
    }

    fn size(&self) -> u64 {
        self.size
    }
}

//! A file's data and holes.

use super::Serving;
use crate::device::Buffer;
use crate::fs::habit::Asked;
use crate::fs::{self, Error, Ino, Seek, Update};
use crate::fuse::{privileges, workers};
use fuser::{INodeNo, OpenFlags, ReplyData, ReplyWrite, Request, WriteFlags};
use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

/// Copying and checksumming this much takes longer than calling in another thread.
const LONG_REQUEST_BYTES: usize = 256 << 10;
/// The kernel reads ahead in requests of this size, while its program goes on.
const READ_AHEAD_BYTES: u32 = 128 << 10;

thread_local! {
    static BUFFER: RefCell<Buffer> = RefCell::default();
}

impl Serving<'_> {
    pub fn read(
        &self,
        request: &Request,
        file: Ino,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        reply: ReplyData,
    ) {
        if size >= READ_AHEAD_BYTES {
            workers::share_cores();
        }
        BUFFER.with_borrow_mut(|buffer| match self.fs.read(file, offset, size as usize, buffer) {
            Ok(bytes) => {
                self.saw(request, Asked::Read { file, bytes: offset..offset + bytes.len() as u64 });
                if flags.0 & libc::O_NOATIME == 0 {
                    self.note_access(file);
                }
                reply.data(bytes);
            }
            Err(error) => reply.error(self.failed(INodeNo(file.0), &error)),
        });
    }

    pub fn write(
        &self,
        request: &Request,
        file: Ino,
        offset: u64,
        data: &[u8],
        flags: (WriteFlags, OpenFlags),
        reply: ReplyWrite,
    ) {
        if data.len() >= LONG_REQUEST_BYTES {
            workers::step_aside();
        }
        let is_unprivileged = flags.0.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let is_from_mapping = flags.0.contains(WriteFlags::FUSE_WRITE_CACHE);
        // The kernel takes a short write of its own dirty pages for a whole one, and a short direct one for EIO.
        let must_be_whole = is_from_mapping || flags.1.0 & libc::O_DIRECT != 0;
        let dropped = if is_unprivileged { self.drop_privileges(request, file, || true) } else { Ok(()) };
        match dropped.and_then(|()| self.fs.write(file, offset, data)) {
            Ok(written) if written == data.len() || !must_be_whole => reply.written(written as u32),
            outcome => {
                reply.error(self.failed(INodeNo(file.0), &outcome.err().unwrap_or(Error::NoSpace)));
                if is_from_mapping {
                    // Readers would go on seeing what the disk does not hold.
                    self.collect_mapped(file, offset..offset + data.len() as u64);
                }
            }
        }
    }

    /// Clears setuid and setgid before a change of content.
    fn drop_privileges(
        &self,
        request: &Request,
        ino: Ino,
        is_unprivileged: impl Fn() -> bool,
    ) -> fs::Result<()> {
        let dropped_privileges = privileges::lost(request, &self.fs.inode(ino)?);
        if dropped_privileges != 0 && is_unprivileged() {
            self.fs.update(ino, &Update { dropped_privileges, ..Update::default() })?;
            self.uncache_attributes(ino);
        }
        Ok(())
    }

    pub fn allocate(
        &self,
        request: &Request,
        ino: Ino,
        offset: u64,
        length: u64,
        mode: i32,
    ) -> fs::Result<()> {
        self.drop_privileges(request, ino, || !privileges::may_keep_bits(request))?;
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let allocated = self.settled(match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => self.fs.reserve(ino, offset, length, keep_size),
            libc::FALLOC_FL_PUNCH_HOLE => self.fs.punch(ino, offset, length),
            libc::FALLOC_FL_ZERO_RANGE => self.fs.zero(ino, offset, length, keep_size),
            _ => Err(Error::NotSupported),
        });
        // The kernel drops its pages only after a success, and part of the range may be zeroed all the same.
        allocated.inspect_err(|_| _ = self.collect_mapped(ino, offset..offset.saturating_add(length)))
    }

    /// Has the kernel hand over what programs have stored into these bytes through mappings. Returns
    /// `false` if too few threads would be left to take it.
    pub(super) fn collect_mapped(&self, file: Ino, bytes: Range<u64>) -> bool {
        let has_room = self.collecting.fetch_add(1, SeqCst) < workers::THREADS / 2;
        if has_room && !self.flags.read_only && !bytes.is_empty() {
            self.uncache_pages(file, bytes.start, bytes.end - bytes.start);
        }
        self.collecting.fetch_sub(1, SeqCst);
        has_room
    }

    /// Nothing is called a hole before the kernel's dirty pages in it have been collected.
    pub fn seek(&self, file: Ino, mut offset: u64, wanted: Seek) -> fs::Result<u64> {
        let size = self.fs.inode(file)?.size;
        loop {
            let start = if wanted == Seek::Hole { self.fs.seek(file, offset, wanted)? } else { offset };
            let end = match self.fs.seek(file, start, Seek::Data) {
                Err(Error::PastEnd) => size,
                found => found?,
            };
            if start >= end {
                return self.fs.seek(file, offset, wanted);
            }
            if !self.collect_mapped(file, start..end) {
                return Ok(if wanted == Seek::Hole { size } else { offset });
            }
            offset = self.fs.seek(file, start, wanted)?;
            if wanted == Seek::Data || offset < end || offset >= size {
                return Ok(offset);
            }
        }
    }
}

//! The device as the volume uses it: by block, and never written again after a failure.

use super::{Error, Result};
use crate::address::{BLOCK_SIZE, Physical};
use crate::device::{Buffer, Device};
use crate::layout::Piece;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub(super) struct Disk {
    pub(super) device: Arc<dyn Device>,
    writable: bool,
    failed: AtomicBool,
}

impl Disk {
    pub(super) fn new(device: Arc<dyn Device>, writable: bool) -> Self {
        Self { device, writable, failed: AtomicBool::new(false) }
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        match (self.writable, self.failed.load(SeqCst)) {
            (false, _) => Err(Error::ReadOnly),
            (_, true) => Err(Error::Failed),
            _ => Ok(()),
        }
    }

    /// After a failed write or flush nobody knows what the disk holds, so a later flush that
    /// succeeded would prove nothing.
    fn watch(&self, result: io::Result<()>) -> Result<()> {
        if let Err(error) = &result
            && !self.failed.swap(true, SeqCst)
        {
            log::error!("writing failed ({error}); the filesystem is read-only from now on");
        }
        Ok(result?)
    }

    pub(super) fn read(&self, start: Physical, buffer: &mut [u8]) -> Result<()> {
        Ok(self.device.read_at(start.offset(), buffer)?)
    }

    pub(super) fn write(&self, start: Physical, data: &[u8]) -> Result<()> {
        self.check_writable()?;
        self.watch(self.device.write_at(start.offset(), data))
    }

    #[track_caller]
    pub(super) fn flush(&self) -> Result<()> {
        self.check_writable()?;
        self.watch(self.device.flush())?;
        // The kernel reports a failure to one flush only, and another thread's may have got it.
        self.check_writable()
    }

    pub(super) fn read_pieces(&self, pieces: &[Piece], mut buffer: &mut [u8]) -> Result<()> {
        for piece in pieces {
            let (part, rest) = buffer.split_at_mut(piece.len as usize * BLOCK_SIZE);
            self.read(piece.start, part)?;
            buffer = rest;
        }
        Ok(())
    }

    /// Like [`Disk::read_pieces`] in fewer reads, so a bad sector between two pieces can fail it.
    pub(super) fn read_over_gaps(&self, pieces: &[Piece], gap: u64, mut buffer: &mut [u8]) -> Result<()> {
        let bytes = |blocks: u64| blocks as usize * BLOCK_SIZE;
        let mut scratch = Buffer::default();
        for (sweep, group) in Piece::sweeps(pieces, gap) {
            let (wanted, rest) = buffer.split_at_mut(bytes(group.iter().map(|piece| piece.len).sum()));
            buffer = rest;
            if let [only] = group {
                self.read(only.start, wanted)?;
                continue;
            }
            let (swept, mut filled) = (scratch.scratch(bytes(sweep.len)), 0);
            self.read(sweep.start, swept)?;
            for piece in group {
                let part = &swept[bytes(piece.start - sweep.start)..][..bytes(piece.len)];
                wanted[filled..][..part.len()].copy_from_slice(part);
                filled += part.len();
            }
        }
        Ok(())
    }

    pub(super) fn write_pieces(&self, pieces: &[Piece], mut data: &[u8]) -> Result<()> {
        for piece in pieces {
            let (part, rest) = data.split_at(piece.len as usize * BLOCK_SIZE);
            self.write(piece.start, part)?;
            data = rest;
        }
        Ok(())
    }
}

//! The device as the volume uses it: by block, and never written again after a failure or a freeze.

use super::{Error, Result, Volume};
use crate::address::{BLOCK_SIZE, Physical};
use crate::device::Device;
use crate::layout::Piece;
use parking_lot::{Mutex, RwLock};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub(super) struct Disk {
    pub(super) device: Arc<dyn Device>,
    writable: AtomicBool,
    failed: AtomicBool,
    /// Shared by the writes that are under way.
    writing: RwLock<()>,
    /// The kernel reports a failed write to one flush only. Held from a flush until its outcome is
    /// noted, so that no other can succeed in between.
    flushing: Mutex<()>,
}

impl Volume {
    /// Makes all that was written durable, and the volume read-only for good.
    pub fn freeze(&self) -> Result<()> {
        self.disk.freeze()
    }
}

impl Disk {
    pub(super) fn new(device: Arc<dyn Device>, writable: bool) -> Self {
        Self {
            device,
            writable: writable.into(),
            failed: false.into(),
            writing: <_>::default(),
            flushing: <_>::default(),
        }
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        match (self.writable.load(SeqCst), self.failed.load(SeqCst)) {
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
        let _writing = self.writing.read();
        self.check_writable()?;
        self.watch(self.device.write_at(start.offset(), data))
    }

    #[track_caller]
    pub(super) fn flush(&self) -> Result<()> {
        let _flushing = self.flushing.lock();
        self.check_writable()?;
        self.watch(self.device.flush())?;
        // A write may have failed meanwhile.
        self.check_writable()
    }

    fn freeze(&self) -> Result<()> {
        let _no_write = self.writing.write();
        let flushed = self.flush();
        if self.writable.swap(false, SeqCst) { flushed } else { Ok(()) }
    }

    pub(super) fn read_pieces(&self, pieces: &[Piece], mut buffer: &mut [u8]) -> Result<()> {
        for piece in pieces {
            let (part, rest) = buffer.split_at_mut(piece.len as usize * BLOCK_SIZE);
            self.read(piece.start, part)?;
            buffer = rest;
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::MemoryDevice;
    use crossbeam_channel::{Receiver, Sender, bounded};
    use std::time::Duration;

    /// Like the kernel, it reports a lost write to the first flush only. That one is slow to return.
    struct Lossy {
        is_reported: AtomicBool,
        reporting: Sender<()>,
        overtaken: Receiver<()>,
    }

    impl Device for Lossy {
        fn read_at(&self, _: u64, _: &mut [u8]) -> io::Result<()> {
            Ok(())
        }

        fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
            Ok(())
        }

        fn flush(&self) -> io::Result<()> {
            if self.is_reported.swap(true, SeqCst) {
                return Ok(());
            }
            self.reporting.send(()).unwrap();
            let _ = self.overtaken.recv_timeout(Duration::from_millis(200));
            Err(io::Error::from_raw_os_error(libc::EIO))
        }

        fn discard(&self, _: u64, _: u64) -> io::Result<()> {
            Ok(())
        }

        fn size(&self) -> u64 {
            1 << 20
        }
    }

    #[test]
    fn no_flush_succeeds_while_another_is_returning_the_failure() {
        let ((reporting, reported), (overtake, overtaken)) = (bounded(1), bounded(1));
        let disk = Disk::new(Arc::new(Lossy { is_reported: false.into(), reporting, overtaken }), true);
        std::thread::scope(|scope| {
            let first = scope.spawn(|| disk.flush());
            reported.recv().unwrap();
            let second = disk.flush();
            overtake.send(()).unwrap();
            assert!(matches!((first.join().unwrap(), second), (Err(Error::Io(_)), Err(Error::Failed))));
        });
    }

    #[test]
    fn a_frozen_disk_is_read_and_not_written() {
        let (disk, mut block) = (Disk::new(Arc::new(MemoryDevice::new(1 << 20)), true), [0; BLOCK_SIZE]);
        disk.write(Physical(1), &[7; BLOCK_SIZE]).and(disk.freeze()).and(disk.freeze()).unwrap();
        assert!(matches!(disk.write(Physical(1), &block), Err(Error::ReadOnly)));
        disk.read(Physical(1), &mut block).unwrap();
        assert_eq!(block, [7; BLOCK_SIZE]);
    }
}

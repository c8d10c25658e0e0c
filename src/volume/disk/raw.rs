//! The device as a volume uses it: by block, and never written after a failure or while it is frozen.

use crate::address::{BLOCK_BYTES, Physical};
use crate::device::{Device, Queue};
use crate::layout::Piece;
use crate::volume::{Context, Error, Options, Result, bytes};
use parking_lot::{Mutex, RwLock};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

/// No disk with a head answers this many reads in a row in less time than a seek takes.
const PROVING_READS: u32 = 512;
const SEEK: Duration = Duration::from_millis(2);

pub(in crate::volume) struct RawDisk {
    pub queue: Queue,
    writable: AtomicBool,
    failed: AtomicBool,
    /// Shared by the writes that are under way.
    writing: RwLock<()>,
    /// The kernel reports a failed write to one flush only. Held from a flush until its outcome is
    /// noted, so that no other can succeed in between.
    flushing: Mutex<()>,
    /// How many reads of programs in a row the device has answered quickly.
    quick_reads: AtomicU32,
}

impl RawDisk {
    pub fn new(device: Arc<dyn Device>, options: &Options, writable: bool) -> Self {
        Self {
            queue: Queue::new(device, &options.profile, options.scheduler),
            writable: writable.into(),
            failed: false.into(),
            writing: <_>::default(),
            flushing: <_>::default(),
            quick_reads: 0.into(),
        }
    }

    pub fn device(&self) -> &dyn Device {
        self.queue.device()
    }

    pub fn check_writable(&self) -> Result<()> {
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
            log::error!(
                "writing failed ({error}); nothing more is written to that disk, so the filesystem is read-only unless it is a mirror"
            );
        }
        Ok(result?)
    }

    pub fn read(&self, context: &Context, start: Physical, buffer: &mut [u8]) -> Result<()> {
        if !context.class.is_for_program() {
            return Ok(self.queue.read(context.class, start.offset(), buffer)?);
        }
        let is_proven = self.quick_reads.load(Relaxed) >= PROVING_READS;
        (if is_proven { context.before_waiting_briefly } else { context.before_waiting })();
        let began = Instant::now();
        let result = self.queue.read(context.class, start.offset(), buffer);
        if began.elapsed() >= SEEK {
            self.quick_reads.store(0, Relaxed);
        } else if !is_proven {
            self.quick_reads.fetch_add(1, Relaxed);
        }
        Ok(result?)
    }

    pub fn write(&self, context: &Context, start: Physical, data: &[u8]) -> Result<()> {
        let _writing = self.writing.read();
        self.check_writable()?;
        self.watch(self.queue.write(context.class, start.offset(), data, context.before_waiting))
    }

    #[track_caller]
    pub fn flush(&self, context: &Context) -> Result<()> {
        let _flushing = self.flushing.lock();
        self.check_writable()?;
        self.watch(self.queue.flush(context.class))?;
        // A write may have failed meanwhile.
        self.check_writable()
    }

    /// Runs `work`, which writes and flushes the device by itself.
    pub fn write_directly(&self, work: impl FnOnce(&dyn Device) -> Result<()>) -> Result<()> {
        let _alone = (self.writing.read(), self.flushing.lock());
        self.check_writable()?;
        match work(self.device()) {
            Err(Error::Io(error)) => self.watch(Err(error)),
            other => other,
        }
    }

    pub fn discard(&self, pieces: impl IntoIterator<Item = Piece>) -> Result<()> {
        let _writing = self.writing.read();
        self.check_writable()?;
        let discard = |piece: Piece| self.device().discard(piece.start.offset(), piece.len * BLOCK_BYTES);
        Ok(pieces.into_iter().try_for_each(discard)?)
    }

    pub fn freeze(&self) -> Result<()> {
        let _no_write = self.writing.write();
        let flushed = self.flush(&Context::default());
        self.queue.settle();
        if self.writable.swap(false, SeqCst) { flushed } else { Ok(()) }
    }

    /// A disk that has failed stays so.
    pub fn thaw(&self) {
        self.writable.store(true, SeqCst);
    }

    pub fn read_pieces(&self, context: &Context, pieces: &[Piece], mut buffer: &mut [u8]) -> Result<()> {
        for piece in pieces {
            let (part, rest) = buffer.split_at_mut(bytes(piece.len));
            self.read(context, piece.start, part)?;
            buffer = rest;
        }
        Ok(())
    }

    pub fn write_pieces(&self, context: &Context, pieces: &[Piece], mut data: &[u8]) -> Result<()> {
        for piece in pieces {
            let (part, rest) = data.split_at(bytes(piece.len));
            self.write(context, piece.start, part)?;
            data = rest;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::address::BLOCK_SIZE;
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
        let disk = RawDisk::new(
            Arc::new(Lossy { is_reported: false.into(), reporting, overtaken }),
            &<_>::default(),
            true,
        );
        std::thread::scope(|scope| {
            let first = scope.spawn(|| disk.flush(&Context::default()));
            reported.recv().unwrap();
            let second = disk.flush(&Context::default());
            overtake.send(()).unwrap();
            assert!(matches!((first.join().unwrap(), second), (Err(Error::Io(_)), Err(Error::Failed))));
        });
    }

    #[test]
    fn a_frozen_disk_is_read_and_not_written() {
        let (disk, mut block) =
            (RawDisk::new(Arc::new(MemoryDevice::new(1 << 20)), &<_>::default(), true), [0; BLOCK_SIZE]);
        disk.write(&Context::default(), Physical(1), &[7; BLOCK_SIZE])
            .and(disk.freeze())
            .and(disk.freeze())
            .unwrap();
        assert!(matches!(disk.write(&Context::default(), Physical(1), &block), Err(Error::ReadOnly)));
        disk.read(&Context::default(), Physical(1), &mut block).unwrap();
        assert_eq!(block, [7; BLOCK_SIZE]);
    }
}

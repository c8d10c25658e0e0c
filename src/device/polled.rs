//! Small reads from a device that answers sooner than a sleeping core wakes.
//!
//! The caller polls for such a read, and does not sleep. A disk with a head never earns that, and
//! where io_uring is missing or forbidden every read sleeps.

use io_uring::{IoUring, opcode, types};
use parking_lot::Mutex;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

const LARGEST_BYTES: usize = 64 << 10;
/// A read is polled for this long. One that takes longer costs the device some of its credit.
const QUICK: Duration = Duration::from_micros(150);
/// Reads are polled for from this much credit on. Each quick one earns 1, up to twice as much.
const ENOUGH_CREDIT: u32 = 64;
const SLOW_READ_COST: u32 = 16;

/// Reads from a file that was opened for direct I/O.
pub(super) struct Polled {
    file: File,
    may_poll: AtomicBool,
    credit: AtomicU32,
    /// Made when it is first needed. One thread at a time polls.
    ring: Mutex<Option<IoUring>>,
}

impl Polled {
    pub fn new(file: File, may_poll: bool) -> Self {
        Self { file, may_poll: may_poll.into(), credit: 0.into(), ring: Mutex::default() }
    }

    pub fn is_polling(&self) -> bool {
        self.may_poll.load(Relaxed) && self.credit.load(Relaxed) >= ENOUGH_CREDIT
    }

    pub fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        if buffer.len() > LARGEST_BYTES {
            return self.file.read_exact_at(buffer, offset);
        }
        let start = Instant::now();
        // Whatever went wrong with a polled read, the ordinary call finds out and says.
        if !(self.is_polling() && self.poll(buffer, offset, start)) {
            self.file.read_exact_at(buffer, offset)?;
        }
        let credit = self.credit.load(Relaxed);
        let credit = if start.elapsed() < QUICK { credit + 1 } else { credit.saturating_sub(SLOW_READ_COST) };
        self.credit.store(credit.min(2 * ENOUGH_CREDIT), Relaxed);
        Ok(())
    }

    /// Returns whether all of `buffer` was read.
    fn poll(&self, buffer: &mut [u8], offset: u64, start: Instant) -> bool {
        let Some(mut kept) = self.ring.try_lock() else { return false };
        // Without this flag each completion would interrupt the polling core.
        let ring = kept.take().or_else(|| IoUring::builder().setup_coop_taskrun().build(1).ok());
        let read =
            opcode::Read::new(types::Fd(self.file.as_raw_fd()), buffer.as_mut_ptr(), buffer.len() as u32);
        let submitted = ring.and_then(|mut ring| {
            // SAFETY: the file and the buffer outlive the read. Either the kernel does not take it and
            // the ring is dropped, or the loop below runs until it is complete.
            unsafe { ring.submission().push(&read.offset(offset).build()) }.ok()?;
            (ring.submit().ok()? == 1).then_some(ring)
        });
        let Some(ring) = submitted.map(|ring| kept.insert(ring)) else {
            self.may_poll.store(false, Relaxed);
            return false;
        };
        loop {
            if let Some(done) = ring.completion().next() {
                return usize::try_from(done.result()) == Ok(buffer.len());
            }
            // A signal can cut the wait short.
            let _ = ring.submit_and_wait(usize::from(start.elapsed() >= QUICK));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Write;

    #[test]
    fn reads_give_the_same_bytes_and_errors_once_they_are_polled_for() {
        let (mut file, data) =
            (tempfile::tempfile().unwrap(), (0..=250).cycle().take(1 << 20).collect::<Vec<u8>>());
        file.write_all(&data).unwrap();
        let (polled, mut block) = (Polled::new(file, true), [0; 4096]);
        for offset in (0..data.len()).step_by(block.len()) {
            polled.credit.store(ENOUGH_CREDIT, Relaxed);
            polled.read_exact_at(&mut block, offset as u64).unwrap();
            assert_eq!(block, data[offset..][..block.len()]);
        }
        assert_eq!(polled.ring.lock().is_some(), polled.may_poll.load(Relaxed));
        let short = polled.read_exact_at(&mut block, data.len() as u64 - 100);
        assert_eq!(short.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }
}

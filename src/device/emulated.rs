//! A device that is as slow as a spinning disk.

use super::Device;
use crate::drive::{Drive, Profile, Service};
use parking_lot::Mutex;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// What an [`Emulated`] device has done since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Activity {
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub written_bytes: u64,
    pub flushes: u64,
    /// Modelled time for which some request was being served.
    pub busy_ms: f64,
    pub seek_ms: f64,
    pub rotation_ms: f64,
}

/// Holds each request back until a modelled drive would have finished it. There is one head, so
/// the requests of all threads take their turns in order of arrival.
pub struct Emulated {
    inner: Arc<dyn Device>,
    epoch: Instant,
    state: Mutex<(Drive, Activity)>,
}

impl Emulated {
    /// The drive's full stroke spans `inner`, whatever its size.
    pub fn new(inner: Arc<dyn Device>, profile: &Profile) -> Self {
        let drive = Drive::new(&profile.scaled_to(inner.size()));
        Self { inner, epoch: Instant::now(), state: Mutex::new((drive, Activity::default())) }
    }

    pub fn activity(&self) -> Activity {
        self.state.lock().1
    }

    /// The real work overlaps the modelled delay. Deadlines are absolute, so that a thread which
    /// wakes late delays nobody else.
    fn delayed(
        &self,
        model: impl FnOnce(&mut Drive, &mut Activity, f64) -> Service,
        work: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let done_ms = {
            let (drive, activity) = &mut *self.state.lock();
            let service = model(drive, activity, self.epoch.elapsed().as_secs_f64() * 1000.0);
            activity.busy_ms += service.total_ms;
            activity.seek_ms += service.seek_ms;
            activity.rotation_ms += service.rotation_ms;
            service.done_ms
        };
        work()?;
        let done = Duration::try_from_secs_f64(done_ms / 1000.0).unwrap_or_default();
        std::thread::sleep(done.saturating_sub(self.epoch.elapsed()));
        Ok(())
    }
}

fn reading(offset: u64, size: u64) -> impl FnOnce(&mut Drive, &mut Activity, f64) -> Service {
    move |drive, activity, now_ms| {
        activity.reads += 1;
        activity.read_bytes += size;
        drive.serve(now_ms, offset, size, false)
    }
}

impl Device for Emulated {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.delayed(reading(offset, buffer.len() as u64), || self.inner.read_at(offset, buffer))
    }

    fn read_and_keep(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.delayed(reading(offset, buffer.len() as u64), || self.inner.read_and_keep(offset, buffer))
    }

    fn read_kept(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if self.caches_writes() { self.inner.read_kept(offset, buffer) } else { self.read_at(offset, buffer) }
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let size = data.len() as u64;
        let model = |drive: &mut Drive, activity: &mut Activity, now_ms| {
            activity.writes += 1;
            activity.written_bytes += size;
            drive.serve(now_ms, offset, size, true)
        };
        self.delayed(model, || self.inner.write_at(offset, data))
    }

    fn caches_writes(&self) -> bool {
        self.inner.caches_writes()
    }

    fn write_back(&self, runs: &[std::ops::Range<u64>]) {
        self.inner.write_back(runs);
    }

    fn flush(&self) -> io::Result<()> {
        let model = |drive: &mut Drive, activity: &mut Activity, now_ms| {
            activity.flushes += 1;
            drive.flush(now_ms)
        };
        self.delayed(model, || self.inner.flush())
    }

    fn discard(&self, offset: u64, length: u64) -> io::Result<()> {
        self.inner.discard(offset, length)
    }

    fn release_if_sparse(&self, offset: u64, length: u64) -> io::Result<()> {
        self.inner.release_if_sparse(offset, length)
    }

    fn size(&self) -> u64 {
        self.inner.size()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::MemoryDevice;

    const SIZE: u64 = 1 << 30;

    fn emulated() -> Emulated {
        Emulated::new(Arc::new(MemoryDevice::new(SIZE)), &Profile::default())
    }

    #[test]
    fn reads_of_many_threads_share_one_head_and_never_return_early() {
        let device = &emulated();
        std::thread::scope(|scope| {
            for thread in 0..8 {
                scope.spawn(move || device.read_at(thread * SIZE / 8, &mut [0; 4096]).unwrap());
            }
        });
        let activity = device.activity();
        assert_eq!((activity.reads, activity.read_bytes), (8, 8 * 4096));
        assert!(activity.seek_ms >= 7.0 * Profile::default().seek_ms(100 << 30));
        assert!(device.epoch.elapsed().as_secs_f64() * 1000.0 >= activity.busy_ms);
    }

    #[test]
    fn a_flush_waits_until_the_head_has_written_what_was_cached() {
        let device = emulated();
        device.write_at(SIZE - 4096, &[7; 4096]).unwrap();
        assert_eq!(device.activity().seek_ms, 0.0);
        device.flush().unwrap();
        let full_stroke_ms = Profile::default().seek_ms(u64::MAX);
        assert!(device.epoch.elapsed().as_secs_f64() * 1000.0 >= 0.99 * full_stroke_ms);
        let mut block = [0; 4096];
        device.read_at(SIZE - 4096, &mut block).unwrap();
        assert_eq!(block, [7; 4096]);
    }
}

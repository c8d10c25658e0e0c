//! Making changes durable: in a background thread that sleeps while there are none, and on going read-only.

use super::{Error, Filesystem, Result};
use crate::volume;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(250);
/// A flush starts this long after a change, which leaves it as long again to end within five seconds.
const SYNC_AFTER: Duration = Duration::from_millis(2250);
/// Storing the access log takes the head away from programs, so a busy disk does it seldom.
const LOG_AFTER: Duration = Duration::from_secs(30);
/// After this long without a request the journal is emptied, so that the disk can rest.
const QUIET: Duration = Duration::from_secs(1);

impl Filesystem {
    /// Leaves the image clean and durable, and writes nothing more until [`Filesystem::thaw`]. No change
    /// may be under way.
    pub fn freeze(&self) -> Result<()> {
        let closed = self.close();
        closed.and(self.volume().freeze().map_err(Into::into))
    }

    /// Makes it writable, which its device must be: after [`Filesystem::freeze`], or after it was opened
    /// read-only. What is held stays so.
    pub fn thaw(&self) -> Result<()> {
        self.store.thaw()?;
        if let Err(error) = self.reap_orphans() {
            log::error!("cannot look for deleted files: {error}");
        }
        Ok(())
    }

    /// Flushes and checkpoints as they fall due, until the volume's activity is closed or a write fails.
    pub fn keep_up(&self) {
        let activity = self.volume().activity();
        loop {
            let before = activity.requests();
            let seen = match self.keep_up_until_quiet() {
                Ok(seen) => seen,
                Err(Error::Volume(volume::Error::ReadOnly)) => before,
                Err(error) => return log::debug!("background flushing has ended: {error}"),
            };
            if !activity.wait_beyond(seen) {
                return;
            }
        }
    }

    /// Returns the number of requests whose changes are all in place.
    fn keep_up_until_quiet(&self) -> Result<u64> {
        let activity = self.volume().activity();
        let (mut seen, mut last_request, mut last_sync) =
            (activity.requests(), Instant::now(), Instant::now());
        let mut last_log = last_sync;
        while activity.sleep(TICK) && self.is_attached() {
            if activity.requests() != seen || activity.is_busy() {
                (seen, last_request) = (activity.requests(), Instant::now());
            }
            let is_quiet = last_request.elapsed() >= QUIET;
            if is_quiet || last_log.elapsed() >= LOG_AFTER || self.volume().is_log_crowded() {
                last_log = Instant::now();
                self.volume().store_log(false)?;
                self.keep_healthy()?;
            }
            if is_quiet || self.store.pressure() > 0.5 {
                last_sync = Instant::now();
                self.store.checkpoint()?;
            } else if !self.store.has_unsynced() || last_sync.elapsed() >= SYNC_AFTER {
                last_sync = Instant::now();
                self.store.sync()?;
            }
            if is_quiet {
                self.store.discard_freed(|| activity.requests() == seen && self.is_attached());
                break;
            }
        }
        Ok(seen)
    }
}

//! The background thread that makes changes durable. It sleeps while there are none.

use super::{Filesystem, Result};
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(250);
/// A flush starts this long after a change, which leaves it as long again to end within five seconds.
const SYNC_AFTER: Duration = Duration::from_millis(2250);
/// Storing the access log takes the head away from programs, so a busy disk does it seldom.
const LOG_AFTER: Duration = Duration::from_secs(30);
/// After this long without a request the journal is emptied, so that the disk can rest.
const QUIET: Duration = Duration::from_secs(1);

impl Filesystem {
    /// Flushes and checkpoints as they fall due, until the volume's activity is closed or a write fails.
    pub fn keep_up(&self) {
        loop {
            match self.keep_up_until_quiet() {
                Ok(seen) if self.volume().activity().wait_beyond(seen) => {}
                Ok(_) => return,
                Err(error) => return log::debug!("background flushing has ended: {error}"),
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

//! Whether programs are using the disk, so that background work can yield and can sleep.

use parking_lot::{Condvar, Mutex};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

fn uptime_s() -> u64 {
    rustix::time::clock_gettime(rustix::time::ClockId::Boottime).tv_sec as u64
}

/// Counts the device requests that are made for programs.
#[derive(Default)]
pub struct Activity {
    begun: AtomicU64,
    ended: AtomicU64,
    /// When the latest request began, in seconds since the machine started.
    latest_s: AtomicU64,
    watched: AtomicBool,
    interrupted: AtomicBool,
    closed: Mutex<bool>,
    changed: Condvar,
}

pub(super) struct InFlight<'a>(&'a Activity);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.ended.fetch_add(1, SeqCst);
    }
}

impl Activity {
    pub(super) fn begin(&self) -> InFlight<'_> {
        self.begun.fetch_add(1, SeqCst);
        self.latest_s.store(uptime_s(), Relaxed);
        if self.watched.load(SeqCst) && self.watched.swap(false, SeqCst) {
            let _closed = self.closed.lock();
            self.changed.notify_all();
        }
        InFlight(self)
    }

    /// How many requests have begun. The disk was idle between two equal readings.
    pub fn requests(&self) -> u64 {
        self.begun.load(SeqCst)
    }

    /// Whether a request has begun within about this long.
    pub fn was_used_within(&self, time: Duration) -> bool {
        self.requests() > 0 && uptime_s().saturating_sub(self.latest_s.load(Relaxed)) <= time.as_secs()
    }

    /// Whether a request is waiting for the disk now.
    pub fn is_busy(&self) -> bool {
        self.ended.load(SeqCst) != self.begun.load(SeqCst)
    }

    /// Sleeps until more than `seen` requests have begun. Returns `false` once closed.
    pub fn wait_beyond(&self, seen: u64) -> bool {
        let mut closed = self.closed.lock();
        loop {
            self.watched.store(true, SeqCst);
            if *closed || self.requests() > seen {
                return !*closed;
            }
            self.changed.wait(&mut closed);
        }
    }

    /// Sleeps for `duration`. Returns `false` once closed.
    pub fn sleep(&self, duration: Duration) -> bool {
        let mut closed = self.closed.lock();
        self.changed.wait_while_for(&mut closed, |closed| !*closed, duration);
        !*closed
    }

    /// Like [`Activity::sleep`], and `false` also from an [`Activity::interrupt`] to the next [`Activity::resume`].
    pub fn rest(&self, duration: Duration) -> bool {
        let mut closed = self.closed.lock();
        let goes_on = |closed: &mut bool| !*closed && !self.interrupted.load(SeqCst);
        self.changed.wait_while_for(&mut closed, goes_on, duration);
        goes_on(&mut closed)
    }

    /// Like [`Activity::wait_beyond`], and interrupted as [`Activity::rest`] is.
    pub fn rest_beyond(&self, seen: u64) -> bool {
        let mut closed = self.closed.lock();
        loop {
            self.watched.store(true, SeqCst);
            let has_ended = *closed || self.interrupted.load(SeqCst);
            if has_ended || self.requests() > seen {
                return !has_ended;
            }
            self.changed.wait(&mut closed);
        }
    }

    pub fn interrupt(&self) {
        let _closed = self.closed.lock();
        self.interrupted.store(true, SeqCst);
        self.changed.notify_all();
    }

    /// Returns `false` once closed.
    pub fn resume(&self) -> bool {
        self.interrupted.store(false, SeqCst);
        !*self.closed.lock()
    }

    /// Ends every wait, now and later.
    pub fn close(&self) {
        *self.closed.lock() = true;
        self.changed.notify_all();
    }
}

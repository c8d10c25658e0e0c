//! For whom the current thread works.
//!
//! Only a thread that serves a program has its reads logged and counted as foreground work. That
//! keeps the rearranger's, the checker's and the prefetcher's traffic out of the log.

use crate::ahead::{Asker, HomeCost};
use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// No disk with a head answers this many reads in a row in less time than a seek takes.
const PROVING_READS: u32 = 512;
const SEEK: Duration = Duration::from_millis(2);

/// The program that a thread serves.
#[derive(Clone, Copy, Debug)]
pub struct Requester {
    pub asker: Asker,
    /// Called before the thread waits for the disk, so that another can take the next request.
    pub before_waiting: fn(),
    /// Called instead before a read from a device that has long shown no seeks.
    pub before_waiting_briefly: fn(),
}

thread_local! {
    static CURRENT: Cell<Option<Requester>> = const { Cell::new(None) };
    static COST: Cell<HomeCost> = Cell::default();
}

impl Requester {
    pub fn new(stream: u32) -> Self {
        Self {
            asker: Asker::Program([(stream, 0), (0, 0)]),
            before_waiting: || {},
            before_waiting_briefly: || {},
        }
    }

    /// Runs `work` on this program's behalf.
    pub fn serve<T>(self, work: impl FnOnce() -> T) -> T {
        let outer = CURRENT.replace(Some(self));
        let result = work();
        CURRENT.set(outer);
        result
    }
}

pub(super) fn current() -> Option<Requester> {
    CURRENT.get()
}

pub(super) fn asker() -> Asker {
    current().map_or(Asker::Upkeep, |requester| requester.asker)
}

pub(super) fn note_cost(mut cost: HomeCost) {
    cost += COST.get();
    COST.set(cost);
}

/// The cost of what this thread has read for programs since it last asked.
pub fn take_cost() -> HomeCost {
    COST.take()
}

/// Runs `work` on nobody's behalf. If it waits for the disk, that is still announced.
pub fn unobserved<T>(work: impl FnOnce() -> T) -> T {
    match current() {
        Some(requester) => Requester { asker: Asker::Upkeep, ..requester }.serve(work),
        None => work(),
    }
}

/// Announces that this thread is about to wait for the disk, or for a thread that does.
pub fn before_waiting() {
    if let Some(requester) = current() {
        (requester.before_waiting)();
    }
}

/// How many reads in a row the device has answered quickly.
#[derive(Default)]
pub(super) struct QuickReads(AtomicU32);

impl QuickReads {
    pub(super) fn is_proven(&self) -> bool {
        self.0.load(Relaxed) >= PROVING_READS
    }

    /// Announces the wait for `read`, and runs it.
    pub(super) fn wait_for<T>(&self, read: impl FnOnce() -> T) -> T {
        let Some(requester) = current() else { return read() };
        let is_proven = self.is_proven();
        if is_proven {
            (requester.before_waiting_briefly)()
        } else {
            (requester.before_waiting)()
        }
        let start = Instant::now();
        let result = read();
        if start.elapsed() >= SEEK {
            self.0.store(0, Relaxed);
        } else if !is_proven {
            self.0.fetch_add(1, Relaxed);
        }
        result
    }
}

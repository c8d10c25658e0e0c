//! For whom the current thread works.
//!
//! Only a thread that serves a program has its reads logged and counted as foreground work. That
//! keeps the rearranger's, the checker's and the prefetcher's traffic out of the log.

use std::cell::Cell;

/// The program that a thread serves.
#[derive(Clone, Copy, Debug)]
pub struct Requester {
    /// The same for all requests of one process.
    pub stream: u32,
    /// Called before the thread waits for the disk, so that another can take the next request.
    pub before_waiting: fn(),
}

thread_local! {
    static CURRENT: Cell<Option<Requester>> = const { Cell::new(None) };
}

impl Requester {
    pub fn new(stream: u32) -> Self {
        Self { stream, before_waiting: || {} }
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

/// Announces that this thread is about to wait for the disk, or for a thread that does.
pub fn before_waiting() {
    if let Some(requester) = current() {
        (requester.before_waiting)();
    }
}

//! The turn at long work: one round, scrub or copying at a time, and what that is doing.

use super::Stage;
use parking_lot::{Mutex, MutexGuard};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

#[derive(Default)]
pub(super) struct Turn {
    taken: Mutex<()>,
    /// How many callers wait in [`Turn::request`], and how many in [`Turn::halt`].
    requesting: AtomicU32,
    halting: AtomicU32,
    stage: Mutex<Option<Stage>>,
}

impl Turn {
    /// For work that nobody waits for.
    pub fn take_unasked(&self) -> MutexGuard<'_, ()> {
        self.taken.lock()
    }

    /// Work that nobody asked for gives way.
    pub fn request(&self) -> MutexGuard<'_, ()> {
        self.take_counted(&self.requesting)
    }

    /// Any work gives way.
    pub fn halt(&self) -> MutexGuard<'_, ()> {
        self.take_counted(&self.halting)
    }

    fn take_counted(&self, waiting: &AtomicU32) -> MutexGuard<'_, ()> {
        waiting.fetch_add(1, SeqCst);
        let turn = self.taken.lock();
        waiting.fetch_sub(1, SeqCst);
        turn
    }

    /// Whether the work in hand must end.
    pub fn is_claimed(&self, was_requested: bool) -> bool {
        self.halting.load(SeqCst) > 0 || (!was_requested && self.requesting.load(SeqCst) > 0)
    }

    pub fn stage(&self) -> Option<Stage> {
        *self.stage.lock()
    }

    pub fn set_stage(&self, stage: Option<Stage>) {
        *self.stage.lock() = stage;
    }
}

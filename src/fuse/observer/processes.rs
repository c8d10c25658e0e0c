//! The process that a thread belongs to.

use crate::fuse::processes::status;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const REMEMBERED: usize = 256;

/// The processes of recently seen threads.
pub(super) struct Processes([AtomicU64; REMEMBERED]);

impl Processes {
    pub(super) fn new() -> Self {
        Self([const { AtomicU64::new(0) }; REMEMBERED])
    }

    pub(super) fn of(&self, thread: u32) -> u32 {
        let remembered = &self.0[thread as usize % REMEMBERED];
        let mut pair = remembered.load(Relaxed);
        if thread != 0 && pair >> 32 != u64::from(thread) {
            pair =
                u64::from(thread) << 32 | status(thread, "Tgid:").first().copied().unwrap_or(thread.into());
            remembered.store(pair, Relaxed);
        }
        if thread == 0 { 0 } else { pair as u32 }
    }
}

//! The thread that serves the lanes, one piece at a time. It sleeps without a timer while they are empty.
//!
//! There is one, because a drive may serve two reads of a stream out of order and lose a turn on each.

use super::{Class, Queue, Shared, State};
use crate::address::BLOCK_BYTES;
use crate::device::Device;
use crate::drive::Next;
use parking_lot::MutexGuard;
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// Makes the reads of one piece of a stream. Returns `false` if they were no longer wanted.
pub type Supply = Box<dyn FnOnce(&dyn Device) -> bool + Send>;

pub(super) enum Job {
    Supply { supply: Supply, offset: u64, bytes: u64 },
    WriteBack,
}

impl Shared {
    pub(super) fn start_runner(self: &Arc<Self>, state: &mut State) -> io::Result<()> {
        if state.runner.is_none() {
            let shared = self.clone();
            state.runner =
                Some(std::thread::Builder::new().name("queue".into()).spawn(move || shared.run())?);
        }
        Ok(())
    }

    fn run(&self) {
        let mut state = self.state.lock();
        while !state.is_closed {
            let now_ms = self.now_ms();
            match state.turns.next(now_ms) {
                Next::Nothing => self.has_work.wait(&mut state),
                Next::NotBefore(time_ms) => {
                    self.has_work.wait_for(&mut state, Duration::from_secs_f64((time_ms - now_ms) / 1000.0));
                }
                Next::Now(job) => {
                    state.is_running = true;
                    match job {
                        Job::Supply { supply, offset, bytes } => {
                            self.supply(&mut state, supply, offset, bytes)
                        }
                        Job::WriteBack => self.write_back(&mut state),
                    }
                    state.is_running = false;
                    self.has_progressed.notify_all();
                }
            }
        }
    }

    fn supply(&self, state: &mut MutexGuard<State>, supply: Supply, offset: u64, bytes: u64) {
        let (began_ms, cost_ms, mut has_read) =
            (self.now_ms(), self.costs.transfer_ms(bytes / BLOCK_BYTES), false);
        state.for_programs += 1;
        MutexGuard::unlocked(state, || self.in_order(offset, bytes, || has_read = supply(&*self.device)));
        if has_read {
            state.note_read(Class::Wait, cost_ms, began_ms, self.now_ms());
        } else {
            (state.reading_ms, state.for_programs) = (state.reading_ms - cost_ms, state.for_programs - 1);
        }
    }
}

impl Queue {
    /// Starts the thread now, which otherwise whoever first needs it does. It inherits from its maker.
    pub fn start(&self) -> io::Result<()> {
        self.0.start_runner(&mut self.0.state.lock())
    }

    /// Drops the supply that is queued, and returns once the thread has left the device alone.
    pub fn settle(&self) {
        let mut state = self.0.state.lock();
        let dropped = state.turns.clear();
        for job in &dropped {
            match job {
                Job::Supply { bytes, .. } => {
                    state.reading_ms -= self.0.costs.transfer_ms(bytes / BLOCK_BYTES)
                }
                Job::WriteBack => state.writing.abandon(),
            }
        }
        self.0.has_progressed.notify_all();
        self.0.has_progressed.wait_while(&mut state, |state| state.is_running);
        drop((state, dropped));
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.is_closed = true;
        let (runner, dropped) = (state.runner.take(), state.turns.clear());
        drop((state, dropped));
        self.0.has_work.notify_one();
        // The device is let go of before this returns, unless a supply was the last to refer to the queue.
        let other = runner.filter(|runner| runner.thread().id() != std::thread::current().id());
        other.into_iter().for_each(|runner| drop(runner.join()));
    }
}

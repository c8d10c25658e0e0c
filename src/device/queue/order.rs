//! Lets reads through one at a time, in the order of a policy that `scheduler=` names.
//!
//! There is no thread of its own: each caller does its own I/O when its turn comes, and then hands
//! the turn on. Requests that wait together come from different threads, so their order is free.

use crate::drive::{Drive, Policy, Profile, Queue};
use crossbeam_channel::{Sender, bounded};
use parking_lot::Mutex;
use std::time::Instant;

struct State {
    /// Dropping a request's sender wakes its thread.
    queue: Queue<Sender<()>>,
    /// Follows the real drive, to predict where its head is.
    drive: Drive,
    busy: bool,
}

pub(super) struct Order {
    epoch: Instant,
    state: Mutex<State>,
}

impl Order {
    pub fn new(policy: Policy, profile: &Profile) -> Self {
        let state = State { queue: Queue::new(policy, profile), drive: Drive::new(profile), busy: false };
        Self { epoch: Instant::now(), state: Mutex::new(state) }
    }

    fn now_ms(&self) -> f64 {
        self.epoch.elapsed().as_secs_f64() * 1000.0
    }

    fn hand_on(&self, state: &mut State) {
        state.busy = state.queue.pop(self.now_ms(), &mut state.drive).is_some();
    }

    /// How many wait behind the read in hand, if there is one.
    #[cfg(test)]
    pub fn waiting(&self) -> Option<usize> {
        let state = self.state.lock();
        state.busy.then(|| state.queue.len())
    }

    pub fn in_turn<T>(&self, offset: u64, size: u64, work: impl FnOnce() -> T) -> T {
        let (waker, turn) = bounded(0);
        let mut state = self.state.lock();
        state.queue.push(self.now_ms(), offset, size, false, waker);
        if !state.busy {
            self.hand_on(&mut state);
        }
        drop(state);
        // Nothing is ever sent: this returns when the request leaves the queue.
        let _ = turn.recv();

        let start_ms = self.now_ms();
        let result = work();
        let span_ms = start_ms..self.now_ms();
        let mut state = self.state.lock();
        state.drive.observe(span_ms, offset, size, false);
        self.hand_on(&mut state);
        result
    }
}

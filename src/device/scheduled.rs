//! A device whose requests take turns in a queue policy's order.
//!
//! There is no thread of its own: each caller does its own I/O when its turn comes, and then hands
//! the turn on. Requests that wait together come from different threads, so their order is free.

use super::Device;
use crate::drive::{Drive, Policy, Profile, Queue};
use crossbeam_channel::{Sender, bounded};
use parking_lot::Mutex;
use std::io;
use std::sync::Arc;
use std::time::Instant;

struct State {
    /// Dropping a request's sender wakes its thread.
    queue: Queue<Sender<()>>,
    /// Follows the real drive, to predict where its head is.
    drive: Drive,
    busy: bool,
}

/// Lets one read or write at a time through to a device.
pub struct Scheduled {
    inner: Arc<dyn Device>,
    epoch: Instant,
    state: Mutex<State>,
}

impl Scheduled {
    /// The drive's full stroke spans `inner`, whatever its size.
    pub fn new(inner: Arc<dyn Device>, policy: Policy, profile: &Profile) -> Self {
        let profile = profile.scaled_to(inner.size());
        let state = State { queue: Queue::new(policy, &profile), drive: Drive::new(&profile), busy: false };
        Self { inner, epoch: Instant::now(), state: Mutex::new(state) }
    }

    fn now_ms(&self) -> f64 {
        self.epoch.elapsed().as_secs_f64() * 1000.0
    }

    fn hand_on(&self, state: &mut State) {
        state.busy = state.queue.pop(self.now_ms(), &mut state.drive).is_some();
    }

    fn in_turn(
        &self,
        offset: u64,
        size: u64,
        write: bool,
        work: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let (waker, turn) = bounded(0);
        let mut state = self.state.lock();
        state.queue.push(self.now_ms(), offset, size, write, waker);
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
        state.drive.observe(span_ms, offset, size, write);
        self.hand_on(&mut state);
        result
    }
}

impl Device for Scheduled {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.in_turn(offset, buffer.len() as u64, false, || self.inner.read_at(offset, buffer))
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.in_turn(offset, data.len() as u64, true, || self.inner.write_at(offset, data))
    }

    /// Need not queue: a flush covers only writes that have returned, and those have had their turn.
    fn flush(&self) -> io::Result<()> {
        self.inner.flush()
    }

    fn discard(&self, offset: u64, length: u64) -> io::Result<()> {
        self.inner.discard(offset, length)
    }

    fn size(&self) -> u64 {
        self.inner.size()
    }
}

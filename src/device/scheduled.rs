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

    fn release_if_sparse(&self, offset: u64, length: u64) -> io::Result<()> {
        self.inner.release_if_sparse(offset, length)
    }

    fn size(&self) -> u64 {
        self.inner.size()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::MemoryDevice;
    use std::thread;

    const SIZE: u64 = 64 << 20;

    /// Notes the offsets of reads, which wait while the test holds the lock, and fails all else.
    #[derive(Default)]
    struct Gate(Mutex<Vec<u64>>);

    impl Device for Gate {
        fn read_at(&self, offset: u64, _: &mut [u8]) -> io::Result<()> {
            self.0.lock().push(offset >> 20);
            Ok(())
        }

        fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
            Err(io::ErrorKind::Unsupported.into())
        }

        fn flush(&self) -> io::Result<()> {
            Err(io::ErrorKind::Unsupported.into())
        }

        fn discard(&self, _: u64, _: u64) -> io::Result<()> {
            Err(io::ErrorKind::Unsupported.into())
        }

        fn size(&self) -> u64 {
            SIZE
        }
    }

    #[test]
    fn waiting_threads_go_in_the_policys_order_even_after_a_failure() {
        let gate = Arc::new(Gate::default());
        let device = &Scheduled::new(gate.clone(), Policy::Clook, &Profile::default());
        assert!(device.write_at(0, &[0; 4096]).is_err());
        thread::scope(|scope| {
            let _closed = gate.0.lock();
            for (waiting, mebibytes) in [30, 50, 10, 40, 20].into_iter().enumerate() {
                scope.spawn(move || device.read_at(mebibytes << 20, &mut [0; 4096]).unwrap());
                let arrived = |state: &State| state.busy && state.queue.len() == waiting;
                while !arrived(&device.state.lock()) {
                    thread::yield_now();
                }
            }
        });
        assert_eq!(*gate.0.lock(), [30, 40, 50, 10, 20]);
    }

    #[test]
    fn every_thread_reads_back_its_own_writes_under_every_policy() {
        for &policy in Policy::all() {
            let device = &Scheduled::new(Arc::new(MemoryDevice::new(SIZE)), policy, &Profile::default());
            thread::scope(|scope| {
                for thread in 0..8 {
                    scope.spawn(move || {
                        for round in 0..30 {
                            let (offset, data) = ((round * 8 + thread) << 18, [(round + thread) as u8; 4096]);
                            let mut found = [0xff; 4096];
                            device.write_at(offset, &data).unwrap();
                            device.read_at(offset, &mut found).unwrap();
                            assert_eq!(found, data);
                        }
                    });
                }
            });
            assert!(!device.state.lock().busy);
        }
    }
}

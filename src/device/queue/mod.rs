//! The one queue of a disk. It knows four classes of request:
//!
//! | Class | Goes to the drive |
//! |---|---|
//! | A program's wait | At once |
//! | A stream's supply | In its lane's turn ([`Turns`]) |
//! | Write-back | In the turn of a lane of its own. Writers are held to what a flush could write in time |
//! | Upkeep | In a lull, or else after a rest in proportion to its last piece of work. It flushes after each turn of writing |
//!
//! Whoever waits does its own I/O. One thread does that of the lanes.

mod dirty;
mod order;
mod runner;
#[cfg(test)]
mod tests;
mod upkeep;
mod writing;

pub use runner::Supply;
pub use upkeep::Upkeep;

use super::Device;
use crate::address::BLOCK_BYTES;
use crate::drive::{Costs, Lane, Policy, Profile, Turns};
use parking_lot::{Condvar, Mutex};
use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

/// A program that has read within this time is taken to be reading still.
const READING_MS: f64 = 1000.0;
/// The count of slow reads less quick ones stays below this, so a change is soon followed.
const MOST_SLOWNESS: u8 = 8;

/// On whose behalf a caller does its own I/O.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Wait,
    /// The wait of a program that is changing something. Write-back is not slowed for its reads, since
    /// it waits for that too.
    Change,
    /// Also the filesystem's own bookkeeping. Work that can wait calls [`Queue::await_turn`] between
    /// its pieces, where it holds no lock, so its requests are not held up here.
    Upkeep,
}

impl Class {
    pub fn is_for_program(self) -> bool {
        self != Self::Upkeep
    }
}

struct State {
    turns: Turns<runner::Job>,
    writing: writing::Writing,
    unflushed: upkeep::Unflushed,
    runner: Option<JoinHandle<()>>,
    /// Whether the runner has a piece in hand.
    is_running: bool,
    is_closed: bool,
    /// The requests for programs that are under way, and when the last ended.
    for_programs: u32,
    served_at_ms: f64,
    read_at_ms: f64,
    slowness: u8,
    /// The modelled time of the reads that are queued or under way, and where the last of them ends.
    reading_ms: f64,
    head: u64,
}

struct Shared {
    device: Arc<dyn Device>,
    costs: Costs,
    epoch: Instant,
    order: Option<order::Order>,
    state: Mutex<State>,
    has_work: Condvar,
    has_progressed: Condvar,
}

pub struct Queue(Arc<Shared>);

impl Shared {
    fn now_ms(&self) -> f64 {
        self.epoch.elapsed().as_secs_f64() * 1000.0
    }

    fn in_order<T>(&self, offset: u64, bytes: u64, read: impl FnOnce() -> T) -> T {
        match &self.order {
            Some(order) => order.in_turn(offset, bytes, read),
            None => read(),
        }
    }
}

impl State {
    /// Notes the end of a read that was modelled at `cost_ms`.
    fn note_read(&mut self, class: Class, cost_ms: f64, began_ms: f64, now_ms: f64) {
        self.reading_ms -= cost_ms;
        let is_slow = now_ms - began_ms >= cost_ms / 2.0;
        self.slowness =
            if is_slow { MOST_SLOWNESS.min(self.slowness + 1) } else { self.slowness.saturating_sub(1) };
        if class.is_for_program() {
            self.served_at_ms = now_ms;
            self.for_programs -= 1;
        }
        if class == Class::Wait {
            self.read_at_ms = now_ms;
        }
    }

    /// Whether programs are reading, from a device that is about as slow as its model.
    fn is_contended(&self, now_ms: f64) -> bool {
        self.slowness >= 2 && now_ms - self.read_at_ms < READING_MS
    }
}

impl Queue {
    /// The drive's full stroke spans `device`, whatever its size. With a `policy`, reads go to the drive
    /// one at a time and in its order.
    pub fn new(device: Arc<dyn Device>, profile: &Profile, policy: Option<Policy>) -> Self {
        let profile = profile.scaled_to(device.size());
        let costs = Costs::new(&profile);
        let state = State {
            turns: Turns::new(&costs),
            writing: <_>::default(),
            unflushed: <_>::default(),
            runner: None,
            is_running: false,
            is_closed: false,
            for_programs: 0,
            served_at_ms: f64::MIN,
            read_at_ms: f64::MIN,
            slowness: 0,
            reading_ms: 0.0,
            head: 0,
        };
        Self(Arc::new(Shared {
            device,
            costs,
            epoch: Instant::now(),
            order: policy.map(|policy| order::Order::new(policy, &profile)),
            state: Mutex::new(state),
            has_work: Condvar::new(),
            has_progressed: Condvar::new(),
        }))
    }

    pub fn device(&self) -> &dyn Device {
        &*self.0.device
    }

    /// The modelled time of the reads that are queued or under way, and the byte at which the last ends.
    pub fn backlog(&self) -> (f64, u64) {
        let state = self.0.state.lock();
        (state.reading_ms.max(0.0), state.head)
    }

    pub fn read(&self, class: Class, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (shared, bytes) = (&*self.0, buffer.len() as u64);
        let cost_ms = shared.costs.revolution_ms / 2.0 + shared.costs.transfer_ms(bytes / BLOCK_BYTES);
        let mut state = shared.state.lock();
        state.turns.begin_wait();
        state.for_programs += u32::from(class.is_for_program());
        (state.reading_ms, state.head) = (state.reading_ms + cost_ms, offset + bytes);
        drop(state);

        let began_ms = shared.now_ms();
        let result = shared.in_order(offset, bytes, || shared.device.read_at(offset, buffer));
        let (now_ms, mut state) = (shared.now_ms(), shared.state.lock());
        state.turns.end_wait(now_ms, now_ms - began_ms);
        state.note_read(class, cost_ms, began_ms, now_ms);
        if !state.turns.is_empty() {
            shared.has_work.notify_one();
        }
        result
    }

    /// Has `supply` read about these bytes in its lane's turn. It is dropped if that cannot be.
    pub fn submit(&self, lane: Lane, offset: u64, bytes: u64, supply: Supply) {
        let (cost_ms, mut state) = (self.0.costs.transfer_ms(bytes / BLOCK_BYTES), self.0.state.lock());
        if self.0.start_runner(&mut state).is_ok() {
            (state.reading_ms, state.head) = (state.reading_ms + cost_ms, offset + bytes);
            state.turns.push(lane, runner::Job::Supply { supply, offset, bytes });
            self.0.has_work.notify_one();
        }
    }
}

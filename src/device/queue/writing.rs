//! Writes go to the kernel's cache of the device at once, and from there to the drive in their lane's turns.
//!
//! None of this decides what is durable: a flush of the device covers whatever has not been sent.

use super::dirty::Dirty;
use super::runner::Job;
use super::{Class, Queue, Shared, State};
use crate::address::{BLOCK_BYTES, Span};
use crate::drive::Lane;
use parking_lot::MutexGuard;
use std::io;
use std::sync::Arc;

const LANE: u64 = u64::MAX;
/// The most writing that may wait. With every second turn, a flush then ends within two seconds.
const MOST_DIRTY_MS: f64 = 800.0;

#[derive(Default)]
pub(super) struct Writing {
    dirty: Dirty,
    /// What a flush waits for.
    due: Dirty,
    is_sending_due: bool,
    /// Whether the lane has its job, queued or in hand.
    is_queued: bool,
    /// How many the device is making. Pieces that came between would only cost them seeks.
    flushes: u32,
    head: u64,
    /// When the drive should have written all that it has been sent.
    pub written_at_ms: f64,
}

impl Writing {
    /// Leaves what has gathered to the kernel. The lane's job has been taken out.
    pub fn abandon(&mut self) {
        *self = Self { flushes: self.flushes, ..Self::default() };
    }

    fn has_due(&self) -> bool {
        self.is_sending_due || !self.due.is_empty()
    }
}

impl Shared {
    /// A run is left to grow to this before it is sent, unless too much is waiting.
    fn gathering_ms(&self) -> f64 {
        self.costs.turn_ms() / 2.0
    }

    fn wants_write_back(&self, state: &State) -> bool {
        let (writing, costs, now_ms) = (&state.writing, &self.costs, self.now_ms());
        // A drive with nothing to do seeks for nothing, and has begun by the time that a flush is asked for.
        let is_idle = now_ms >= writing.written_at_ms && !state.is_contended(now_ms);
        let least_ms = if is_idle { costs.transfer_ms(costs.track) } else { self.gathering_ms() };
        let dirty = &writing.dirty;
        let is_ripe = |all_ms| {
            all_ms >= MOST_DIRTY_MS / 2.0 || (all_ms >= least_ms && dirty.longest_ms(costs) >= least_ms)
        };
        !writing.due.is_empty() || (writing.flushes == 0 && is_ripe(dirty.cost_ms(costs)))
    }

    fn queue_write_back(&self, state: &mut State) {
        state.writing.is_queued = true;
        state
            .turns
            .push(Lane { is_due: !state.writing.due.is_empty(), ..Lane::patient(LANE) }, Job::WriteBack);
        self.has_work.notify_one();
    }

    fn ensure_write_back(self: &Arc<Self>, state: &mut State) {
        if !state.writing.is_queued && self.wants_write_back(state) && self.start_runner(state).is_ok() {
            self.queue_write_back(state);
        }
    }

    /// Sends one piece. While programs read, it is short, and the next waits until the drive should have
    /// written it: a drive takes writes into its cache at once, and reads then compete with all of those.
    pub(super) fn write_back(&self, state: &mut MutexGuard<State>) {
        let began_ms = self.now_ms();
        let (is_contended, writing) = (state.is_contended(began_ms), &mut state.writing);
        let most_ms =
            if is_contended { self.costs.transfer_ms(self.costs.track) } else { self.gathering_ms() };
        writing.is_sending_due = !writing.due.is_empty();
        let from = if writing.is_sending_due { &mut writing.due } else { &mut writing.dirty };
        let (runs, cost_ms) = from.take(&self.costs, writing.head, most_ms);
        writing.head = runs.last().map_or(writing.head, |last| last.end);
        writing.written_at_ms = writing.written_at_ms.max(began_ms + self.costs.reaching_ms) + cost_ms;
        MutexGuard::unlocked(state, || self.device.write_back(&runs));
        if is_contended {
            state.turns.keep_busy(began_ms + cost_ms);
        }
        (state.writing.is_sending_due, state.writing.is_queued) = (false, false);
        if self.wants_write_back(state) {
            self.queue_write_back(state);
        }
    }

    /// A flush also writes what has come since it was asked for, and that would go to the drive all at once.
    /// A short write, such as a journal record, is held up only by twice as much as a long one.
    fn must_hold(&self, writing: &Writing, bytes: u64) -> bool {
        let most_ms = if writing.has_due() { self.gathering_ms() } else { MOST_DIRTY_MS };
        let is_short = bytes < self.costs.guess() / 8 * BLOCK_BYTES;
        (writing.is_queued || writing.flushes > 0)
            && writing.dirty.cost_ms(&self.costs) > most_ms * if is_short { 2.0 } else { 1.0 }
    }
}

impl Queue {
    /// `before_waiting` is called if the caller must wait for the drive to catch up.
    pub fn write(&self, class: Class, offset: u64, data: &[u8], before_waiting: fn()) -> io::Result<()> {
        let (shared, bytes) = (&self.0, data.len() as u64);
        shared.device.write_at(offset, data)?;
        let mut state = shared.state.lock();
        if class.is_for_program() {
            state.served_at_ms = shared.now_ms();
        } else {
            state.unflushed.add(&shared.costs, Span::covering(offset, bytes));
        }
        if shared.device.caches_writes() {
            state.writing.dirty.insert(offset..offset + bytes);
            shared.ensure_write_back(&mut state);
            if shared.must_hold(&state.writing, bytes) {
                MutexGuard::unlocked(&mut state, before_waiting);
                shared.has_progressed.wait_while(&mut state, |state| shared.must_hold(&state.writing, bytes));
            }
        }
        Ok(())
    }

    /// While programs read, what has gathered is first sent in pieces, between which their waits can come.
    #[track_caller]
    pub fn flush(&self, class: Class) -> io::Result<()> {
        let (shared, mut state) = (&self.0, self.0.state.lock());
        let (dirty, for_program) =
            (std::mem::take(&mut state.writing.dirty), u32::from(class.is_for_program()));
        state.for_programs += for_program;
        state.unflushed = <_>::default();
        if state.is_contended(shared.now_ms()) && dirty.cost_ms(&shared.costs) > shared.costs.reaching_ms {
            state.writing.due.absorb(dirty);
            shared.ensure_write_back(&mut state);
            let is_sending = |state: &mut State| state.writing.is_queued && state.writing.has_due();
            shared.has_progressed.wait_while(&mut state, is_sending);
        }
        state.writing.flushes += 1;
        drop(state);
        let flushed = shared.device.flush();
        let mut state = shared.state.lock();
        state.for_programs -= for_program;
        state.writing.flushes -= 1;
        state.writing.written_at_ms = 0.0;
        shared.ensure_write_back(&mut state);
        shared.has_progressed.notify_all();
        if class.is_for_program() {
            state.served_at_ms = shared.now_ms();
        }
        flushed
    }
}

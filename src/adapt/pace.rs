//! How a round waits for its turn at the disk, tells of its progress, and learns that it should stop.

use super::{Adapter, Stage};
use crate::address::Span;
use crate::device::Upkeep;
use crate::volume::{Result, Supervisor};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

const REPORT_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    Requested,
    Unasked,
}

/// The [`Supervisor`] of one round's moves.
pub(super) struct Pace<'a> {
    adapter: &'a Adapter,
    urgency: Urgency,
    watch: &'a (dyn Fn(Stage) -> bool + Sync),
    has_turn: bool,
    stopped: AtomicBool,
    reported: Mutex<Option<Instant>>,
    upkeep: Mutex<Upkeep>,
}

impl<'a> Pace<'a> {
    pub fn new(adapter: &'a Adapter, urgency: Urgency, watch: &'a (dyn Fn(Stage) -> bool + Sync)) -> Self {
        let upkeep = if urgency == Urgency::Requested { Upkeep::requested() } else { Upkeep::unasked() };
        Self {
            adapter,
            urgency,
            watch,
            has_turn: true,
            stopped: false.into(),
            reported: Mutex::default(),
            upkeep: Mutex::new(upkeep),
        }
    }

    /// For work that reads beside any round, and leaves what `status` says of that alone.
    pub fn aside(adapter: &'a Adapter, urgency: Urgency) -> Self {
        let mut pace = Self::new(adapter, urgency, &|_| true);
        pace.has_turn = false;
        pace
    }

    /// With the share of a busy disk that work gets which somebody has asked for.
    pub fn hurried(self) -> Self {
        *self.upkeep.lock() = Upkeep::requested();
        self
    }

    pub fn is_requested(&self) -> bool {
        self.urgency == Urgency::Requested
    }

    pub fn begin(&self, stage: Stage) {
        self.adapter.turn.set_stage(Some(stage));
        *self.reported.lock() = None;
        self.upkeep.lock().begin_piece();
    }

    pub fn advance(&self, stage: Stage) {
        self.adapter.turn.set_stage(Some(stage));
    }

    /// Reports progress if that is due, and says whether the round must end.
    pub fn should_stop(&self) -> bool {
        let adapter = self.adapter;
        if adapter.turn.is_claimed(self.is_requested()) || !adapter.filesystem.is_attached() || !self.report()
        {
            self.stopped.store(true, SeqCst);
        }
        self.stopped.load(SeqCst)
    }

    fn report(&self) -> bool {
        let mut reported = self.reported.lock();
        if reported.is_some_and(|last| last.elapsed() < REPORT_EVERY) {
            return true;
        }
        *reported = Some(Instant::now());
        let turn = &self.adapter.turn;
        if let Some(Stage::Exchanging { total, .. }) = turn.stage().filter(|_| self.has_turn) {
            self.advance(Stage::Exchanging {
                done: total.saturating_sub(self.adapter.pending_exchanges()),
                total,
            });
        }
        turn.stage().is_none_or(self.watch)
    }
}

impl Supervisor for Pace<'_> {
    fn in_use(&self, span: Span) -> Result<Vec<Span>> {
        self.adapter.filesystem.in_use(span)
    }

    fn proceed(&self) -> bool {
        let volume = &self.adapter.volume;
        volume.await_turn(&mut self.upkeep.lock(), |time| {
            self.stopped.fetch_or(!volume.activity().sleep(time), SeqCst);
            !self.should_stop()
        });
        !self.should_stop()
    }
}

impl Drop for Pace<'_> {
    fn drop(&mut self) {
        if self.has_turn {
            self.adapter.turn.set_stage(None);
        }
    }
}

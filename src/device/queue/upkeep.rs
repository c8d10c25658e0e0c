//! When rounds and scrubs get the head.

use super::Queue;
use crate::address::Span;
use crate::drive::Costs;
use std::time::{Duration, Instant};

/// Work that no program waits for, between two of its pieces.
pub struct Upkeep {
    /// While programs use the disk, it rests this many times as long as it has just worked.
    rest: u32,
    piece_began: Instant,
}

impl Upkeep {
    /// Somebody has asked for it, so it gets a quarter of a busy disk.
    pub fn requested() -> Self {
        Self { rest: 3, piece_began: Instant::now() }
    }

    /// It gets a fiftieth, which is little but not nothing: a disk that is never idle gains most from it.
    pub fn unasked() -> Self {
        Self { rest: 50, ..Self::requested() }
    }

    /// Time until now was not spent at the disk.
    pub fn begin_piece(&mut self) {
        self.piece_began = Instant::now();
    }
}

/// What upkeep has written since the last flush, which a program's next flush would have to wait for.
#[derive(Default)]
pub(super) struct Unflushed {
    cost_ms: f64,
    last: Option<Span>,
}

impl Unflushed {
    pub fn add(&mut self, costs: &Costs, span: Span) {
        let step_ms =
            self.last.replace(span).map_or(0.0, |last| costs.positioning_ms(last.end(), span.start));
        self.cost_ms += step_ms + costs.transfer_ms(span.len);
    }
}

impl Queue {
    /// Whether upkeep has written for a whole turn of the head, and must flush before it goes on.
    pub fn is_owed_flush(&self) -> bool {
        self.0.state.lock().unflushed.cost_ms >= self.0.costs.turn_ms()
    }

    /// Returns when `upkeep` may do its next piece. `sleep` passes the time, and ends the wait by `false`.
    pub fn await_turn(&self, upkeep: &mut Upkeep, mut sleep: impl FnMut(Duration) -> bool) {
        let (shared, due) = (&*self.0, Instant::now() + upkeep.piece_began.elapsed() * upkeep.rest);
        // A program that has asked for nothing while the head could have gone and come back has paused.
        let lull_ms = 2.0 * shared.costs.reaching_ms;
        while let Some(left) = due.checked_duration_since(Instant::now()) {
            let state = shared.state.lock();
            let idle_ms = if state.for_programs > 0 { 0.0 } else { shared.now_ms() - state.served_at_ms };
            drop(state);
            if idle_ms >= lull_ms || !sleep(left.min(Duration::from_secs_f64((lull_ms - idle_ms) / 1000.0))) {
                break;
            }
        }
        upkeep.begin_piece();
    }
}

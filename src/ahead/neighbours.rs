//! When a read of blocks at home should bring their neighbours too.
//!
//! Reading a little more costs a fraction of a positioning, and saves a whole one if a neighbour is
//! wanted later. Whether it will be depends on the workload, so a ghost for each size of window
//! follows every request on a modelled drive of its own. The real drive does as the ghost that has
//! lately been quickest. Ghosts go by where blocks really lie: once cylinders have moved together, a
//! positioning is cheap, and so is saving one.

use super::ghost_buffer::GhostBuffer;
use super::{Asker, HomeCost, Request};
use crate::address::{BLOCK_BYTES, Block, Span};
use crate::drive::Costs;
use crate::drive::{Drive, Profile};
use crate::layout::Placement;
use crate::trace::Op;

/// A ghost falls behind by at most this many revolutions, so a change of workload is soon followed.
const LONGEST_LAG: f64 = 16.0;
/// A wider window must lead by more revolutions than the luck of one or two requests gives.
const CONVINCING_LEAD: f64 = 2.0;

struct Ghost {
    /// It widens a shorter read to the ends of the aligned window of this size in which that ends.
    window: u64,
    drive: Drive,
    buffer: GhostBuffer,
    lag_ms: f64,
}

pub struct Neighbours {
    costs: Costs,
    /// The narrowest first, which reads just what is asked.
    ghosts: [Ghost; 3],
    /// When the latest request came, on the caller's clock and on the drives'.
    latest: Option<(f64, f64)>,
}

/// What the quickest ghost made of a request.
#[derive(Clone, Copy, Default)]
pub struct Advice {
    /// To be read, if any of the request must be.
    pub wider: Option<Span>,
    /// What the request cost it.
    pub cost: HomeCost,
}

/// The pause between two requests, cut to a length that costs a drive's clock no precision.
pub fn pause_ms(earlier_s: f64, later_s: f64) -> f64 {
    (later_s - earlier_s).clamp(0.0, 60.0) * 1000.0
}

/// `span`, widened to the aligned window of `window` blocks in which it ends.
pub(super) fn widened(span: Span, window: u64) -> Span {
    let end = span.end().0.next_multiple_of(window);
    Span::between(span.start.min(Block(end - window)), Block(end))
}

impl Ghost {
    fn serve(&mut self, costs: &Costs, now_ms: f64, op: Op, span: Span, placement: &Placement) -> Advice {
        let is_small = (1..self.window).contains(&span.len);
        let wider = (op == Op::Read && is_small).then(|| widened(span, self.window));
        let mut home_ms = 0.0;
        if wider.is_none() || !self.buffer.holds(span) {
            let read = wider.unwrap_or(span);
            let offset = placement.place_of(read.start).offset();
            let service = self.drive.serve(now_ms, offset, read.len * BLOCK_BYTES, op == Op::Write);
            home_ms = service.usual_ms(costs.revolution_ms);
            // The extra blocks are charged twice, so that a close race goes to the ghost that reads less.
            self.lag_ms += home_ms + costs.transfer_ms(read.len - span.len);
            wider.into_iter().for_each(|wider| self.buffer.insert(wider));
        }
        if is_small {
            self.buffer.remove(span);
        }
        let transfer_ms = costs.transfer_ms(span.len);
        Advice { wider, cost: HomeCost { transfer_ms, overhead_ms: home_ms - transfer_ms } }
    }
}

impl Neighbours {
    pub fn new(profile: &Profile, buffer_blocks: u64) -> Self {
        let costs = Costs::new(profile);
        let ghost = |window| Ghost {
            window,
            drive: Drive::new(profile),
            buffer: GhostBuffer::new(buffer_blocks),
            lag_ms: 0.0,
        };
        Self { ghosts: [1, costs.guess(), costs.track].map(ghost), latest: None, costs }
    }

    /// Takes note of a request, if it is a program's.
    pub fn advise(&mut self, request: &Request, placement: &Placement) -> Advice {
        let mut all = Advice::default();
        for &span in request.spans.iter().filter(|_| matches!(request.asker, Asker::Program(_))) {
            let advice = self.observe(request.time_s, Op::Read, span, placement);
            all.wider = advice.wider.filter(|_| request.spans.len() == 1);
            all.cost += advice.cost;
        }
        all
    }

    /// Takes note of an access, wherever it is served from.
    pub(super) fn observe(&mut self, time_s: f64, op: Op, span: Span, placement: &Placement) -> Advice {
        let costs = &self.costs;
        let now_ms = self.latest.map_or(0.0, |(then_s, then_ms)| then_ms + pause_ms(then_s, time_s));
        self.latest = Some((time_s, now_ms));
        let handicapped_ms = |index: &usize| {
            self.ghosts[*index].lag_ms + *index as f64 * CONVINCING_LEAD * costs.revolution_ms
        };
        let best = (0..self.ghosts.len()).min_by(|a, b| handicapped_ms(a).total_cmp(&handicapped_ms(b)));
        let advice = self.ghosts.each_mut().map(|ghost| ghost.serve(costs, now_ms, op, span, placement));
        let least_ms = self.ghosts.iter().map(|ghost| ghost.lag_ms).fold(f64::MAX, f64::min);
        for ghost in &mut self.ghosts {
            ghost.lag_ms = (ghost.lag_ms - least_ms).min(LONGEST_LAG * costs.revolution_ms);
        }
        advice[best.unwrap_or(0)]
    }
}

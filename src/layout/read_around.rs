//! When a read of blocks at home should bring their neighbours too.
//!
//! Reading a little more costs a fraction of a positioning, and saves a whole one if a neighbour is
//! wanted later. Whether it will be depends on the workload, so two modelled drives follow every
//! request: one reads just what is asked, the other always reads around. The real one does as the
//! one that has lately been quicker.

use super::buffered::Buffered;
use crate::address::{BLOCK_BYTES, Block, Span};
use crate::drive::{Drive, Profile};
use crate::trace::Op;

/// A read is widened to the ends of the aligned window of this size in which it ends.
const WINDOW_BLOCKS: u64 = 64;
/// The lead of either drive counts up to this many revolutions, so a change of workload is soon followed.
const LONGEST_LEAD: f64 = 16.0;
/// Reading around starts with a lead of this many revolutions.
const CONVINCING_LEAD: f64 = 2.0;

/// The policy. It does no I/O.
pub struct ReadAround {
    plain: Drive,
    widening: Drive,
    /// What the widening drive has brought and nobody has asked for yet.
    buffered: Buffered,
    revolution_ms: f64,
    block_ms: f64,
    /// How much time the widening drive has saved.
    lead_ms: f64,
    /// When the latest request came, on the caller's clock and on the drives'.
    latest: Option<(f64, f64)>,
}

impl ReadAround {
    /// A policy for a caller that keeps the last `buffer_blocks` blocks that were read ahead.
    pub fn new(profile: &Profile, buffer_blocks: u64) -> Self {
        Self {
            plain: Drive::new(profile),
            widening: Drive::new(profile),
            buffered: Buffered::new(buffer_blocks),
            revolution_ms: profile.revolution_ms(),
            block_ms: profile.transfer_ms(BLOCK_BYTES),
            lead_ms: 0.0,
            latest: None,
        }
    }

    /// Takes note of a request, whether or not it is served from the buffer. If a read is not, and
    /// this returns a span, all of that should be read.
    pub fn observe(&mut self, time_s: f64, op: Op, span: Span) -> Option<Span> {
        let now_ms = self.latest.map_or(0.0, |(then_s, then_ms)| then_ms + pause_ms(then_s, time_s));
        self.latest = Some((time_s, now_ms));
        let revolution_ms = self.revolution_ms;
        let serve = |drive: &mut Drive, span: Span| {
            drive
                .serve(now_ms, span.start.offset(), span.len * BLOCK_BYTES, op == Op::Write)
                .usual_ms(revolution_ms)
        };
        let is_small = (1..WINDOW_BLOCKS).contains(&span.len);
        let wider = (op == Op::Read && is_small).then(|| widened(span));
        let advice = wider.filter(|_| self.lead_ms >= CONVINCING_LEAD * revolution_ms);

        self.lead_ms += serve(&mut self.plain, span);
        let is_held = || self.buffered.held(span).map(|(part, _)| part.len).sum::<u64>() == span.len;
        match wider {
            Some(_) if is_held() => {}
            Some(wider) => {
                // The extra blocks are charged twice, so that a close race goes to the drive that reads less.
                self.lead_ms -=
                    serve(&mut self.widening, wider) + (wider.len - span.len) as f64 * self.block_ms;
                self.buffered.insert(wider, 0);
            }
            None => self.lead_ms -= serve(&mut self.widening, span),
        }
        if is_small {
            self.buffered.remove(span);
        }
        self.lead_ms = self.lead_ms.clamp(-LONGEST_LEAD * revolution_ms, LONGEST_LEAD * revolution_ms);
        advice
    }
}

/// The pause between two requests, cut to a length that costs a drive's clock no precision.
pub(super) fn pause_ms(earlier_s: f64, later_s: f64) -> f64 {
    (later_s - earlier_s).clamp(0.0, 60.0) * 1000.0
}

fn widened(span: Span) -> Span {
    let end = span.end().0.next_multiple_of(WINDOW_BLOCKS);
    Span::between(span.start.min(Block(end - WINDOW_BLOCKS)), Block(end))
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::prelude::*;

    /// How many of these reads of one block, 10 ms apart, it would widen.
    fn widenings(policy: &mut ReadAround, blocks: impl Iterator<Item = u64>) -> usize {
        let read = |(step, block)| policy.observe(step as f64 / 100.0, Op::Read, Span::new(Block(block), 1));
        blocks.enumerate().filter_map(read).count()
    }

    fn within(blocks: u64) -> impl Iterator<Item = u64> {
        let mut random = StdRng::seed_from_u64(blocks);
        (0..2000).map(move |_| random.random_range(0..blocks))
    }

    #[test]
    fn it_starts_when_reads_cluster_and_stops_when_they_scatter() {
        let mut policy = ReadAround::new(&Profile::default(), 32_768);
        assert_eq!(widenings(&mut policy, within(1 << 24)), 0);
        assert!(widenings(&mut policy, within(20_000)) > 1500);
        assert!(widenings(&mut policy, within(1 << 25)) < 150);
    }

    #[test]
    fn it_leaves_alone_what_the_drive_reads_ahead_by_itself() {
        let mut policy = ReadAround::new(&Profile::default(), 32_768);
        assert_eq!(widenings(&mut policy, (0..2000).map(|step| step * 16)), 0);
    }
}

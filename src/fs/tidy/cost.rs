//! What reading and moving take on the drive, and how much reading is to be expected.
//!
//! Distances are in logical blocks. So no exchange of cylinders makes anything look out of order.

use crate::address::{BLOCK_BYTES, Block, Span};
use crate::drive::Profile;
use crate::fs::region::Record;

/// How often something is taken to be read while its new order lasts, unless more is known: a
/// week of nightly backups, and once by its owner.
pub const USUAL_READS: f64 = 8.0;
/// A move reads its blocks, writes them, and reads them back.
const PASSES: f64 = 3.0;
/// It also sends the head to the journal, to both copies of the nodes, and to the anchor.
const BOOKKEEPING_SEEKS: f64 = 4.0;
const DAY_MS: u64 = 86_400_000;
const MOST_TIDYINGS: u8 = 3;

#[derive(Clone, Copy)]
pub struct Costs<'a> {
    profile: &'a Profile,
    pub block_ms: f64,
    /// A seek over a third of the volume, and half a turn.
    pub positioning_ms: f64,
}

impl<'a> Costs<'a> {
    pub fn new(profile: &'a Profile, area: Span) -> Self {
        let positioning_ms = profile.seek_ms(area.len / 3 * BLOCK_BYTES) + profile.revolution_ms() / 2.0;
        Self { profile, block_ms: profile.transfer_ms(BLOCK_BYTES), positioning_ms }
    }

    /// From the end of one read to the start of the next: by a seek, or by waiting for it to come round.
    pub fn step_ms(&self, from: Block, to: Block) -> f64 {
        if from == to {
            return 0.0;
        }
        let blocks = from.0.abs_diff(to.0);
        let seek_ms =
            self.profile.seek_ms(blocks.saturating_mul(BLOCK_BYTES)) + self.profile.revolution_ms() / 2.0;
        if to > from { seek_ms.min(blocks as f64 * self.block_ms) } else { seek_ms }
    }

    /// How much longer these take to read, in this order, than if they were one run.
    pub fn excess_ms(&self, spans: &[Span]) -> f64 {
        spans.windows(2).map(|pair| self.step_ms(pair[0].end(), pair[1].start)).sum()
    }

    /// One pass over these in the order of the disk.
    pub fn sweep_ms(&self, mut spans: Vec<Span>) -> f64 {
        spans.sort_unstable();
        let blocks: u64 = spans.iter().map(|span| span.len).sum();
        self.positioning_ms + self.excess_ms(&spans) + blocks as f64 * self.block_ms
    }

    pub fn moving_ms(&self, from: Vec<Span>, to: Vec<Span>) -> f64 {
        self.sweep_ms(from) + (PASSES - 1.0) * self.sweep_ms(to) + BOOKKEEPING_SEEKS * self.positioning_ms
    }

    /// To move one run to another.
    pub fn copying_ms(&self, blocks: u64) -> f64 {
        let run = vec![Span::new(Block(0), blocks)];
        self.moving_ms(run.clone(), run)
    }

    /// Moving a run of this length costs as much as the seek that it could save.
    pub fn long_run_blocks(&self) -> u64 {
        (USUAL_READS * self.positioning_ms / (PASSES * self.block_ms)) as u64
    }
}

impl Record {
    /// How often it has lately been tidied. One is forgiven for each day that the last has lasted.
    pub(super) fn recent_tidyings(&self, now_ms: u64) -> u8 {
        let days = now_ms.saturating_sub(self.tidied_ms.get()) / DAY_MS;
        self.tidyings.min(MOST_TIDYINGS).saturating_sub(days.try_into().unwrap_or(u8::MAX))
    }

    /// The reads to expect beyond those that are seen. Each tidying that was soon undone says that the
    /// next will not last either. It says more of a large file, which is overwritten in place by
    /// programs that seldom read it through.
    pub(super) fn presumed_reads(&self, now_ms: u64, is_directory: bool) -> f64 {
        USUAL_READS / f64::powi(if is_directory { 4.0 } else { 16.0 }, self.recent_tidyings(now_ms).into())
    }
}

//! When free space is gathered, and how much that may move.

use super::files::Tidier;
use super::free::{self, FreeSpace};
use super::slide;
use crate::address::{BLOCK_BYTES, Span};
use crate::drive::Uses;
use crate::fs::Result;

/// Nodes that are made during a slide can land in what it gathers. A further slide finds those.
const MOST_SLIDES: usize = 3;

impl Tidier<'_> {
    /// Makes runs for the files that lacked one, if reading those repays it. Returns the blocks moved.
    pub fn gather_for_files(&mut self) -> Result<u64> {
        let space = FreeSpace::new(&self.mover.reader, self.waiting.0);
        let served = (space.wanted as f64 / self.waiting.0 as f64).min(1.0);
        self.gather(&space, self.repaid_blocks(served * self.waiting.1))
    }

    /// Makes runs for files to come, for as many moved blocks as programs have written. Finding what
    /// lies in a stretch takes a pass over the tree, so nothing is done until much has changed.
    pub fn gather_for_new_files(&mut self) -> Result<()> {
        let (reader, ledger) = (self.mover.reader, self.ledger()?);
        let (space, blocks) = (FreeSpace::new(&reader, 0), reader.filesystem.store.area().len);
        let written = ledger.written.get().saturating_sub(ledger.written_then.get());
        let change = written.saturating_add(space.free_blocks.abs_diff(ledger.free_then.get()));
        if change.saturating_add(self.report.moved_bytes / BLOCK_BYTES) <= space.wanted / 8 && !self.job.force
        {
            return Ok(());
        }
        // Files that this round has moved may have used up runs, and pay for new ones.
        let repaid = self.repaid_blocks(0.0);
        let moved = self.gather(&space, repaid.saturating_add(ledger.allowance.get()))?;
        self.edit_ledger(|ledger| {
            ledger.allowance =
                ledger.allowance.get().min(blocks).saturating_sub(moved.saturating_sub(repaid)).into();
            (ledger.written_then, ledger.free_then) = (ledger.written, space.free_blocks.into());
        })
    }

    fn moving_ms(&self, blocks: u64) -> f64 {
        free::sliding_ms(&self.mover.reader) * blocks as f64
    }

    /// How many more blocks can move before the round costs what it saves, with `gain_ms` still to come.
    fn repaid_blocks(&self, gain_ms: f64) -> u64 {
        ((Uses::PRESUMED.worth_ms(self.report.saved_ms + gain_ms) - self.report.moving_ms)
            / self.moving_ms(1)) as u64
    }

    fn gather(&mut self, space: &FreeSpace, most_blocks: u64) -> Result<u64> {
        let reader = self.mover.reader;
        let Some(counts) = space.scattered(&reader)? else { return Ok(0) };
        let (mut due, mut spans) = (0, Vec::new());
        for (span, used) in space.stretches(reader.filesystem.store.area(), &counts) {
            if used > 0 && (due + used <= most_blocks || self.job.force) {
                due += used;
                spans.push(span);
            }
        }
        let moved = if self.job.dry_run { due } else { self.slide(spans)? };
        self.report.moved_bytes += moved * BLOCK_BYTES;
        self.report.gathering_bytes += moved * BLOCK_BYTES;
        self.report.moving_ms += self.moving_ms(moved);
        Ok(moved)
    }

    /// Returns how many blocks that wrote.
    fn slide(&mut self, mut spans: Vec<Span>) -> Result<u64> {
        let (reader, mut moved) = (self.mover.reader, 0);
        for _ in 0..MOST_SLIDES {
            let mut split = Vec::new();
            self.advance(0, spans.iter().map(|span| span.len).sum());
            while !spans.is_empty() {
                for mut stretch in slide::stretches(&reader, &spans)? {
                    let (mut left, before) = (spans.remove(0).len, moved);
                    while let Some(blocks) = stretch.slide(&mut self.mover)? {
                        moved += blocks;
                        self.advance(std::mem::replace(&mut left, stretch.span.len) - stretch.span.len, 0);
                    }
                    self.advance(left, 0);
                    let first = reader.filesystem.store.first_free(stretch.span, u64::MAX)?;
                    split.extend(
                        first
                            .filter(|run| moved > before && run.end() < stretch.span.end())
                            .map(|_| stretch.span),
                    );
                }
            }
            spans = split;
        }
        Ok(moved)
    }
}

//! Taking blocks for file data, and telling the volume which blocks hold something.

use super::{State, Store};
use crate::fs::space::{Need, Purpose, bitmap};
use crate::fs::tree::Step;
use crate::fs::{Error, Result};
use crate::layout::{BLOCK_BYTES, Block, Span};

/// Blocks that nobody else gets. Unless a transaction has used them, they are free again when this
/// is dropped.
pub struct Claim<'a> {
    store: &'a Store,
    spans: Vec<Span>,
}

impl Claim<'_> {
    pub fn spans(&self) -> &[Span] {
        &self.spans
    }

    /// Call once a transaction that used the blocks has committed.
    pub fn keep(mut self) {
        self.spans.clear();
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.spans.drain(..).rev().for_each(|span| self.store.space.lock().allocator.release(span));
    }
}

impl Store {
    /// Holds from one to `most` consecutive blocks.
    pub(super) fn take(
        &self,
        state: &State,
        need: Need,
        purpose: Purpose,
        goal: Option<Block>,
        most: u64,
    ) -> Step<Span> {
        let allocator = &mut self.space.lock().allocator;
        let unavailable = state
            .totals
            .used_blocks
            .get()
            .saturating_add(allocator.held_blocks() + need.floor(self.area.len));
        let most = most.min(self.area.len.saturating_sub(unavailable));
        let taken = if most == 0 { None } else { allocator.take(state, purpose, goal, most)? };
        taken.ok_or_else(|| Error::NoSpace.into())
    }

    /// Claims `blocks` blocks in at most `most_spans` runs, from `goal` on if possible. It claims
    /// fewer if that is all there is, but at least one.
    pub fn claim(
        &self,
        need: Need,
        purpose: Purpose,
        mut goal: Option<Block>,
        mut blocks: u64,
        most_spans: usize,
    ) -> Result<Claim<'_>> {
        self.begin_changing()?;
        let (mut claim, mut has_reclaimed) = (Claim { store: self, spans: Vec::new() }, false);
        while blocks > 0 && claim.spans.len() < most_spans {
            match self.query(|state| self.take(state, need, purpose, goal, blocks)) {
                Ok(span) => {
                    claim.spans.push(span);
                    (goal, blocks) = (Some(span.end()), blocks - span.len);
                }
                Err(Error::NoSpace) if !claim.spans.is_empty() => break,
                Err(Error::NoSpace) if !has_reclaimed => {
                    has_reclaimed = true;
                    self.reclaim()?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(claim)
    }

    /// Makes all freed blocks usable again.
    pub(super) fn reclaim(&self) -> Result<()> {
        let space = self.space.lock();
        let is_worthwhile = !space.freed_data.is_empty() || !space.freed_nodes.is_empty();
        drop(space);
        if is_worthwhile { self.checkpoint() } else { Ok(()) }
    }

    /// The parts of `span` whose content matters, now or to a recovery.
    pub fn in_use(&self, span: Span) -> Result<Vec<Span>> {
        let journal = Span::between(self.volume.usable().start, self.area.start);
        let mut used: Vec<Span> = span.overlap(journal).into_iter().collect();
        for (group, part) in span.overlap(self.area).into_iter().flat_map(bitmap::groups) {
            let bitmap = self.query(|state| self.space.lock().allocator.occupied(state, group))?;
            used.extend(bitmap.runs(group, true).filter_map(|run| run.overlap(part)));
        }
        Ok(used)
    }

    /// Gives the storage of free runs of at least `least_blocks` back to the device, and returns how
    /// many bytes that was. `proceed` is told each group's first block, and can stop the work.
    pub fn trim(
        &self,
        within: Span,
        least_blocks: u64,
        mut proceed: impl FnMut(Block) -> bool,
    ) -> Result<u64> {
        self.volume.check_writable()?;
        crate::volume::before_waiting();
        self.reclaim()?;
        let mut trimmed = 0;
        for (group, _) in self
            .area
            .overlap(within)
            .into_iter()
            .flat_map(bitmap::groups)
            .take_while(|(_, part)| proceed(part.start))
        {
            let spans = self.query(|state| self.space.lock().allocator.hold_free(state, group))?;
            let claim = Claim { store: self, spans };
            for span in claim
                .spans()
                .iter()
                .filter_map(|span| span.overlap(within))
                .filter(|span| span.len >= least_blocks)
            {
                self.volume.discard(span)?;
                trimmed += span.len * BLOCK_BYTES;
            }
        }
        Ok(trimmed)
    }
}

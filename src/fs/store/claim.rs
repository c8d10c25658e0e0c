//! Taking blocks for file data, and telling the volume which blocks hold something.

use super::{Space, State, Store, Totals};
use crate::address::{BLOCK_BYTES, Block, Span};
use crate::fs::space::{Need, Purpose, bitmap};
use crate::fs::tree::{Abort, Attempt};
use crate::fs::{Error, Result};
use parking_lot::{RwLockReadGuard, RwLockWriteGuard};

/// Blocks that nobody else gets. Unless a transaction has used them, they are free again when this
/// is dropped. A thread may have only one at a time.
pub struct Claim<'a> {
    held: Withheld<'a>,
    _claiming: RwLockReadGuard<'a, ()>,
}

struct Withheld<'a> {
    store: &'a Store,
    spans: Vec<Span>,
    /// Whether no more blocks will be used afterwards than before.
    is_passing: bool,
}

impl Claim<'_> {
    pub fn spans(&self) -> &[Span] {
        &self.held.spans
    }

    /// Call once a transaction that used the blocks has committed.
    pub fn keep(mut self) {
        let blocks: u64 = self.held.spans.drain(..).map(|span| span.len).sum();
        if self.held.is_passing {
            self.held.store.space.lock().passing_blocks -= blocks;
        }
    }
}

impl Drop for Withheld<'_> {
    fn drop(&mut self) {
        for span in self.spans.drain(..).rev() {
            let mut space = self.store.space.lock();
            if self.is_passing { space.release_passing(span) } else { space.allocator.release(span) }
        }
    }
}

impl Store {
    /// How many blocks can be had without waiting for any that are held.
    pub(super) fn at_hand(&self, totals: Totals, space: &Space, need: Need) -> u64 {
        let free = self.area.len.saturating_sub(totals.used_blocks.get());
        free.saturating_sub(space.allocator.held_blocks() + need.passing_floor(self.area.len))
    }

    /// The blocks of a group that are used, or held.
    pub fn occupied(&self, group: u64) -> Result<bitmap::Bitmap> {
        self.query(|state| self.space.lock().allocator.occupied(state, group))
    }

    /// Holds from one to `most` consecutive blocks.
    pub(super) fn take(
        &self,
        state: &State,
        need: Need,
        purpose: Purpose,
        goal: Option<Block>,
        most: u64,
    ) -> Attempt<Span> {
        let space = &mut *self.space.lock();
        let free = self.area.len.saturating_sub(state.totals.used_blocks.get());
        loop {
            // Whether there is room does not depend on blocks that are only passing. Whether it can be had now does.
            let held = space.allocator.held_blocks().saturating_sub(space.passing_blocks);
            let room = free.saturating_sub(held + need.floor(self.area.len));
            let most = most.min(room).min(self.at_hand(state.totals, space, need));
            match if most == 0 { None } else { space.allocator.take(state, purpose, goal, most, free)? } {
                Some(span) if self.shun_bad(space, span) => {}
                Some(span) => {
                    space.passing_blocks += if need.is_passing() { span.len } else { 0 };
                    return Ok(span);
                }
                None if room > 0 && space.has_freed() => return Err(Abort::Unreclaimed),
                None => return Err(Error::NoSpace.into()),
            }
        }
    }

    /// If blocks that were just taken lie in bad sectors, keeps those held, lets the others go, and says so.
    pub(super) fn shun_bad(&self, space: &mut Space, taken: Span) -> bool {
        let bad: Vec<Span> = self.volume.bad_blocks(taken).into_iter().map(|it| Span::new(it, 1)).collect();
        if bad.is_empty() {
            return false;
        }
        bad.iter().for_each(|&block| drop(space.shunned.insert(block)));
        taken.without(bad.into_iter()).into_iter().rev().for_each(|good| space.allocator.release(good));
        true
    }

    /// Claims `blocks` blocks in at most `most_spans` runs, from `goal` on if possible. It claims
    /// fewer if that is all there is, but at least one.
    pub fn claim(
        &self,
        need: Need,
        purpose: Purpose,
        goal: Option<Block>,
        blocks: u64,
        most_spans: usize,
    ) -> Result<Claim<'_>> {
        self.begin_changing()?;
        let gather = || {
            let mut held = Withheld { store: self, spans: Vec::new(), is_passing: need.is_passing() };
            let (mut goal, mut blocks) = (goal, blocks);
            while blocks > 0 && held.spans.len() < most_spans {
                match self.query(|state| self.take(state, need, purpose, goal, blocks)) {
                    Ok(span) => {
                        held.spans.push(span);
                        (goal, blocks) = (Some(span.end()), blocks - span.len);
                    }
                    Err(Error::NoSpace) if !held.spans.is_empty() => break,
                    Err(error) => return Err(error),
                }
            }
            Ok(held)
        };
        let shared = self.claiming.try_read().unwrap_or_else(|| {
            self.volume.before_waiting();
            self.claiming.read()
        });
        match gather() {
            Err(Error::NoSpace) => drop(shared),
            held => return Ok(Claim { held: held?, _claiming: shared }),
        }
        // Other claims may be about to free as much as they took, so the verdict waits for them.
        self.volume.before_waiting();
        let alone = self.claiming.write();
        self.reclaim()?;
        Ok(Claim { held: gather()?, _claiming: RwLockWriteGuard::downgrade(alone) })
    }

    /// Makes all freed blocks usable again.
    pub fn reclaim(&self) -> Result<()> {
        let is_worthwhile = self.space.lock().has_freed();
        if is_worthwhile { self.checkpoint() } else { Ok(()) }
    }

    /// The parts of `span` whose content matters, now or to a recovery.
    pub fn in_use(&self, span: Span) -> Result<Vec<Span>> {
        let journal = Span::between(self.volume.usable().start, self.area.start);
        let mut used: Vec<Span> = span.overlap(journal).into_iter().collect();
        for (group, part) in span.overlap(self.area).into_iter().flat_map(bitmap::groups) {
            used.extend(self.occupied(group)?.runs(group, true).filter_map(|run| run.overlap(part)));
        }
        let shunned = &self.space.lock().shunned;
        Ok(used.into_iter().flat_map(|run| shunned.missing(run)).collect())
    }

    /// Whether [`Store::discard_freed`] is to give the blocks that are freed from now on back to the device.
    pub fn set_discarding(&self, is_discarding: bool) {
        let undiscarded = &mut self.space.lock().undiscarded;
        *undiscarded = is_discarding.then(|| undiscarded.take().unwrap_or_default());
    }

    /// Trims the groups in which blocks were freed, for as long as `proceed` allows.
    pub fn discard_freed(&self, proceed: impl Fn() -> bool) {
        let next = || self.space.lock().undiscarded.as_mut()?.pop_first();
        while let Some(group) = proceed().then(next).flatten() {
            if let Err(error) = self.trim(bitmap::group_span(group), 1, |_| true) {
                log::debug!("freed blocks were not discarded: {error}");
            }
        }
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
        self.volume.before_waiting();
        self.reclaim()?;
        let mut trimmed = 0;
        for (group, _) in self
            .area
            .overlap(within)
            .into_iter()
            .flat_map(bitmap::groups)
            .take_while(|(_, part)| proceed(part.start))
        {
            let _alone = (self.claiming.write(), self.trimming.lock());
            let spans = self.query(|state| self.space.lock().allocator.hold_free(state, group))?;
            let held = Withheld { store: self, spans, is_passing: false };
            for span in held
                .spans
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

//! Free blocks that are lent to a move for as long as it takes.
//!
//! Loans come out of one half of the reserve, so programs neither wait for them nor lack them.

use super::Store;
use crate::address::{Block, Span};
use crate::fs::space::{Need, Purpose, bitmap};
use crate::fs::{Error, Result};
use std::collections::BTreeSet;

/// Blocks that nobody else gets. Those that no transaction has used are free again when it is dropped.
pub struct Loan<'a> {
    store: &'a Store,
    spans: Vec<Span>,
    used: BTreeSet<Span>,
}

impl Store {
    /// The most blocks that may be lent at a time.
    pub fn most_lent(&self) -> u64 {
        Need::Move.floor(self.area.len).min(bitmap::GROUP_BLOCKS)
    }

    /// An empty loan.
    pub fn lend(&self) -> Result<Loan<'_>> {
        self.begin_changing()?;
        let totals = self.totals();
        let at_hand = self.at_hand(totals, &self.space.lock(), Need::Move);
        if at_hand < self.most_lent() {
            self.reclaim()?;
        }
        Ok(Loan { store: self, spans: Vec::new(), used: BTreeSet::new() })
    }

    /// Lets anybody have the free runs that are set aside for one purpose.
    pub fn close_windows(&self) {
        self.space.lock().allocator.close_all_windows();
    }

    /// The first run of at most `most` blocks in `within` that could be lent.
    pub fn first_free(&self, within: Span, most: u64) -> Result<Option<Span>> {
        let mut found: Option<Span> = None;
        for (group, part) in within.overlap(self.area).into_iter().flat_map(bitmap::groups) {
            let next = self.occupied(group)?.runs(group, false).find_map(|run| run.overlap(part));
            found = match (found, next) {
                (Some(run), Some(next)) if run.end() == next.start => {
                    Some(Span::between(run.start, next.end()))
                }
                _ => found.or(next),
            };
            if found.is_some_and(|run| run.end() < part.end() || run.len >= most) {
                break;
            }
        }
        Ok(found.map(|run| Span::new(run.start, run.len.min(most))))
    }
}

impl Loan<'_> {
    /// Adds `blocks` blocks, from `goal` on if possible, and returns their runs. Gives `None` if that
    /// takes more than `most_runs`.
    pub fn extend(
        &mut self,
        purpose: Purpose,
        mut goal: Option<Block>,
        mut blocks: u64,
        most_runs: usize,
    ) -> Result<Option<Vec<Span>>> {
        let (store, mut runs) = (self.store, Vec::<Span>::new());
        while blocks > 0 && runs.len() <= most_runs {
            let span = match store.query(|state| store.take(state, Need::Move, purpose, goal, blocks)) {
                Err(Error::NoSpace) => return Ok(None),
                other => other?,
            };
            self.spans.push(span);
            match runs.last_mut().filter(|last| last.end() == span.start) {
                Some(last) => last.len += span.len,
                None => runs.push(span),
            }
            (goal, blocks) = (Some(span.end()), blocks - span.len);
        }
        Ok((runs.len() <= most_runs).then_some(runs))
    }

    /// Adds exactly these blocks, and returns whether they could be had.
    pub fn add(&mut self, span: Span) -> Result<bool> {
        let store = self.store;
        let is_lent = store.query(|state| {
            let space = &mut *store.space.lock();
            let is_lent = store.at_hand(state.totals, space, Need::Move) >= span.len
                && space.allocator.take_exactly(state, span)?
                && !store.shun_bad(space, span);
            space.passing_blocks += if is_lent { span.len } else { 0 };
            Ok(is_lent)
        })?;
        self.spans.extend(is_lent.then_some(span));
        Ok(is_lent)
    }

    /// Call once a transaction that used these of its blocks has committed.
    pub fn keep(&mut self, span: Span) {
        self.store.space.lock().passing_blocks -= span.len;
        self.used.insert(span);
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        for span in self.spans.drain(..).rev() {
            let (low, high) = (Span::new(span.start, 0), Span::new(span.end(), 0));
            let touching = self.used.range(..low).next_back().into_iter().chain(self.used.range(low..high));
            for unused in span.without(touching.filter_map(|used| used.overlap(span))) {
                self.store.space.lock().release_passing(unused);
            }
        }
    }
}

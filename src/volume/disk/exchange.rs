//! Pairwise exchanges of cylinders, under a plan that survives a cut.

use super::stored::{self, Progress};
use super::{MappedDisk, Supervisor};
use crate::address::{BLOCK_BYTES, Cylinder};
use crate::layout::Placement;
use crate::volume::{Context, Error, Record, Result, SPARE};
use std::sync::Arc;

impl MappedDisk {
    pub fn progress(&self) -> Progress {
        self.progress.lock().clone()
    }

    fn store_progress(&self, placement: &Placement, progress: Progress) -> Result<()> {
        self.records.lock(Record::Map).write(&self.raw, &stored::encode_map(&placement.map, &progress))?;
        *self.progress.lock() = progress;
        Ok(())
    }

    /// For how many more exchanges the map's record has room.
    fn room(&self, progress: &Progress) -> usize {
        // An exchange takes one pair while it is pending, and at most two once it is done.
        let taken = self.placement().map.displaced().len() + 2 * progress.pending.len() + 2;
        stored::most_pairs(self.records.lock(Record::Map).capacity()).saturating_sub(taken) / 2
    }

    /// Stores a plan for [`Self::run_exchanges`], after any that is pending. Exchanges for which
    /// the map has no room are left off its end.
    pub fn plan_exchanges(&self, exchanges: &[(Cylinder, Cylinder)]) -> Result<()> {
        let _moving = self.moving.lock();
        let (placement, mut progress) = (self.placement(), self.progress());
        if !exchanges.iter().all(|pair| stored::is_exchange(pair, placement.cylinders)) {
            return Err(Error::Invalid("the plan names a cylinder that cannot be exchanged".into()));
        }
        let room = self.room(&progress);
        progress.pending.extend(exchanges.iter().take(room));
        self.store_progress(&placement, progress)
    }

    /// Carries out the pending plan, less the exchanges over known bad sectors. A stop keeps the rest of
    /// it; a new bad sector drops it.
    pub fn run_exchanges(&self, context: &Context, supervisor: &dyn Supervisor) -> Result<()> {
        let _moving = self.moving.lock();
        while !self.progress.lock().pending.is_empty() {
            match self.step(context, supervisor) {
                Err(error @ Error::Io(_)) if self.raw.check_writable().is_ok() => {
                    let given_up = Progress { pending: <_>::default(), step: 0, ..self.progress() };
                    self.store_progress(&self.placement(), given_up)?;
                    return Err(error);
                }
                other => other?,
            }
        }
        Ok(())
    }

    fn step(&self, context: &Context, supervisor: &dyn Supervisor) -> Result<()> {
        let mut progress = self.progress();
        let (first, second) = progress.pending[0];
        if progress.step == 0 && self.has_bad_sector(SPARE) {
            let cover = self.cover_for_spare(supervisor)?.filter(|_| self.room(&progress) > 0);
            let none =
                || std::io::Error::other("the spare cylinder has a bad sector, and none can take its place");
            return self.move_to_spare(context, cover.ok_or_else(none)?, progress, supervisor);
        }
        if progress.step == 0 && (self.has_bad_sector(first) || self.has_bad_sector(second)) {
            progress
                .pending
                .retain(|&(first, second)| !self.has_bad_sector(first) && !self.has_bad_sector(second));
            return self.store_progress(&self.placement(), progress);
        }
        // The first goes to the spare place, the second to the first's, the first to the second's.
        let cylinder = if progress.step == 1 { second } else { first };
        progress.step = (progress.step + 1) % 3;
        if progress.step == 0 {
            progress.pending.pop_front();
            progress.exchanges = progress.exchanges.saturating_add(1);
        }
        self.move_to_spare(context, cylinder, progress, supervisor)
    }

    /// Moves a cylinder to the spare place, and makes its old place the spare.
    fn move_to_spare(
        &self,
        context: &Context,
        cylinder: Cylinder,
        progress: Progress,
        supervisor: &dyn Supervisor,
    ) -> Result<()> {
        let mut next = Placement::clone(&self.placement());
        let later = progress.pending.iter().flat_map(|&(first, second)| [first, second]);
        supervisor
            .prepare(&[cylinder].into_iter().chain(later).map(|it| next.span_of(it)).collect::<Vec<_>>())?;
        Arc::make_mut(&mut next.map).exchange(cylinder, SPARE);
        self.migrate(context, next.clone(), next.span_of(cylinder), supervisor, || {
            self.store_progress(&next, progress)
        })?;
        if supervisor.proceed() {
            let vacated = next.start_of(next.map.position(SPARE));
            // Only saves space, and not every device can.
            let _ = self.raw.device().release_if_sparse(vacated.offset(), next.cylinder_blocks * BLOCK_BYTES);
        }
        Ok(())
    }

    /// Counts one more finished round.
    pub fn count_round(&self) -> Result<()> {
        let _moving = self.moving.lock();
        let progress = self.progress();
        self.store_progress(
            &self.placement(),
            Progress { rounds: progress.rounds.saturating_add(1), ..progress },
        )
    }
}

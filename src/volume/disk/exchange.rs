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

    /// Stores a plan for [`Self::run_exchanges`], after any that is pending. Exchanges for which
    /// the map has no room are left off its end.
    pub fn plan_exchanges(&self, exchanges: &[(Cylinder, Cylinder)]) -> Result<()> {
        let _moving = self.moving.lock();
        let (placement, mut progress) = (self.placement(), self.progress());
        if !exchanges.iter().all(|pair| stored::is_exchange(pair, placement.cylinders)) {
            return Err(Error::Invalid("the plan names a cylinder that cannot be exchanged".into()));
        }
        // An exchange takes one pair while it is pending, and at most two once it is done.
        let taken = placement.map.displaced().len() + 2 * progress.pending.len() + 2;
        let room = stored::most_pairs(self.records.lock(Record::Map).capacity()).saturating_sub(taken) / 2;
        progress.pending.extend(exchanges.iter().take(room));
        self.store_progress(&placement, progress)
    }

    /// Carries out the pending plan. A stop keeps the rest of it; a bad sector drops it.
    pub fn run_exchanges(&self, context: &Context, supervisor: &dyn Supervisor) -> Result<()> {
        let _moving = self.moving.lock();
        loop {
            let mut progress = self.progress();
            let Some(&(first, second)) = progress.pending.front() else { return Ok(()) };
            // The first goes to the spare place, the second to the first's, the first to the second's.
            let cylinder = if progress.step == 1 { second } else { first };
            progress.step = (progress.step + 1) % 3;
            if progress.step == 0 {
                progress.pending.pop_front();
                progress.exchanges = progress.exchanges.saturating_add(1);
            }
            match self.move_to_spare(context, cylinder, progress, supervisor) {
                Err(error @ Error::Io(_)) if self.raw.check_writable().is_ok() => {
                    let given_up = Progress { pending: <_>::default(), step: 0, ..self.progress() };
                    self.store_progress(&self.placement(), given_up)?;
                    return Err(error);
                }
                other => other?,
            }
        }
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

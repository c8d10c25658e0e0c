//! Moving blocks into and out of the hot area.

use super::{Error, Result, Supervisor, Volume, stored};
use crate::address::Span;
use crate::layout::{Comparison, HotRun, HotTable, Placement};
use std::sync::Arc;

/// How many blocks are admitted under one update of the table, so that a stop loses little work.
const BATCH_BLOCKS: u64 = 16_384;

impl Volume {
    /// The most runs that a hot table may have.
    pub fn most_hot_runs(&self) -> usize {
        self.table_record.lock().capacity() / stored::HOT_RUN_SIZE
    }

    /// Makes `target` the hot table. Blocks that keep their slots are not touched; the others go
    /// home first, so that no copy overwrites a slot that the table on disk still uses.
    pub fn rearrange_hot(&self, target: &HotTable, supervisor: &dyn Supervisor) -> Result<()> {
        let _moving = self.moving.lock();
        let most = self.most_hot_runs();
        if target.runs().len() > most || !target.runs().iter().all(|run| stored::fits(run, &self.superblock))
        {
            return Err(Error::Invalid("the plan does not fit the hot area".into()));
        }
        let present = self.placement().hot.clone();
        let Comparison { same: mut runs, different: mut arriving } = target.compare(&present);
        let mut leaving = present.compare(target).different;
        if runs.len() + arriving.len() > most {
            // The steps between would not fit the record, so everything goes home and comes anew.
            (runs, arriving, leaving) = (Vec::new(), target.runs().to_vec(), present.runs().to_vec());
        }
        if !leaving.is_empty() {
            self.change_table(runs.clone(), &leaving, supervisor)?;
        }
        let mut rest = arriving.as_slice();
        while !rest.is_empty() {
            let mut blocks = 0;
            let fits = |run: &&HotRun| {
                blocks += run.home.len;
                blocks <= BATCH_BLOCKS
            };
            let (batch, later) = rest.split_at(rest.iter().take_while(fits).count().max(1));
            runs.extend_from_slice(batch);
            self.change_table(
                if later.is_empty() { target.runs().to_vec() } else { runs.clone() },
                batch,
                supervisor,
            )?;
            rest = later;
        }
        if *self.placement().hot != *target {
            self.change_table(target.runs().to_vec(), &[], supervisor)?;
        }
        Ok(())
    }

    fn change_table(&self, runs: Vec<HotRun>, moving: &[HotRun], supervisor: &dyn Supervisor) -> Result<()> {
        let table = HotTable::new(runs).ok_or_else(|| Error::Invalid("the plan uses a slot twice".into()))?;
        let record = stored::encode_table(&table);
        let next = Placement { hot: Arc::new(table), ..Placement::clone(&self.placement()) };
        let moving: Vec<Span> = moving.iter().map(|run| run.home).collect();
        self.migrate(next, &moving, supervisor, || self.table_record.lock().write(&self.disk, &record))
    }
}

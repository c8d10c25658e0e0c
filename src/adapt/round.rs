//! One round on a volume: finish what was interrupted, plan, and carry the plan out.

use super::memory::{Memory, Plan};
use super::pace::Pace;
use super::{Adapter, Report, Stage, Task, Tier};
use crate::fs::tidy::{Job, Tidying};
use crate::layout::{HotTable, Round, RoundSettings, plan_round};
use crate::volume::{Error, Result, SPARE};

impl Adapter {
    pub(super) fn round(&self, task: Task, pace: &Pace) -> Result<Report> {
        self.volume.check_writable()?;
        self.resume(pace)?;
        let (round, report) = self.plan(task, pace)?;
        let mut memory = Memory::load(&self.volume);
        if report.moves() {
            self.volume.plan_exchanges(&round.exchanges)?;
            memory.unfinished = Some(Plan::new(report, &round.placement.hot));
            memory.store(&self.volume)?;
        }
        self.carry_out(memory, report, report.hot.moves().then_some(&round.placement.hot), pace)?;
        Ok(report)
    }

    /// What a round would do. Nothing is moved.
    pub(super) fn preview(&self, task: Task, pace: &Pace) -> Result<Report> {
        Ok(self.plan(task, pace)?.1)
    }

    /// Finishes a plan that an unmount, a power cut or a person interrupted.
    pub(super) fn resume(&self, pace: &Pace) -> Result<()> {
        let memory = Memory::load(&self.volume);
        let Some(plan) = &memory.unfinished else { return self.exchange(pace) };
        let (report, table) = (plan.report, plan.table(self.volume.usable()));
        self.carry_out(memory, report, table.as_ref(), pace)
    }

    fn plan(&self, task: Task, pace: &Pace) -> Result<(Round, Report)> {
        let mut tidying = Tidying::default();
        if task.only.is_none_or(|tier| tier == Tier::Files) {
            pace.begin(Stage::Tidying { done: 0, total: 0 });
            let progress = |done, total| pace.advance(Stage::Tidying { done, total });
            let (profile, Task { dry_run, force, .. }) = (&self.settings.profile, task);
            tidying = self.filesystem.tidy(&Job {
                profile,
                dry_run,
                force,
                supervisor: pace,
                progress: &progress,
            })?;
        }
        pace.begin(Stage::Planning);
        let time_s = self.now_s();
        let log = self.volume.accesses()?;
        let accesses = log.len() as u64;
        let settings = RoundSettings {
            cylinders: task.only.is_none_or(|tier| tier == Tier::Cylinders),
            hot: task.only.is_none_or(|tier| tier == Tier::Hot),
            force: task.force,
            pinned: &[SPARE],
            most_runs: self.volume.most_hot_runs(),
            seed: self.volume.progress().rounds,
            stop: &|| pace.should_stop(),
        };
        let round = plan_round(log, &self.volume.current_placement(), &self.settings.profile, &settings);
        if pace.should_stop() {
            return Err(Error::Stopped);
        }
        let Round { cylinders, hot, blocks_in, blocks_out, moving_ms, .. } = round;
        let exchanges = round.exchanges.len() as u64;
        Ok((
            round,
            Report { time_s, accesses, cylinders, hot, tidying, exchanges, blocks_in, blocks_out, moving_ms },
        ))
    }

    fn carry_out(
        &self,
        mut memory: Memory,
        report: Report,
        table: Option<&HotTable>,
        pace: &Pace,
    ) -> Result<()> {
        let moved =
            self.exchange(pace).and_then(|()| table.map_or(Ok(()), |table| self.move_blocks(table, pace)));
        if matches!(moved, Err(Error::Stopped)) || self.volume.check_writable().is_err() {
            return moved;
        }
        // A plan that met a bad sector is given up, or it would be tried for ever.
        memory.unfinished = None;
        if moved.is_ok() {
            self.volume.count_round()?;
            memory.last_round = Some(report);
            memory.last_move = Some(report).filter(Report::moves).or(memory.last_move);
        }
        moved.and(memory.store(&self.volume))
    }

    fn exchange(&self, pace: &Pace) -> Result<()> {
        pace.begin(Stage::Exchanging { done: 0, total: self.volume.progress().pending.len() as u64 });
        self.volume.run_exchanges(pace)
    }

    fn move_blocks(&self, table: &HotTable, pace: &Pace) -> Result<()> {
        let present = self.volume.current_placement().hot;
        let runs = table.compare(&present).different.len() + present.compare(table).different.len();
        // A run is copied and then read back, in one piece unless it is long.
        pace.begin(Stage::MovingBlocks { done: 0, total: 2 * runs as u64 });
        self.volume.rearrange_hot(table, pace)
    }
}

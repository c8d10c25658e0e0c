//! One round on a volume: finish what was interrupted, tidy, plan, and carry the plan out.

use super::pace::Pace;
use super::{Adapter, Report, Stage, Task, Tier};
use crate::address::Span;
use crate::fs::tidy::{Job, Tidying};
use crate::fs::{Filesystem, Owners};
use crate::layout::HotTable;
use crate::learn::{HotPlan, HotSettings, PLANNED_ACCESSES, Verdict, exchange_ms, plan_hot_area};
use crate::volume::{Error, Result};
use std::collections::BTreeSet;

impl Task {
    pub(super) fn has(self, tier: Tier) -> bool {
        self.only.is_none_or(|only| only == tier)
    }
}

impl Adapter {
    pub(super) fn round(&self, task: Task, pace: &Pace) -> Result<Report> {
        if !task.dry_run {
            self.volume.check_writable()?;
            self.resume(pace)?;
        }
        let tidying = self.tidy(task, pace)?;
        pace.begin(Stage::Planning);
        let (time_s, present) = (super::now_s(&self.volume), self.volume.current_placement());
        let hot = self.plan_hot(task, pace)?;
        let mut log = self.volume.accesses()?;
        let accesses = log.len();
        log = log.split_off(accesses.saturating_sub(PLANNED_ACCESSES));
        let (cylinders, plans) = self.plan_cylinders(task, pace, &log, &hot.table);
        if pace.should_stop() {
            return Err(Error::Stopped);
        }
        let exchanges: usize = plans.iter().map(|plan| plan.exchanges.len()).sum();
        let report = Report {
            time_s,
            accesses: accesses as u64,
            cylinders,
            hot: hot.verdict,
            tidying,
            exchanges: exchanges as u64,
            blocks_in: hot.blocks_in,
            blocks_out: hot.blocks_out,
            moving_ms: tidying.moving_ms
                + hot.moving_ms
                + exchanges as f64 * exchange_ms(&present, &self.settings.profile),
        };
        drop(log);
        if task.dry_run {
            return Ok(report);
        }
        for plan in plans.iter().filter(|plan| !plan.exchanges.is_empty()) {
            plan.disk.volume().plan_exchanges(&plan.exchanges)?;
        }
        if cylinders.moves() || hot.verdict.moves() {
            self.keeper.remember(|memory| memory.unfinished = Some(report))?;
        }
        self.carry_out(report, &hot, pace)?;
        if task.has(Tier::Hot) {
            self.fill_ssd(pace)?;
        }
        Ok(report)
    }

    /// Finishes a plan that an unmount, a power cut or a person interrupted.
    pub(super) fn resume(&self, pace: &Pace) -> Result<()> {
        let Some(report) = self.keeper.memory().unfinished else { return self.exchange(pace) };
        let only = if report.hot.moves() { Tier::Hot } else { Tier::Cylinders };
        pace.begin(Stage::Planning);
        self.carry_out(report, &self.plan_hot(Task { only: Some(only), ..Task::default() }, pace)?, pace)
    }

    fn tidy(&self, task: Task, pace: &Pace) -> Result<Tidying> {
        if !task.has(Tier::Files) {
            return Ok(Tidying::default());
        }
        pace.begin(Stage::Tidying { done: 0, total: 0 });
        let progress = |done, total| pace.advance(Stage::Tidying { done, total });
        let (profile, Task { dry_run, force, .. }) = (&self.settings.profile, task);
        self.filesystem.tidy(&Job { profile, dry_run, force, supervisor: pace, progress: &progress })
    }

    fn plan_hot(&self, task: Task, pace: &Pace) -> Result<HotPlan> {
        // Whoever asks for a round has seen the programs that matter to their end.
        self.learner.digest(pace.is_requested());
        if task.has(Tier::Hot) && !task.dry_run && !self.keeper.memory().library.habits.is_empty() {
            // A node is copied from its home, so that must be current.
            self.filesystem.store().checkpoint().map_err(std::io::Error::other)?;
        }
        let placement = self.volume.current_placement();
        let is_off = !task.has(Tier::Hot) || placement.hot_area.is_empty();
        let flushes = Some(self.volume.flushes());
        // Unless a file or a habit has changed, resolving would find what it found last time.
        if is_off
            || (!pace.is_requested() && !self.keeper.has_news() && self.keeper.memory().planned_at == flushes)
        {
            let verdict = if is_off { Verdict::Off } else { Verdict::Settled };
            return Ok(HotPlan {
                table: placement.hot,
                verdict,
                blocks_in: 0,
                blocks_out: 0,
                moving_ms: 0.0,
            });
        }
        let (profile, most_runs) = (&self.settings.profile, self.volume.most_hot_runs());
        let settings =
            HotSettings { profile, force: task.force, most_runs, now_s: super::now_s(&self.volume) };
        self.keeper
            .with_library(!task.dry_run, |library| {
                library.fit(settings.now_s, 2 * self.keeper.habit_room_bytes());
                plan_hot_area(library, &placement, &settings, |habit| self.filesystem.resolve(habit, pace))
            })
            .map(|plan| {
                let bad =
                    self.volume.bad_blocks(placement.hot_area).into_iter().map(|block| Span::new(block, 1));
                plan.around(bad.collect(), &placement)
            })
            .inspect(|plan| self.keeper.memory().planned_at = flushes.filter(|_| !plan.verdict.moves()))
    }

    fn carry_out(&self, report: Report, hot: &HotPlan, pace: &Pace) -> Result<()> {
        let mut moved = self.exchange(pace);
        if hot.verdict != Verdict::Off && !matches!(moved, Err(Error::Stopped)) {
            moved = self
                .each_disk()
                .iter()
                .map(|disk| self.lay_down(disk, &hot.table, pace))
                .fold(moved, Result::and);
        }
        if matches!(moved, Err(Error::Stopped)) || self.volume.check_writable().is_err() {
            return moved;
        }
        if moved.is_ok() {
            self.volume.count_round()?;
        }
        let remembered = self.keeper.remember(|memory| {
            // A plan that met a bad sector is given up, or it would be tried for ever.
            memory.unfinished = None;
            if moved.is_ok() {
                memory.last_round = Some(report);
                memory.last_move = Some(report).filter(Report::moves).or(memory.last_move);
            }
        });
        moved.and(remembered)
    }

    fn exchange(&self, pace: &Pace) -> Result<()> {
        pace.begin(Stage::Exchanging { done: 0, total: self.pending_exchanges() });
        self.each_disk().iter().map(|disk| disk.run_exchanges(pace)).fold(Ok(()), Result::and)
    }

    fn lay_down(&self, disk: &Filesystem, table: &HotTable, pace: &Pace) -> Result<()> {
        let arriving = table.compare(&disk.volume().current_placement().hot).different;
        let total = arriving.iter().map(|run| run.home.len).sum();
        pace.begin(Stage::MovingBlocks { done: 0, total });
        let mut owners = Owners::of(arriving.iter().map(|run| run.home));
        for chain in arriving.iter().map(|run| run.chain).collect::<BTreeSet<_>>() {
            let habit =
                self.keeper.memory().library.habits.iter().find(|habit| habit.chain == chain).cloned();
            if let Some(mut habit) = habit {
                owners = self.filesystem.resolve_owners(&mut habit, owners, pace)?.1;
            }
        }
        disk.rearrange_hot(table, owners, pace, &|done| pace.advance(Stage::MovingBlocks { done, total }))
    }
}

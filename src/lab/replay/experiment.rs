//! Runs every combination of the chosen methods on one trace, on equal terms.

use super::cache::Traffic;
use super::plan::Planner;
use super::simulate::{Dispatch, Simulation};
use super::{Cache, Disk, Error, HotSize, IdleMove, Layout, Outcome, Periods, Plan, Score};
use crate::drive::{Policy, Profile};
use crate::lab::formats::Trace;
use std::ops::Range;

/// A request is served cylinder by cylinder, and a cache is kept block by block.
const MOST_PIECES: u64 = 1 << 32;
const LARGEST_CACHE_BYTES: u64 = 16 << 30;

/// What to compare, and how. Each list is swept.
#[derive(Clone, Debug)]
pub struct Settings {
    pub layouts: Vec<Layout>,
    pub hot_sizes: Vec<HotSize>,
    pub schedulers: Vec<Policy>,
    pub idle_moves: Vec<IdleMove>,
    pub caches: Vec<Option<Cache>>,
    pub periods: Periods,
    /// The share of the requests that is learned from and not scored.
    pub warmup: Option<f64>,
    /// Plan each period from its own requests, which gives a bound and no prediction.
    pub oracle: bool,
    pub cylinder_bytes: Option<u64>,
    /// For the bounded hot layouts.
    pub counters: Option<usize>,
    /// How many pieces the scheduler chooses among.
    pub queue_depth: usize,
    /// Ignore the trace's times, and keep the queue full.
    pub saturate: bool,
    /// Of each search for a cylinder layout.
    pub steps: u64,
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            layouts: vec![Layout::None, Layout::Auto],
            hot_sizes: vec![HotSize::Share(0.03)],
            schedulers: vec![Policy::Fcfs],
            idle_moves: vec![IdleMove::None],
            caches: vec![None],
            periods: Periods::Once,
            warmup: None,
            oracle: false,
            cylinder_bytes: None,
            counters: None,
            queue_depth: 128,
            saturate: false,
            steps: 2_000_000,
            seed: 1,
        }
    }
}

/// One combination's result in full.
pub struct Run<'a> {
    pub score: &'a Score,
    pub plan: &'a Plan,
    /// One for each scored request, in the trace's order.
    pub outcomes: &'a [Outcome],
}

/// A trace, its disk and its periods, ready to be played.
pub struct Replay<'a> {
    pub trace: &'a Trace,
    pub settings: &'a Settings,
    pub disk: Disk,
    /// The scored periods, as ranges of requests. There is at least one, and the last ends the trace.
    pub periods: Vec<Range<usize>>,
}

impl<'a> Replay<'a> {
    pub fn new(trace: &'a Trace, profile: &Profile, settings: &'a Settings) -> Result<Self, Error> {
        let disk = Disk::new(&trace.accesses, profile, settings.cylinder_bytes)?;
        let bytes = trace.accesses.iter().map(|access| u64::from(access.size)).sum::<u64>();
        if bytes / disk.cylinder_bytes() > MOST_PIECES {
            return Err(Error::TooManyPieces);
        }
        if settings.caches.iter().flatten().any(|cache| cache.bytes.min(bytes) > LARGEST_CACHE_BYTES) {
            return Err(Error::CacheTooLarge);
        }
        Ok(Self {
            trace,
            settings,
            disk,
            periods: settings.periods.scored(&trace.accesses, settings.warmup)?,
        })
    }

    /// All the scored requests.
    pub fn scored(&self) -> Range<usize> {
        self.periods[0].start..self.trace.accesses.len()
    }

    /// The score of every combination.
    pub fn scores(&self) -> Vec<Score> {
        self.run(&|_| {}, |_| {})
    }

    /// Like [`Self::scores`], and shows each run to `visit`. `progress` is told the share that is done.
    pub fn run(&self, progress: &(dyn Fn(f64) + Sync), mut visit: impl FnMut(Run)) -> Vec<Score> {
        let Settings { caches, seed, .. } = self.settings;
        let (layouts, dispatches) = (self.sized_layouts(), self.dispatches());
        let as_traced = Plan::as_traced(Layout::None, &self.disk, &self.periods);
        let steps = caches.len() * (layouts.len() + 1) * (dispatches.len() + 1);
        let mut done = 0;
        let mut next_step = || {
            done += 1;
            move |share: f64| progress((f64::from(done - 1) + share) / steps as f64)
        };
        let mut scores = Vec::new();
        for &cache in caches {
            let traffic = Traffic::new(&self.trace.accesses, cache, *seed);
            let simulate = |plan: &Plan, dispatch: Dispatch, progress: &dyn Fn(f64)| {
                let (totals, outcomes) = Simulation::new(self.trace, &traffic, plan, dispatch).run(progress);
                (Score::new(plan, dispatch, cache, &totals, &outcomes), outcomes)
            };
            let baselines: Vec<_> =
                dispatches.iter().map(|&dispatch| simulate(&as_traced, dispatch, &next_step())).collect();
            let planner = Planner {
                demands: &traffic.demands,
                traced: &self.disk,
                periods: &self.periods,
                settings: self.settings,
            };
            for &(layout, hot_bytes) in &layouts {
                let plan = planner.plan(layout, hot_bytes, &next_step());
                for (&dispatch, baseline) in dispatches.iter().zip(&baselines) {
                    let progress = next_step();
                    let own = (layout != Layout::None).then(|| simulate(&plan, dispatch, &progress));
                    let (score, outcomes) = own.as_ref().unwrap_or(baseline);
                    let unmoved = (layout == Layout::Auto).then(|| {
                        simulate(&Plan::as_traced(layout, &self.disk, &self.periods), dispatch, &|_| {}).0
                    });
                    let score = score.clone().against(
                        &baseline.0,
                        unmoved.as_ref(),
                        &self.trace.accesses[self.scored()],
                    );
                    visit(Run { score: &score, plan: &plan, outcomes });
                    scores.push(score);
                }
            }
        }
        scores
    }

    fn sized_layouts(&self) -> Vec<(Layout, Option<u64>)> {
        let sizes = |layout: Layout| match layout.has_hot_area() {
            true => self
                .settings
                .hot_sizes
                .iter()
                .map(|size| (layout, Some(size.bytes(self.disk.bytes))))
                .collect(),
            false => vec![(layout, None)],
        };
        self.settings.layouts.iter().copied().flat_map(sizes).collect()
    }

    fn dispatches(&self) -> Vec<Dispatch> {
        let &Settings { ref schedulers, ref idle_moves, queue_depth, saturate, .. } = self.settings;
        let with_idle = |scheduler| {
            idle_moves.iter().map(move |&idle| Dispatch { scheduler, idle, queue_depth, saturate })
        };
        schedulers.iter().copied().flat_map(with_idle).collect()
    }
}

//! Where everything lies in each scored period, decided from the periods before it.

use super::moves::{Mover, Moves};
use super::{Disk, Layout, Settings};
use crate::address::{BLOCK_BYTES, Cylinder, Span};
use crate::lab::baselines::{BlockCounts, HotOrder, arrange};
use crate::layout::{Cost, Effort, Placement};
use crate::learn::{
    CylinderSettings, HotSettings, Library, PLANNED_ACCESSES, learn_from_trace, plan_cylinder_tier,
};
use crate::trace::Access;
use std::ops::Range;
use std::sync::Arc;

/// Akyürek and Salem found no gain from more than twice as many counters as hot blocks.
const COUNTERS_PER_SLOT: u64 = 2;

/// One scored period.
#[derive(Clone, Debug)]
pub struct Stage {
    pub requests: Range<usize>,
    pub placement: Placement,
}

/// A layout's decisions over a whole trace.
#[derive(Clone, Debug)]
pub struct Plan {
    pub layout: Layout,
    /// The disk as traced, if nothing is ever moved.
    pub disk: Disk,
    pub hot_bytes: Option<u64>,
    pub stages: Vec<Stage>,
    pub moves: Moves,
    /// The energy during the last search, if the layout is one that searches.
    pub curve: Vec<f64>,
    /// What the last round of `auto` decided, and why.
    pub decision: Option<String>,
    /// The habits that `auto` has learned.
    pub(super) library: Library,
}

impl Plan {
    pub(super) fn as_traced(layout: Layout, disk: &Disk, periods: &[Range<usize>]) -> Self {
        let stage =
            |requests: &Range<usize>| Stage { requests: requests.clone(), placement: disk.unmoved.clone() };
        Self {
            layout,
            disk: disk.clone(),
            hot_bytes: None,
            stages: periods.iter().map(stage).collect(),
            moves: Moves::default(),
            curve: Vec::new(),
            decision: None,
            library: Library::default(),
        }
    }

    /// The offset on the drive of the start of `access`, under the placement of `stage`.
    pub fn offset_of(&self, stage: &Stage, access: Access) -> Option<u64> {
        let offset = self.disk.logical(access).next()?.offset;
        let moved = stage.placement.hot.redirect(Span::covering(offset, 1), stage.placement.hot_area);
        Some(stage.placement.locate(*moved.first()?).first()?.start.offset() + offset % BLOCK_BYTES)
    }
}

/// What every layout is planned from.
pub(super) struct Planner<'a> {
    /// What reached the drive: one for each request of the trace.
    pub demands: &'a [Access],
    pub traced: &'a Disk,
    pub periods: &'a [Range<usize>],
    pub settings: &'a Settings,
}

impl Planner<'_> {
    /// `progress` is told the share of the work that is done.
    pub fn plan(&self, layout: Layout, hot_bytes: Option<u64>, progress: &(dyn Fn(f64) + Sync)) -> Plan {
        // Akyürek and Salem's hot area is in the middle. That of `auto` comes after the data, which so
        // stays where `none` has it.
        let at = Cylinder(self.traced.unmoved.cylinders / if layout == Layout::Auto { 1 } else { 2 });
        let disk =
            hot_bytes.map_or_else(|| self.traced.for_moving(), |bytes| self.traced.with_hot_area(bytes, at));
        let mut plan = Plan::as_traced(layout, &disk, self.periods);
        plan.hot_bytes = hot_bytes.map(|_| disk.unmoved.hot_area.len * BLOCK_BYTES);
        let (mut mover, mut present) = (Mover::new(&disk.profile), disk.unmoved.clone());
        let (mut previous, mut library) = (0..self.periods[0].start, Library::default());
        for (index, period) in self.periods.iter().enumerate() {
            let progress = |share: f64| progress((index as f64 + share) / self.periods.len() as f64);
            progress(0.0);
            let learned = if self.settings.oracle { period.clone() } else { previous };
            let next = match layout {
                Layout::Auto => self.round(&mut plan, &mut library, learned, &present),
                _ => self.fit(&mut plan, &self.demands[learned], &present, &progress),
            };
            mover.rearrange(&present, &next, layout != Layout::Auto);
            plan.stages[index].placement = next.clone();
            (present, previous) = (next, period.clone());
        }
        (plan.moves, plan.library) = (mover.moves, library);
        if plan.moves.copied_bytes == 0 {
            let Plan { disk, stages, .. } = Plan::as_traced(layout, self.traced, self.periods);
            (plan.disk, plan.stages) = (disk, stages);
        }
        plan
    }

    /// What a mount's round would do after the requests `fresh`.
    fn round(
        &self,
        plan: &mut Plan,
        library: &mut Library,
        fresh: Range<usize>,
        present: &Placement,
    ) -> Placement {
        let (disk, profile) = (&plan.disk, &plan.disk.profile);
        let logical = |requests: Range<usize>| -> Vec<Access> {
            self.demands[requests].iter().flat_map(|&access| disk.logical(access)).collect()
        };
        let log = logical(fresh.end.saturating_sub(PLANNED_ACCESSES)..fresh.end);
        let now_s = log.last().map_or(0.0, |access| access.time_s);
        let seen = logical(fresh.start.max(fresh.end.saturating_sub(PLANNED_ACCESSES))..fresh.end);
        let hot = learn_from_trace(
            library,
            &seen,
            present,
            &HotSettings { profile, force: false, most_runs: usize::MAX, now_s },
        );
        let next = Placement { hot: hot.table, ..present.clone() };
        let settings = CylinderSettings {
            profile,
            force: false,
            pinned: &[],
            seed: self.settings.seed,
            stop: &|| false,
        };
        let (cylinders, map) = plan_cylinder_tier(&log, &next, library, &settings);
        plan.decision = Some(format!("Cylinders: {cylinders}. Hot area: {}.", hot.verdict));
        Placement { map, ..next }
    }

    fn fit(
        &self,
        plan: &mut Plan,
        learned: &[Access],
        present: &Placement,
        progress: &(dyn Fn(f64) + Sync),
    ) -> Placement {
        let (disk, seed) = (&plan.disk, self.settings.seed);
        let logical = || learned.iter().flat_map(|&access| disk.logical(access));
        match plan.layout {
            Layout::None | Layout::Auto => present.clone(),
            Layout::Cylinders(algorithm) => {
                let pace = |share| {
                    progress(share);
                    0.0
                };
                let effort = Effort { steps: self.settings.steps, seed, pace: Some(&pace) };
                let cost = Cost::time(&disk.profile, disk.cylinder_bytes());
                let found = arrange(algorithm, &disk.visits(learned), present.cylinders, &cost, effort);
                plan.curve = found.curve;
                Placement { map: Arc::new(found.map), ..present.clone() }
            }
            Layout::Hot { organ_pipe, bounded } => {
                let cylinder_blocks =
                    (disk.profile.capacity_bytes() / disk.profile.cylinders()).div_ceil(BLOCK_BYTES);
                let order =
                    if organ_pipe { HotOrder::OrganPipe { cylinder_blocks } } else { HotOrder::Serial };
                let slots = present.hot_area.len;
                let counters = self.settings.counters.unwrap_or((COUNTERS_PER_SLOT * slots) as usize);
                let spans: Vec<Span> =
                    logical().map(|access| Span::covering(access.offset, access.size.into())).collect();
                let counts = BlockCounts::of(&spans, bounded.then_some(counters));
                Placement { hot: Arc::new(counts.place(slots, order)), ..present.clone() }
            }
        }
    }
}

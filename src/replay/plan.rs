//! Where everything lies in each scored period, decided from the periods before it.

use super::moves::{Mover, Moves};
use super::{Disk, Layout, Settings};
use crate::address::{BLOCK_BYTES, Cylinder, Span};
use crate::layout::{BlockCounts, Cost, Effort, HotOrder, Placement, RoundSettings, arrange, plan_round};
use crate::trace::Access;
use std::ops::Range;
use std::sync::Arc;

/// How many of the latest requests `auto` plans from, as a mount's log holds only so many.
const LOGGED_REQUESTS: usize = 1 << 18;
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
        }
    }

    /// The offset on the drive of the start of `access`, under the placement of `stage`.
    pub fn offset_of(&self, stage: &Stage, access: Access) -> Option<u64> {
        let offset = self.disk.logical(access).next()?.offset;
        Some(stage.placement.locate(Span::covering(offset, 1)).first()?.start.offset() + offset % BLOCK_BYTES)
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
        // A mount's hot area starts at the front. Akyürek and Salem's is in the middle.
        let at = Cylinder(if layout == Layout::Auto { 0 } else { self.traced.unmoved.cylinders / 2 });
        let disk =
            hot_bytes.map_or_else(|| self.traced.for_moving(), |bytes| self.traced.with_hot_area(bytes, at));
        let mut plan = Plan::as_traced(layout, &disk, self.periods);
        plan.hot_bytes = hot_bytes.map(|_| disk.unmoved.hot_area.len * BLOCK_BYTES);
        let (mut mover, mut present) = (Mover::new(&disk.profile), disk.unmoved.clone());
        let mut previous = 0..self.periods[0].start;
        for (index, period) in self.periods.iter().enumerate() {
            let progress = |share: f64| progress((index as f64 + share) / self.periods.len() as f64);
            progress(0.0);
            let mut learned = if self.settings.oracle { period.clone() } else { previous };
            if layout == Layout::Auto {
                learned.start = learned.end.saturating_sub(LOGGED_REQUESTS);
            }
            let next = self.fit(&mut plan, &self.demands[learned], &present, &progress);
            mover.rearrange(&present, &next);
            plan.stages[index].placement = next.clone();
            (present, previous) = (next, period.clone());
        }
        plan.moves = mover.moves;
        if plan.moves.copied_bytes == 0 {
            let Plan { disk, stages, .. } = Plan::as_traced(layout, self.traced, self.periods);
            (plan.disk, plan.stages) = (disk, stages);
        }
        plan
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
            Layout::None => present.clone(),
            Layout::Auto => {
                let log: Vec<_> = logical().collect();
                let round =
                    plan_round(&log, present, &disk.profile, &RoundSettings { seed, ..Default::default() });
                plan.decision = Some(format!("Cylinders: {}. Hot area: {}.", round.cylinders, round.hot));
                round.placement
            }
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
                let mut counts = if bounded { BlockCounts::bounded(counters) } else { BlockCounts::exact() };
                logical()
                    .for_each(|access| counts.observe(Span::covering(access.offset, access.size.into())));
                Placement { hot: Arc::new(counts.place(slots, order)), ..present.clone() }
            }
        }
    }
}

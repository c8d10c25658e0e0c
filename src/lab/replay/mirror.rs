//! What a second disk would gain on a trace, with one map for both and with a map for each.

use super::{Layout, Plan, Replay};
use crate::layout::Placement;
use crate::learn::{CylinderSettings, PLANNED_ACCESSES, forecast_mirror, plan_disks};
use crate::trace::{Access, Op};
use serde::Serialize;
use std::ops::Range;

/// One way of using the disks. Requests are served one at a time, so a stream gains nothing from the
/// second head here. The names of the fields are the keys of `annealfs replay --mirror --json`.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct MirrorScore {
    pub name: &'static str,
    pub mean_service_ms: f64,
    pub mean_read_ms: f64,
    /// On all disks together, over all periods.
    pub exchanges: u64,
}

impl Replay<'_> {
    fn logical(&self, plan: &Plan, requests: Range<usize>) -> Vec<Access> {
        self.trace.accesses[requests].iter().flat_map(|&access| plan.disk.logical(access)).collect()
    }

    /// `next` gives the disks of a period, from those of the one before and what one disk would have.
    fn score(
        &self,
        name: &'static str,
        plan: &Plan,
        mut next: impl FnMut(&[Placement], &Placement, Range<usize>) -> Vec<Placement>,
    ) -> MirrorScore {
        let (mut disks, mut exchanges) = (vec![plan.disk.unmoved.clone(); 2], 0);
        let (mut all_ms, mut read_ms) = (0.0, 0.0);
        for stage in &plan.stages {
            let end = if self.settings.oracle { stage.requests.end } else { stage.requests.start };
            let planned = next(&disks, &stage.placement, end.saturating_sub(PLANNED_ACCESSES)..end);
            exchanges += disks
                .iter()
                .zip(&planned)
                .map(|(old, new)| old.map.exchanges_to(&new.map).len() as u64)
                .sum::<u64>();
            disks = planned;
            let accesses = self.logical(plan, stage.requests.clone());
            for (access, served) in
                accesses.iter().zip(forecast_mirror(&accesses, &disks, &plan.disk.profile))
            {
                all_ms += served.service_ms;
                read_ms += if access.op == Op::Read { served.service_ms } else { 0.0 };
            }
        }
        let scored = &self.trace.accesses[self.scored()];
        let reads = scored.iter().filter(|access| access.op == Op::Read).count().max(1);
        MirrorScore {
            name,
            mean_service_ms: all_ms / scored.len() as f64,
            mean_read_ms: read_ms / reads as f64,
            exchanges,
        }
    }

    /// Prices one disk and a mirror, given what [`Layout::Auto`] has planned for one.
    pub fn mirror_scores(&self, plan: &Plan) -> Vec<MirrorScore> {
        debug_assert_eq!(plan.layout, Layout::Auto);
        let (profile, seed) = (&plan.disk.profile, self.settings.seed);
        let settings = [CylinderSettings { profile, force: false, pinned: &[], seed, stop: &|| false }; 2];
        let own_maps = |disks: &[Placement], lone: &Placement, learned: Range<usize>| {
            let mut disks: Vec<_> =
                disks.iter().map(|it| Placement { hot: lone.hot.clone(), ..it.clone() }).collect();
            let plans = plan_disks(&self.logical(plan, learned), &disks, &plan.library, &settings);
            disks.iter_mut().zip(plans).for_each(|(disk, (_, map))| disk.map = map);
            disks
        };
        vec![
            self.score("one disk", plan, |_, lone, _| vec![lone.clone()]),
            self.score("mirror, nothing moved", plan, |disks, _, _| disks.to_vec()),
            self.score("mirror, equal maps", plan, |_, lone, _| vec![lone.clone(); 2]),
            self.score("mirror, a map each", plan, own_maps),
        ]
    }
}

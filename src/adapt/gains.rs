//! What moving has gained so far: the mount's own policy, priced with nothing moved and as things lie now.

use super::Adapter;
use super::pace::{Pace, Urgency};
use crate::address::Span;
use crate::layout::{HotTable, Placement};
use crate::learn::forecast_start;
use crate::volume::Result;
use serde::{Deserialize, Serialize};

/// Enough for a picture, and small enough for one reply.
const MOST_SAMPLES: usize = 1 << 16;

/// Each pair is for the volume with nothing moved, and as it is now. Both read ahead as a mount does.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Gains {
    pub drive: String,
    pub starts: Vec<StartCost>,
    /// The first reads of those starts: where on the device each is, and its time in ms.
    pub reads: [Vec<(u64, f32)>; 2],
    /// Where on the device the homes of the latest logged accesses are.
    pub logged: [Vec<u64>; 2],
    /// Where they are now on the second disk of a mirror.
    pub logged_on_second: Option<Vec<u64>>,
}

/// The drive's modelled work for one cold start of a habit, in today's tree.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StartCost {
    pub name: String,
    pub reads: u64,
    pub drive_ms: [f64; 2],
    /// The sum of the seeks, in full strokes.
    pub strokes: [f64; 2],
}

impl Adapter {
    pub(super) fn gains(&self) -> Result<Gains> {
        self.learner.digest(true);
        let (profile, now) = (&self.settings.profile, self.volume.current_placement());
        let placements = [Placement { map: <_>::default(), hot: <_>::default(), ..now.clone() }, now];
        let device_offset = |placement: &Placement, span: Span| placement.place_of(span.start).offset();
        let mut gains = Gains { drive: profile.name.clone(), ..Gains::default() };
        let (pace, habits) =
            (Pace::aside(self, Urgency::Requested), self.keeper.memory().library.habits.clone());
        for mut habit in habits {
            let resolved = self.filesystem.resolve(&mut habit, &pace)?;
            let homes = &resolved.homes;
            let mut start = StartCost { name: habit.name, reads: homes.len() as u64, ..StartCost::default() };
            for (side, placement) in placements.iter().enumerate() {
                let own = placement.hot.runs().iter().filter(|run| run.chain == habit.chain);
                let own = HotTable::new(own.copied().collect()).unwrap_or_default();
                let costs = forecast_start(&resolved, habit.chain, placement, profile);
                for (&home, cost) in homes.iter().zip(costs) {
                    start.drive_ms[side] += cost.service_ms;
                    start.strokes[side] += cost.seek_distance / profile.cylinders() as f64;
                    if gains.reads[side].len() < MOST_SAMPLES {
                        let place = own.redirect(home, placement.hot_area).first().copied().unwrap_or(home);
                        gains.reads[side].push((device_offset(placement, place), cost.service_ms as f32));
                    }
                }
            }
            gains.starts.push(start);
        }
        let log = self.volume.accesses()?;
        let latest =
            log[log.len().saturating_sub(MOST_SAMPLES)..].iter().map(|it| Span::covering(it.offset, 1));
        let latest: Vec<Span> = latest.filter(|&span| self.volume.usable().encloses(span)).collect();
        let places = |on: Placement| latest.iter().map(|&span| device_offset(&on, span)).collect();
        gains.logged = placements.map(places);
        gains.logged_on_second =
            self.each_disk().get(1).map(|second| places(second.volume().current_placement()));
        Ok(gains)
    }
}

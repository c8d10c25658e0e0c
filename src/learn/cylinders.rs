//! The cylinder tier's part in a round.
//!
//! A map is fitted to an earlier part of the log and judged on the rest. Only if that predicts a
//! gain is it fitted again to the whole log, and that plan returned if it repays its exchanges.

use super::forecast::forecasts;
use super::markov::model;
use super::{Library, Prediction, Verdict};
use crate::address::Cylinder;
use crate::ahead::Traced;
use crate::drive::{Costs, Profile, Uses};
use crate::layout::{CylinderMap, Effort, HotTable, Placement, plan_cylinders};
use crate::trace::Access;
use std::sync::Arc;

/// A round plans from this many of the latest accesses, which bounds its memory and its time.
pub const PLANNED_ACCESSES: usize = 1 << 18;
/// The shares of the log to fit to, in the order in which they are tried. The late one finds a
/// workload that has only just begun.
const CUTS: [f64; 2] = [2.0 / 3.0, 31.0 / 32.0];
/// The whole log is one use of a map, which lasts longer than other moves do: no write undoes it.
const USES: Uses = Uses(2.0 * Uses::PRESUMED.0).and_seen(1.0);
/// The annealer's effort: enough to settle, and under a second in all.
const STEPS_PER_CYLINDER: u64 = 1000;
const MOST_STEPS: u64 = 2_000_000;

#[derive(Clone, Copy)]
pub struct CylinderSettings<'a> {
    pub profile: &'a Profile,
    /// Applies the plan whatever gain is predicted.
    pub force: bool,
    /// Cylinders that must stay where they are.
    pub pinned: &'a [Cylinder],
    pub seed: u64,
    /// Asked now and then. Once it says yes the planning ends soon, and its result is of no use.
    pub stop: &'a (dyn Fn() -> bool + Sync),
}

/// An exchange goes through the spare cylinder: three moves. Each reaches the cylinder, its new place and
/// the map, and waits a turn to read back and one to write the map again.
pub fn exchange_ms(placement: &Placement, profile: &Profile) -> f64 {
    let costs = Costs::new(profile);
    3.0 * (3.0 * (costs.reaching_ms + costs.transfer_ms(placement.cylinder_blocks))
        + 2.0 * costs.revolution_ms)
}

/// The map for a future like `accesses`, which are in order of time.
pub fn plan_cylinder_tier(
    accesses: &[Access],
    placement: &Placement,
    library: &Library,
    settings: &CylinderSettings,
) -> (Verdict, Arc<CylinderMap>) {
    let accesses = &accesses[accesses.len().saturating_sub(PLANNED_ACCESSES)..];
    // A habit that was seen once holds its own reads in the log, which says nothing of the next ones.
    let proven: Vec<u32> =
        library.habits.iter().filter(|it| it.starts > 1 || it.is_pinned).map(|it| it.chain).collect();
    let runs = placement.hot.runs().iter().filter(|run| proven.contains(&run.chain)).copied().collect();
    let placement =
        &Placement { hot: Arc::new(HotTable::new(runs).unwrap_or_default()), ..placement.clone() };

    let mut verdict = if accesses.len() > 1 { Verdict::Settled } else { Verdict::TooLittleSeen };
    for share in CUTS.into_iter().take_while(|_| !(settings.stop)()) {
        let (earlier, later) = accesses.split_at((accesses.len() as f64 * share) as usize);
        let trial = Placement { map: fit(earlier, placement, settings), ..placement.clone() };
        if trial.map == placement.map {
            continue;
        }
        let prediction = predict(later, placement, &trial, settings.profile);
        if prediction.is_convincing() {
            verdict = Verdict::Gain(prediction);
            break;
        }
        verdict = Verdict::NoGain(verdict.prediction().unwrap_or(prediction));
    }
    if !verdict.moves() && !settings.force {
        return (verdict, placement.map.clone());
    }
    let map = fit(accesses, placement, settings);
    match verdict {
        Verdict::TooLittleSeen => (verdict, placement.map.clone()),
        _ if map == placement.map => (Verdict::Settled, map),
        Verdict::Gain(tried) if !settings.force => {
            // What the map saves on the log that it was fitted to is an upper bound, and so is the trial's rate.
            let planned = Placement { map: map.clone(), ..placement.clone() };
            let fitted_ms = predict(accesses, placement, &planned, settings.profile).saved_ms();
            let saved_ms = fitted_ms.min(tried.saved_ms() * accesses.len() as f64 / tried.accesses as f64);
            let exchanges = placement.map.exchanges_to(&map).len() as f64;
            match USES.repay(saved_ms, exchanges * exchange_ms(placement, settings.profile)) {
                true => (verdict, map),
                false => (Verdict::Unprofitable(tried), placement.map.clone()),
            }
        }
        Verdict::Gain(_) => (verdict, map),
        _ => (Verdict::Forced(verdict.prediction()), map),
    }
}

fn predict(accesses: &[Access], present: &Placement, planned: &Placement, profile: &Profile) -> Prediction {
    let [before, after] =
        [present, planned].map(|one| forecasts(accesses, one, profile, Traced::new(one, profile)));
    Prediction::compare(before, after)
}

fn fit(accesses: &[Access], placement: &Placement, settings: &CylinderSettings) -> Arc<CylinderMap> {
    let (model, visited) = model(accesses, placement, settings.profile);
    if visited == 0 {
        return placement.map.clone();
    }
    // An exchange moves two cylinders.
    let fare_ms =
        if settings.force { 0.0 } else { USES.share_ms(exchange_ms(placement, settings.profile) / 2.0) };
    let pace = |_| f64::from((settings.stop)());
    let effort = Effort {
        steps: (STEPS_PER_CYLINDER * visited).min(MOST_STEPS),
        seed: settings.seed,
        pace: Some(&pace),
    };
    Arc::new(plan_cylinders(&model, placement, settings.pinned, settings.profile, &|_| fare_ms, effort).map)
}

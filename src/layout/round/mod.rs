//! One round of adapting: what to move, if anything. A mount and a replay both decide here.
//!
//! A tier is fitted to an earlier part of the log and judged on the rest. Only if that predicts a
//! gain is it fitted again to the whole log, and that plan returned. Edited blocks are the
//! exception: they join a habit that has already passed that test.

mod cylinders;
mod forecast;
mod straighten;
#[cfg(test)]
mod tests;
mod verdict;

pub use forecast::{Forecast, forecast};
pub use verdict::{Prediction, Verdict};

use super::sequences::{Atoms, Contents, plan_hot_area, take_in_edits};
use super::{HotTable, Placement};
use crate::address::{BLOCK_BYTES, Cylinder};
use crate::drive::Profile;
use crate::trace::{Access, Op};
use cylinders::Free;
use rustc_hash::FxHashSet;
use std::borrow::Cow;
use std::sync::Arc;

/// The cylinder tier is tried at this many cuts, and the second way to fill the hot area at this many.
const CYLINDER_CUTS: usize = 4;
const SECOND_PLANNER_CUTS: usize = 2;

/// A change to the hot table that pays for itself this soon, in repeats of the judged part, needs no more evidence.
const REPAIR_PAYBACK: f64 = 3.0;

/// What a round may do.
#[derive(Clone, Copy)]
pub struct RoundSettings<'a> {
    pub cylinders: bool,
    pub hot: bool,
    /// Applies the plans whatever gain is predicted.
    pub force: bool,
    /// Cylinders that must stay where they are.
    pub pinned: &'a [Cylinder],
    /// The most runs that a hot table may have.
    pub most_runs: usize,
    pub seed: u64,
    /// Asked now and then. Once it says yes the round ends soon, and its result is of no use.
    pub stop: &'a (dyn Fn() -> bool + Sync),
}

impl Default for RoundSettings<'_> {
    fn default() -> Self {
        Self {
            cylinders: true,
            hot: true,
            force: false,
            pinned: &[],
            most_runs: usize::MAX,
            seed: 0,
            stop: &|| false,
        }
    }
}

/// What a round decided.
#[derive(Clone, Debug)]
pub struct Round {
    /// Where everything should be.
    pub placement: Placement,
    /// The exchanges that lead to its cylinder map.
    pub exchanges: Vec<(Cylinder, Cylinder)>,
    /// How many blocks get a new slot, and how many leave the hot area.
    pub blocks_in: u64,
    pub blocks_out: u64,
    /// The modelled time of all the moves, were every cylinder full.
    pub moving_ms: f64,
    pub cylinders: Verdict,
    /// Judged with the cylinders where this round leaves them.
    pub hot: Verdict,
}

type Planner<'a> = &'a dyn Fn(&[Access], &Placement) -> Placement;

/// Plans both tiers from `accesses`, which are in order of time. An owned log is freed early.
pub fn plan_round<'a>(
    accesses: impl Into<Cow<'a, [Access]>>,
    placement: &Placement,
    profile: &Profile,
    settings: &RoundSettings,
) -> Round {
    let straight = straighten::straighten(&accesses.into());
    let accesses = &straight[..];
    let cuts = cuts(accesses, placement);
    let mut target = placement.clone();
    let (mut cylinders, mut hot) = (Verdict::Off, Verdict::Off);
    if settings.cylinders {
        // Cylinders can be worth moving although no block in them is used twice.
        let cuts: Vec<usize> =
            [accesses.len() * 2 / 3].iter().chain(&cuts).copied().take(CYLINDER_CUTS).collect();
        let planner =
            |log: &[Access], present: &Placement| cylinders::fit(log, present, profile, settings, Free::All);
        cylinders = decide(accesses, &cuts, &[&planner], &mut target, profile, settings);
    }
    if settings.hot && !placement.hot_area.is_empty() {
        let [sequences, busy] = [Contents::Sequences, Contents::SequencesAndBusyBlocks].map(|contents| {
            move |log: &[Access], present: &Placement| {
                let hot = Arc::new(plan_hot_area(log, present, contents, settings.most_runs));
                let planned = Placement { hot, ..present.clone() };
                // The slots lie in ordinary cylinders, which belong near the rest of the work. A repair
                // is no reason to move them.
                let kept = shared_blocks(&planned.hot, &present.hot);
                match settings.cylinders && 4 * kept < 3 * planned.hot.blocks() {
                    true => cylinders::fit(log, &planned, profile, settings, Free::HotArea),
                    false => planned,
                }
            }
        });
        hot = decide(accesses, &cuts, &[&sequences, &busy], &mut target, profile, settings);
        if let Some(prediction) = repair(accesses, &mut target, profile, settings).filter(|_| !hot.moves()) {
            hot = Verdict::Edits(prediction);
        }
    }

    let exchanges = placement.map.exchanges_to(&target.map);
    let moving_ms = exchanges.len() as f64 * exchange_ms(placement, profile)
        + hot_moves_ms(&placement.hot, &target.hot, profile);
    let blocks_in = target.hot.compare(&placement.hot).different.iter().map(|run| run.home.len).sum();
    let blocks_out = placement.hot.blocks().saturating_sub(shared_blocks(&placement.hot, &target.hot));
    Round { placement: target, exchanges, blocks_in, blocks_out, moving_ms, cylinders, hot }
}

/// Tries `planners` at each cut until one predicts a gain, and lets the best change `placement`.
fn decide(
    accesses: &[Access],
    cuts: &[usize],
    planners: &[Planner],
    placement: &mut Placement,
    profile: &Profile,
    settings: &RoundSettings,
) -> Verdict {
    let mut verdict = Verdict::TooLittleSeen;
    let mut chosen = planners[0];
    // The cuts are several tries at one question, so a gain must outweigh the harm that another showed.
    let mut harm_ms: f64 = 0.0;
    for (tries, &cut) in cuts.iter().filter(|&&cut| cut > 0).enumerate() {
        let (earlier, later) = accesses.split_at(cut);
        let before = std::cell::LazyCell::new(|| forecast(later, placement, profile));
        let mut best: Option<(Prediction, Planner, Placement)> = None;
        for &planner in planners
            .iter()
            .take(if tries < SECOND_PLANNER_CUTS { 2 } else { 1 })
            .take_while(|_| !(settings.stop)())
        {
            let trial = planner(earlier, placement);
            if trial != *placement {
                let prediction = Prediction::compare(&before, &forecast(later, &trial, profile));
                // A later planner moves more, so it must be better by a margin.
                if best.as_ref().is_none_or(|(best, ..)| prediction.after_ms < 0.99 * best.after_ms) {
                    best = Some((prediction, planner, trial));
                }
            }
        }
        let Some((prediction, planner, trial)) = best else { continue };
        let is_repair = trial.map == placement.map
            && REPAIR_PAYBACK * prediction.saved_ms() >= hot_moves_ms(&placement.hot, &trial.hot, profile);
        if (prediction.is_convincing() || is_repair) && prediction.saved_ms() > harm_ms {
            (verdict, chosen) = (Verdict::Gain(prediction), planner);
            break;
        }
        harm_ms = harm_ms.max(prediction.harm_ms());
        verdict = Verdict::NoGain(verdict.prediction().unwrap_or(prediction));
    }
    if verdict.moves() || settings.force || verdict == Verdict::TooLittleSeen {
        let plan = chosen(accesses, placement);
        if plan == *placement {
            return if cuts.iter().any(|&cut| cut > 0) { Verdict::Settled } else { Verdict::TooLittleSeen };
        }
        if settings.force && !verdict.moves() {
            verdict = Verdict::Forced(verdict.prediction());
        }
        if verdict.moves() {
            *placement = plan;
        }
    }
    verdict
}

/// Gives edited blocks slots in `placement`, unless that would have slowed the runs that read them.
fn repair(
    accesses: &[Access],
    placement: &mut Placement,
    profile: &Profile,
    settings: &RoundSettings,
) -> Option<Prediction> {
    let (table, start) =
        take_in_edits(accesses, placement).filter(|(table, _)| table.runs().len() <= settings.most_runs)?;
    let repaired = Placement { hot: Arc::new(table), ..placement.clone() };
    let [before, after] = [&*placement, &repaired].map(|one| forecast(&accesses[start..], one, profile));
    let prediction = Some(Prediction::compare(&before, &after)).filter(|it| it.harm_ms() == 0.0)?;
    *placement = repaired;
    Some(prediction)
}

/// Where to cut the log into a part to fit and a part to judge on, the most telling cut first.
///
/// A cut is of use only with repeats on both sides, so it is placed among them: among the repeated
/// reads that are not yet hot, where there is most to gain, and then among all. The late cuts find a
/// habit that has only just begun or changed.
fn cuts(accesses: &[Access], placement: &Placement) -> Vec<usize> {
    let (atoms, requests) = Atoms::of(accesses, placement);
    let mut seen = [Op::Read, Op::Write].map(|_| vec![false; atoms.len()]);
    let (mut repeats, mut at_home) = (Vec::new(), Vec::new());
    for request in &requests {
        let used = &mut seen[request.op as usize][request.atoms.start as usize..request.atoms.end as usize];
        if used.iter().all(|&seen| seen) {
            repeats.push(request.access);
            if request.op == Op::Read && placement.hot.slot_of(request.span.start).is_none() {
                at_home.push(request.access);
            }
        }
        used.fill(true);
    }
    let last = |repeats: &[usize], share| repeats.get(repeats.len() - repeats.len().div_ceil(share)).copied();
    let latest_process = at_home.chunk_by(|&a, &b| accesses[a].stream == accesses[b].stream).next_back();
    let its_start = |repeats: &[usize]| {
        let stream = accesses[repeats[0]].stream;
        accesses.iter().position(|access| access.stream == stream)
    };
    let cuts = [
        last(&at_home, 3),
        last(&repeats, 3),
        last(&at_home, 8),
        latest_process.and_then(its_start),
        latest_process.map(|repeats| repeats[0]),
        last(&repeats, 16),
    ];
    let mut distinct = FxHashSet::default();
    cuts.into_iter().flatten().filter(|&cut| distinct.insert(cut)).collect()
}

/// An exchange goes through the spare cylinder: three copies.
fn exchange_ms(placement: &Placement, profile: &Profile) -> f64 {
    3.0 * copy_ms(placement.cylinder_blocks, profile)
}

fn hot_moves_ms(from: &HotTable, to: &HotTable, profile: &Profile) -> f64 {
    let (arriving, leaving) = (to.compare(from).different, from.compare(to).different);
    arriving.iter().chain(&leaving).map(|run| copy_ms(run.home.len, profile)).sum()
}

fn copy_ms(blocks: u64, profile: &Profile) -> f64 {
    profile.revolution_ms() + 2.0 * profile.transfer_ms(blocks * BLOCK_BYTES)
}

fn shared_blocks(table: &HotTable, other: &HotTable) -> u64 {
    table.runs().iter().flat_map(|run| other.within(run.home)).map(|part| part.home.len).sum()
}

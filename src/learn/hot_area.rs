//! Which habits get a chain of copies in the hot area, and in which slots.

use super::forecast::forecast_start;
use super::{Figures, Habit, Library, Prediction, Verdict};
use crate::address::{BLOCK_BYTES, Block, Slot, Span, SpanSet};
use crate::drive::{Costs, Profile, Uses};
use crate::layout::{HotRun, HotTable, Placement};
use rustc_hash::{FxHashMap, FxHashSet};
use std::hash::{BuildHasher, BuildHasherDefault};
use std::sync::Arc;

/// So many spans are kept between pricing the habits and placing them. Other habits are resolved twice.
const MOST_KEPT_SPANS: usize = 1 << 17;
/// One that saves less than this many revolutions is within the error of the model.
const LEAST_REVOLUTIONS: f64 = 2.0;
/// One that was seen once, and takes less than this many times as long at home, is taken for a scan.
const LEAST_RATIO: f64 = 1.25;

/// Where the steps of a habit lie today.
#[derive(Default)]
pub struct Resolved {
    /// In order of use, each block once.
    pub homes: Vec<Span>,
    /// Those of them that are nodes, which a mount reads in clusters.
    pub nodes: SpanSet,
    pub files: u64,
    /// Whether most of the files that it reads are gone, perhaps to come back.
    pub is_dormant: bool,
    seen: SpanSet,
}

impl Resolved {
    pub fn push(&mut self, span: Span) {
        self.homes.extend(self.seen.insert(span));
    }
}

pub struct HotSettings<'a> {
    pub profile: &'a Profile,
    /// Lays every habit down, whatever it saves.
    pub force: bool,
    /// The most runs that a hot table may have.
    pub most_runs: usize,
    pub now_s: f64,
}

pub struct HotPlan {
    pub table: Arc<HotTable>,
    pub verdict: Verdict,
    /// How many slots are written, and how many are given up.
    pub blocks_in: u64,
    pub blocks_out: u64,
    pub moving_ms: f64,
}

impl HotPlan {
    /// The plan, less the slots that are these blocks. One that would only have filled them moves nothing.
    pub fn around(self, bad: Vec<Span>, placement: &Placement) -> Self {
        if bad.is_empty() {
            return self;
        }
        let table = Arc::new(self.table.around(bad, placement.hot_area));
        let blocks_in = table.compare(&placement.hot).different.iter().map(|run| run.home.len).sum();
        match (blocks_in, self.blocks_out) {
            (0, 0) if self.verdict.moves() => {
                Self { table, blocks_in, verdict: Verdict::Settled, moving_ms: 0.0, ..self }
            }
            _ => Self { table, blocks_in, ..self },
        }
    }
}

/// A habit's chain: where it is, or from slot 0 on if it is to be laid down.
struct Chain {
    runs: Vec<HotRun>,
    is_new: bool,
}

fn length(runs: &[HotRun]) -> u64 {
    runs.first().zip(runs.last()).map_or(0, |(first, last)| last.slots().end - first.slot)
}

/// The drive's time for one start, with only `runs` in the hot area.
fn start_ms(resolved: &Resolved, runs: &[HotRun], placement: &Placement, profile: &Profile) -> f64 {
    let placement =
        Placement { hot: Arc::new(HotTable::new(runs.to_vec()).unwrap_or_default()), ..placement.clone() };
    let chain = runs.first().map_or(0, |run| run.chain);
    forecast_start(resolved, chain, &placement, profile).iter().map(|one| one.service_ms).sum()
}

/// As much of `homes` from their start as fits in so many slots and runs.
fn fitting(homes: &[Span], chain: u32, slots: u64, most_runs: usize) -> Vec<HotRun> {
    let mut runs = HotRun::lay_down(homes.iter().copied(), Slot(0), chain);
    runs.truncate(most_runs);
    runs.retain_mut(|run| {
        run.home.len = run.home.len.min(slots.saturating_sub(run.slot.0));
        !run.home.is_empty()
    });
    runs
}

impl Habit {
    /// Brings the figures up to date.
    pub fn price(&mut self, resolved: &Resolved, placement: &Placement, profile: &Profile) {
        let homes = &resolved.homes;
        let digest = BuildHasherDefault::<rustc_hash::FxHasher>::new().hash_one(homes);
        let is_known = self.figures.is_some_and(|figures| figures.digest == digest || resolved.is_dormant);
        if !is_known {
            let runs = HotRun::lay_down(homes.iter().copied(), Slot(0), self.chain);
            let [before_ms, after_ms] =
                [&[][..], &runs].map(|runs| start_ms(resolved, runs, placement, profile));
            self.figures = Some(Figures { before_ms, after_ms, digest, ..Figures::default() });
        }
        if let Some(figures) = &mut self.figures {
            figures.files = resolved.files;
            figures.bytes = homes.iter().map(|home| home.len * BLOCK_BYTES).sum();
        }
    }
}

/// Plans the hot table, with `resolve` to tell where each habit lies today. Habits that will never
/// repay their chains are forgotten.
pub fn plan_hot_area<E>(
    library: &mut Library,
    placement: &Placement,
    settings: &HotSettings,
    mut resolve: impl FnMut(&mut Habit) -> Result<Resolved, E>,
) -> Result<HotPlan, E> {
    let (profile, present, costs) = (settings.profile, &placement.hot, Costs::new(settings.profile));
    let least_ms = LEAST_REVOLUTIONS * profile.revolution_ms();
    let (mut wanted, mut useless, mut spans) = (Vec::new(), Vec::new(), 0);
    for (index, habit) in library.habits.iter_mut().enumerate() {
        let resolved = resolve(habit)?;
        habit.price(&resolved, placement, profile);
        let Figures { before_ms, after_ms, bytes, .. } = habit.figures.unwrap_or_default();
        let is_scan = habit.starts == 1 && before_ms < LEAST_RATIO * after_ms;
        if (before_ms - after_ms >= least_ms && !is_scan) || habit.is_pinned || settings.force {
            spans += resolved.homes.len();
            let share = f64::max(
                bytes as f64 / (placement.hot_area.len * BLOCK_BYTES) as f64,
                resolved.homes.len() as f64 / settings.most_runs as f64,
            );
            wanted.push((
                index,
                share,
                (spans <= MOST_KEPT_SPANS).then(|| Resolved { seen: SpanSet::default(), ..resolved }),
            ));
        } else if habit.starts == 1 && !resolved.is_dormant {
            useless.push(habit.chain);
        }
    }
    let worth = |index: usize| library.habits[index].worth(settings.now_s);
    wanted.sort_by(|a, b| worth(b.0).total_cmp(&worth(a.0)));
    // What a user has beyond an even share gets only the room that the others leave.
    let learned = || wanted.iter().map(|it| &library.habits[it.0]).filter(|habit| !habit.is_pinned);
    let (users, mut taken) =
        (learned().map(|it| it.user).collect::<FxHashSet<_>>().len(), FxHashMap::default());
    let mut is_beyond = vec![false; library.habits.len()];
    for &(index, share, _) in wanted.iter().filter(|it| !library.habits[it.0].is_pinned) {
        let sum: &mut f64 = taken.entry(library.habits[index].user).or_default();
        *sum += share;
        is_beyond[index] = users > 1 && *sum * users as f64 > 1.0;
    }
    wanted.sort_by_key(|it| is_beyond[it.0]);

    let (mut slots, mut most_runs) = (placement.hot_area.len, settings.most_runs);
    let (mut chains, mut gain, mut moving_ms) = (Vec::new(), Prediction::default(), 0.0);
    for (index, _, resolved) in wanted {
        if slots == 0 || most_runs == 0 {
            break;
        }
        let resolved = resolved.map_or_else(|| resolve(&mut library.habits[index]), Ok)?;
        let (habit, homes) = (&library.habits[index], &resolved.homes);
        let best = fitting(homes, habit.chain, slots, most_runs);
        let own = HotTable::new(best.clone()).unwrap_or_default();
        let old = present.runs().iter().filter(|run| run.chain == habit.chain);
        let kept = HotRun::joined(
            old.flat_map(|run| own.within(run.home).map(|part| run.narrowed(part.home))).collect(),
        );
        let is_laid = kept.len() == best.len() && kept.iter().zip(&best).all(|(a, b)| a.home == b.home);
        let mut is_new = false;
        if !is_laid {
            let [now_ms, best_ms] = [&kept, &best].map(|runs| start_ms(&resolved, runs, placement, profile));
            let copying_ms = costs.moving_ms(
                best.iter().map(|run| run.home).collect(),
                vec![Span::new(Block(0), length(&best))],
            );
            is_new = settings.force
                || habit.is_pinned
                || Uses::PRESUMED.and_seen(habit.starts as f64).repay(now_ms - best_ms, copying_ms);
            if is_new {
                gain.add(homes.len() as u64, now_ms, best_ms);
                moving_ms += copying_ms;
            }
        }
        let runs = if is_new || kept.len() > most_runs { best } else { kept };
        slots = slots.saturating_sub(runs.iter().map(|run| run.home.len).sum());
        most_runs -= runs.len();
        chains.extend((!runs.is_empty()).then_some(Chain { runs, is_new }));
    }
    let has_habits = !library.habits.is_empty();
    library.habits.retain(|habit| !useless.contains(&habit.chain));

    let table = assign(&chains, placement.hot_area.len).unwrap_or_else(|| pack(&chains));
    let blocks = |runs: Vec<HotRun>| runs.iter().map(|run| run.home.len).sum::<u64>();
    let (blocks_in, blocks_out) =
        (blocks(table.compare(present).different), blocks(present.compare(&table).different));
    let verdict = match (blocks_in, blocks_out) {
        (0, 0) if !has_habits => Verdict::TooLittleSeen,
        (0, 0) => Verdict::Settled,
        (0, _) => Verdict::Edits(gain),
        _ if settings.force && gain.gain() <= 0.0 => Verdict::Forced(Some(gain)),
        _ => Verdict::Gain(gain),
    };
    Ok(HotPlan { table: Arc::new(table), verdict, blocks_in, blocks_out, moving_ms })
}

/// The table in which chains that stay keep their slots, and each new one has a gap to itself.
fn assign(chains: &[Chain], slots: u64) -> Option<HotTable> {
    let (mut taken, mut runs) = (SpanSet::default(), Vec::new());
    for chain in chains.iter().filter(|chain| !chain.is_new) {
        taken.insert(Span::new(Block(chain.runs[0].slot.0), length(&chain.runs)));
        runs.extend_from_slice(&chain.runs);
    }
    for chain in chains.iter().filter(|chain| chain.is_new) {
        let (gaps, needed) = (taken.missing(Span::new(Block(0), slots)), length(&chain.runs));
        let start = gaps.into_iter().find(|gap| gap.len >= needed)?.start;
        taken.insert(Span::new(start, needed));
        runs.extend(chain.runs.iter().map(|run| HotRun { slot: run.slot + start.0, ..*run }));
    }
    HotTable::new(runs)
}

/// The table with every chain right after the one before.
fn pack(chains: &[Chain]) -> HotTable {
    let mut runs: Vec<HotRun> = Vec::new();
    for chain in chains {
        let next = runs.last().map_or(Slot(0), |run| run.slots().end);
        runs.extend(HotRun::lay_down(chain.runs.iter().map(|run| run.home), next, chain.runs[0].chain));
    }
    HotTable::new(runs).unwrap_or_default()
}

//! What every search shares: its budget, its random numbers and the record of its energy.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

/// Edges or places looked at in one step.
const WORK_PER_STEP: u64 = 64;
/// Work between two calls of the pace callback: some tens of microseconds.
const WORK_PER_LOOK: u64 = 16_384;
/// About one for every few pixels of the report's chart.
const CURVE_POINTS: f64 = 200.0;

/// How long to search. Without `pace`, equal efforts give equal plans.
#[derive(Clone, Copy)]
pub struct Effort<'a> {
    /// The most steps to take. A step is the work of trying one ordinary move; a core takes a few
    /// million a second. Small problems stop sooner.
    pub steps: u64,
    pub seed: u64,
    /// Is told the share of the steps taken, and answers with the share of the allowed time that
    /// has gone. The search cools by whichever is larger, so an answer of 1 stops it.
    pub pace: Option<&'a (dyn Fn(f64) -> f64 + Sync)>,
}

impl Effort<'_> {
    pub const fn new(steps: u64, seed: u64) -> Self {
        Self { steps, seed, pace: None }
    }
}

/// A stretch of the budget, as shares of the whole.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Phase {
    from: f64,
    until: f64,
}

pub(crate) struct Search<'a> {
    pub random: Xoshiro256PlusPlus,
    pace: Option<&'a (dyn Fn(f64) -> f64 + Sync)>,
    allowed_work: f64,
    work: u64,
    next_look: u64,
    time_share: f64,
    curve: Vec<f64>,
}

impl<'a> Search<'a> {
    /// A search over `nodes`. Few nodes have few orders, so their budget is capped.
    pub fn new(effort: Effort<'a>, nodes: usize) -> Self {
        let useful_steps = (nodes as u64).saturating_pow(3).saturating_mul(8).saturating_add(4096);
        Self {
            random: Xoshiro256PlusPlus::seed_from_u64(effort.seed),
            pace: effort.pace,
            allowed_work: effort.steps.min(useful_steps).saturating_mul(WORK_PER_STEP).max(1) as f64,
            work: 0,
            next_look: 0,
            time_share: 0.0,
            curve: Vec::new(),
        }
    }

    /// Counts edges or places looked at.
    #[inline]
    pub fn spend(&mut self, work: usize) {
        self.work += work as u64;
        if self.work >= self.next_look {
            self.next_look = self.work + WORK_PER_LOOK;
            if let Some(pace) = self.pace {
                self.time_share = self.time_share.max(pace(self.work as f64 / self.allowed_work));
            }
        }
    }

    /// The share of the budget that has gone.
    pub fn spent(&self) -> f64 {
        (self.work as f64 / self.allowed_work).max(self.time_share)
    }

    /// The next `share` of what is left of `phase`.
    pub fn part(&self, phase: Phase, share: f64) -> Phase {
        let from = self.spent();
        Phase { from, until: from + (phase.until - from).max(0.0) * share }
    }

    /// The next `share` of what is left of the budget.
    pub fn phase(&self, share: f64) -> Phase {
        self.part(Phase { from: 0.0, until: 1.0 }, share)
    }

    /// How far `phase` has come, from 0 to 1, or `None` once it is over.
    pub fn progress(&self, phase: Phase) -> Option<f64> {
        let spent = self.spent();
        (spent < phase.until).then(|| (spent - phase.from) / (phase.until - phase.from))
    }

    /// Notes the present energy, if the curve is due a point. Points that were missed repeat the last.
    pub fn record(&mut self, energy: f64) {
        let due = (self.spent().min(1.0) * CURVE_POINTS) as usize;
        if self.curve.len() <= due {
            self.curve.resize(due, self.curve.last().copied().unwrap_or(energy));
            self.mark(energy);
        }
    }

    /// Runs a `stage` whose energy is in other units, and leaves it out of the curve.
    pub fn unrecorded<T>(&mut self, stage: impl FnOnce(&mut Self) -> T) -> T {
        let points = self.curve.len();
        let result = stage(self);
        self.curve.truncate(points);
        result
    }

    /// Adds a point to the curve.
    pub fn mark(&mut self, energy: f64) {
        self.curve.push(energy);
    }

    /// The recorded energies, ending with `last`.
    pub fn into_curve(mut self, last: f64) -> Vec<f64> {
        self.curve.push(last);
        self.curve
    }

    /// A number below `bound`, which must be positive.
    #[inline]
    pub fn below(&mut self, bound: usize) -> usize {
        ((u128::from(self.random.random::<u64>()) * bound as u128) >> 64) as usize
    }

    /// The largest rise in energy to accept this time, by the Metropolis rule.
    #[inline]
    pub fn tolerance(&mut self, temperature: f64) -> f64 {
        -temperature * f64::from((1.0 - self.random.random::<f32>()).ln())
    }
}

/// The temperature at `progress` on a geometric schedule.
pub(crate) fn cooled(hot: f64, cold: f64, progress: f64) -> f64 {
    if hot > cold && cold > 0.0 { hot * (cold / hot).powf(progress) } else { hot * (1.0 - progress) }
}

//! How the steps of a sighting relate to those of one habit.

use super::coverage::Coverage;
use super::{Ask, Habit, Step};

/// Threads and reading ahead swap steps that are this close,
const DISORDER: usize = 8;
/// and what was cached, or other work, puts so many between two.
const STRIDE: usize = 32;
/// So many moves from one place to the next, each as before, are no chance.
const LONGEST_CHANCE: usize = 5;

pub(super) struct Likeness {
    /// The habit's place in the library.
    pub index: usize,
    /// For each step of the sighting, where the habit has it.
    pub positions: Vec<Option<u32>>,
    pub shared: usize,
    pub habit_steps: usize,
}

impl Likeness {
    pub fn new(steps: &[Step], index: usize, habit: &Habit) -> Self {
        let own = habit.steps();
        let coverage = Coverage::of(&own);
        let positions: Vec<_> = steps.iter().map(|step| Some(coverage.position(step)? as u32)).collect();
        Self { index, shared: positions.iter().flatten().count(), positions, habit_steps: own.len() }
    }

    /// The steps that the habit lacks, each with the position at which it belongs there.
    pub fn novel<'a>(&self, steps: &'a [Step]) -> impl Iterator<Item = (usize, &'a Step)> {
        let mut after = 0;
        steps.iter().zip(&self.positions).filter_map(move |(step, position)| {
            after = position.map_or(after, |position| position as usize + 1);
            position.is_none().then_some((after, step))
        })
    }

    fn known<'a>(&self, steps: &'a [Step]) -> Vec<(usize, &'a Step)> {
        self.positions.iter().zip(steps).filter_map(|(at, step)| Some(((*at)? as usize, step))).collect()
    }

    /// The steps that come again as a whole: in their old order, or all of one stretch in any.
    pub fn recurring<'a>(&self, steps: &'a [Step]) -> Vec<&'a Step> {
        let known = self.known(steps);
        let mut places: Vec<usize> = known.iter().map(|it| it.0).collect();
        places.sort_unstable();
        let core = &places[places.len() / 16..places.len() - places.len() / 16];
        let stretch = core.first().zip(core.last()).map_or(0, |(first, last)| last - first);
        if 4 * self.shared >= 3 * steps.len() && 4 * stretch <= 5 * core.len() {
            return known.into_iter().map(|it| it.1).collect();
        }
        let is_move = |pair: &&[(usize, &Step)]| pair[0].1.path != pair[1].1.path || pair[0].1.is_read();
        let runs = known
            .chunk_by(|last, next| (last.0.saturating_sub(DISORDER)..=last.0 + STRIDE).contains(&next.0));
        runs.filter(|run| run.windows(2).filter(is_move).count() >= LONGEST_CHANCE)
            .flatten()
            .map(|it| it.1)
            .collect()
    }

    /// Whether both pick from the same things at random: they share many reads, and in no order.
    pub fn is_haphazard(&self, steps: &[Step]) -> bool {
        let reads = self.known(steps).iter().filter(|it| matches!(it.1.ask, Ask::Read { .. })).count();
        reads >= 2 * DISORDER && 4 * self.recurring(steps).len() < self.shared
    }
}

//! The habits of one volume, and how a sighting changes them.

use super::coverage::Coverage;
use super::{Habit, Sighting, Step, fade, text};
use crate::ahead::{chain_number, program_tag};
use serde::{Deserialize, Serialize};

/// An interpreter has a habit for each of its scripts. Each sighting is compared with all of them.
const MOST_OF_A_PROGRAM: usize = 16;
const MOST_HABITS: usize = 1024;
/// A start that adds at most one part in this many to a habit is that habit, changed a little.
const SIZE_PER_NOVELTY: u64 = 4;
/// Threads and reading ahead swap steps that are this close.
const DISORDER: usize = 8;
/// What a habit takes when stored, its steps aside.
const HABIT_BYTES: usize = 320;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Library {
    pub habits: Vec<Habit>,
}

/// How a sighting relates to one habit.
struct Likeness {
    index: usize,
    /// For each step of the sighting, where the habit has it.
    positions: Vec<Option<usize>>,
    shared: usize,
}

impl Likeness {
    /// In no order at all, half the steps would go backwards.
    fn agrees_in_order(&self) -> bool {
        let known = || self.positions.iter().flatten();
        4 * known().zip(known().skip(1)).filter(|&(&before, &after)| after + DISORDER < before).count()
            <= self.shared
    }

    fn novel<'a>(&self, steps: &'a [Step]) -> impl Iterator<Item = (usize, &'a Step)> {
        let mut after = 0;
        steps.iter().zip(&self.positions).filter_map(move |(step, position)| {
            after = position.map_or(after, |position| position + 1);
            position.is_none().then_some((after, step))
        })
    }
}

impl Habit {
    /// By which habits give way when room runs out: the disk time that it saves in a week, for each byte
    /// that it takes. One that no round has seen yet goes before those that are known to save nothing.
    pub(super) fn worth(&self, now_s: f64) -> f64 {
        let density = self
            .figures
            .map_or(f64::MIN_POSITIVE.sqrt(), |it| (it.before_ms - it.after_ms) / it.bytes.max(1) as f64);
        if self.is_pinned {
            f64::INFINITY
        } else {
            density * self.starts as f64 * fade(now_s - self.last_start_s)
        }
    }

    fn count_start(&mut self, time_s: f64) {
        (self.starts, self.last_start_s) = (self.starts.saturating_add(1), time_s);
    }
}

impl Library {
    pub fn learn(&mut self, sighting: Sighting) {
        let Sighting { program, mut steps, walked, last_s, .. } = sighting;
        let program = text::printable(&program);
        Coverage::drop_repeats(&mut steps);

        let compare = |(index, habit): (usize, &Habit)| {
            let coverage = Coverage::of(&habit.steps());
            let positions: Vec<_> = steps.iter().map(|step| coverage.position(step)).collect();
            Likeness { index, shared: positions.iter().flatten().count(), positions }
        };
        let is_akin = |(_, habit): &(usize, &Habit)| habit.program == program || Some(habit.chain) == walked;
        let likenesses: Vec<Likeness> = self.habits.iter().enumerate().filter(is_akin).map(compare).collect();
        let was_walked = |likeness: &Likeness| Some(self.habits[likeness.index].chain) == walked;
        // A second order of the same steps gets a chain of its own. A third shows that there is no order.
        let is_covered = |likeness: &&Likeness| 2 * likeness.shared > steps.len();
        let has_no_order = likenesses.iter().filter(is_covered).count() > 1;
        let is_same = |likeness: &&Likeness| {
            let novel: u64 = likeness.novel(&steps).map(|(_, step)| step.size()).sum();
            let is_slight = novel * SIZE_PER_NOVELTY <= self.habits[likeness.index].size;
            is_slight
                && (was_walked(likeness)
                    || (is_covered(likeness) && (has_no_order || likeness.agrees_in_order())))
        };
        if let Some(same) =
            likenesses.iter().filter(is_same).max_by_key(|it| (it.shared, it.agrees_in_order()))
        {
            return self.habits[same.index].extend(&steps, same, walked.is_none(), last_s);
        }
        // The habit that was walked supplies the rest, so this one is only a branch of it.
        if let Some(trunk) = likenesses.iter().find(|likeness| was_walked(likeness)) {
            steps = trunk.novel(&steps).map(|(_, step)| step.clone()).collect();
        }
        let names =
            (1..).map(|number| if number == 1 { program.clone() } else { format!("{program}-{number}") });
        let name = names.into_iter().find(|name| self.find(name).is_none()).unwrap_or_default();
        let habit = Habit { last_start_s: last_s, ..Habit::shown(name, &program, steps) };
        if likenesses.len() >= MOST_OF_A_PROGRAM {
            self.drop_least(last_s, |habit| habit.program == program);
        }
        if self.habits.len() < MOST_HABITS || self.drop_least(last_s, |_| true) {
            self.add(habit);
        }
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.habits.iter().position(|habit| habit.name == name)
    }

    fn add(&mut self, mut habit: Habit) {
        let numbers = (0..u16::MAX).map(|serial| chain_number(program_tag(&habit.program), serial));
        let free = numbers.into_iter().find(|&chain| self.habits.iter().all(|other| other.chain != chain));
        (habit.chain, habit.seen_size) = (free.unwrap_or_default(), habit.size);
        self.habits.push(habit);
    }

    /// Adds habits that a person asks for, each in place of any with its name. Nothing changes unless
    /// all such habits fit in `room_bytes`.
    pub fn pin(&mut self, habits: Vec<Habit>, now_s: f64, room_bytes: usize) -> Result<(), String> {
        let stays = |old: &Habit| habits.iter().all(|new| new.name != old.name);
        let pinned = || self.habits.iter().filter(|old| old.is_pinned && stays(old)).chain(&habits);
        let bytes: usize = pinned().map(|habit| HABIT_BYTES + habit.packed.len()).sum();
        if bytes > room_bytes || pinned().count() > MOST_HABITS {
            return Err(format!(
                "that makes {} habits of {bytes} bytes, and this volume has room for {MOST_HABITS} of {room_bytes}; forget some first",
                pinned().count()
            ));
        }
        self.habits.retain(stays);
        habits
            .into_iter()
            .for_each(|habit| self.add(Habit { is_pinned: true, last_start_s: now_s, ..habit }));
        Ok(())
    }

    fn drop_least(&mut self, now_s: f64, among: impl Fn(&Habit) -> bool) -> bool {
        let candidates = self.habits.iter().enumerate().filter(|(_, habit)| !habit.is_pinned && among(habit));
        let least = candidates.min_by(|a, b| a.1.worth(now_s).total_cmp(&b.1.worth(now_s)));
        least.map(|(index, _)| index).map(|index| self.habits.remove(index)).is_some()
    }

    /// Drops the habits that are worth least until the rest can be stored in `room_bytes`.
    pub fn fit(&mut self, now_s: f64, room_bytes: usize) {
        let bytes = |habit: &Habit| HABIT_BYTES + habit.packed.len();
        // A start that a wrong clock dated ahead would never fade.
        self.habits.iter_mut().for_each(|habit| habit.last_start_s = habit.last_start_s.min(now_s));
        self.habits.retain(|habit| bytes(habit) <= room_bytes);
        while self.habits.iter().map(bytes).sum::<usize>() > room_bytes && self.drop_least(now_s, |_| true) {}
    }
}

impl Habit {
    /// Takes in another start. What the kernel had cached was not asked for, so a step that is absent
    /// proves nothing, unless the habit was being checked and the start was cold.
    fn extend(&mut self, steps: &[Step], likeness: &Likeness, is_whole: bool, time_s: f64) {
        self.count_start(time_s);
        if is_whole && self.wants_checking() {
            if 2 * steps.iter().map(Step::size).sum::<u64>() >= self.seen_size {
                self.set_steps(steps);
                self.figures = None;
            }
            self.seen_size = self.size;
        } else if likeness.shared < steps.len() {
            let known = self.steps();
            let mut merged: Vec<(usize, &Step)> = likeness.novel(steps).collect();
            merged.extend(known.iter().enumerate());
            merged.sort_by_key(|&(position, _)| position);
            self.set_steps(&merged.into_iter().map(|(_, step)| step.clone()).collect::<Vec<_>>());
        }
    }
}

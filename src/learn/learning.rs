//! How a sighting changes the habits.
//!
//! A launch is believed at once, since an application starts much the same way every time. Anything
//! else goes into the application's history, and becomes a habit only when it comes again.

use super::coverage::Coverage;
use super::likeness::Likeness;
use super::sighting::FEWEST_STEPS;
use super::{Habit, Library, Sighting, Step, Timing, printable};

/// A start that adds at most one part in this many to a habit is that habit, changed a little.
const SIZE_PER_NOVELTY: u64 = 4;
/// A history keeps so many of the latest steps, or its last sighting whole.
const HISTORY_STEPS: usize = 1 << 14;

impl Library {
    pub fn learn(&mut self, mut sighting: Sighting) {
        let is_believed = sighting.is_launch && !sighting.is_browsing() && !sighting.is_scan();
        sighting.program = printable(&sighting.program).into();
        Coverage::drop_repeats(&mut sighting.steps);
        let is_akin = |habit: &Habit| {
            sighting.walked.contains(&habit.chain)
                || (*habit.program == *sighting.program
                    && habit.user.is_none_or(|user| user == sighting.user))
        };
        let akin = self.habits.iter().enumerate().filter(|(_, habit)| is_akin(habit));
        let likenesses: Vec<Likeness> =
            akin.map(|(index, it)| Likeness::new(&sighting.steps, index, it)).collect();
        if is_believed {
            self.learn_launch(sighting, &likenesses)
        } else {
            self.learn_work(sighting, &likenesses)
        }
    }

    fn learn_launch(&mut self, sighting: Sighting, likenesses: &[Likeness]) {
        let steps = &sighting.steps;
        let was_walked = |likeness: &&Likeness| sighting.walked.contains(&self.habits[likeness.index].chain);
        let novel = unknown(steps, likenesses.iter().filter(was_walked));
        let is_same = |likeness: &&Likeness| match was_walked(likeness) {
            true => self.habits[likeness.index].is_slight(&novel),
            false => {
                2 * likeness.shared > steps.len()
                    && self.habits[likeness.index].is_slight(likeness.novel(steps).map(|it| it.1))
            }
        };
        if let Some(same) = likenesses.iter().filter(is_same).max_by_key(|it| it.shared) {
            return self.habits[same.index].take_in(&sighting, same);
        }
        // What looked like a habit once may turn out to have been one pick among many.
        let is_refuted = |likeness: &&Likeness| {
            let habit = &self.habits[likeness.index];
            let is_other = 2 * (steps.len() - likeness.shared) > likeness.habit_steps;
            // What takes in all of it, as a backup does, is no other pick.
            let is_pick = is_other && 8 * likeness.shared < 7 * likeness.habit_steps;
            habit.starts == 1 && habit.user.is_some() && is_pick && likeness.is_haphazard(steps)
        };
        if let Some(index) = likenesses.iter().find(is_refuted).map(|it| it.index) {
            let earlier = self.habits.remove(index).steps();
            self.recall(&sighting, earlier);
            return self.learn_work(sighting, &[]);
        }
        if self.history(&sighting).is_some_and(|history| Likeness::new(steps, 0, history).is_haphazard(steps))
        {
            return self.learn_work(sighting, likenesses);
        }
        // The habits that were walked supply the rest, so this one is only a branch of them.
        if sighting.walked.is_empty() || novel.len() >= FEWEST_STEPS / 2 {
            self.found(&sighting, novel, 1);
        }
    }

    fn learn_work(&mut self, sighting: Sighting, likenesses: &[Likeness]) {
        let is_begun = |it: &&Likeness| {
            sighting.walked.contains(&self.habits[it.index].chain) || 2 * it.shared > it.habit_steps
        };
        let begun = likenesses.iter().filter(is_begun).max_by_key(|it| it.shared).map(|it| it.index);
        begun.into_iter().for_each(|index| self.habits[index].count_start(sighting.last_s));
        let novel = unknown(&sighting.steps, likenesses.iter());
        if novel.len() < FEWEST_STEPS {
            return;
        }
        let recurring =
            self.history(&sighting).map(|history| Likeness::new(&novel, 0, history).recurring(&novel));
        let recurring: Vec<Step> = recurring.into_iter().flatten().cloned().collect();
        if recurring.len() < FEWEST_STEPS {
            return self.recall(&sighting, novel);
        }
        match begun.map(|index| &mut self.habits[index]) {
            Some(habit)
                if habit.is_slight(&recurring)
                    && habit.is_changed_by(sighting.user)
                    && habit.is_scan == sighting.is_scan() =>
            {
                habit.set_steps(&[habit.steps(), recurring].concat());
            }
            _ => self.found(&sighting, recurring, 2),
        }
    }

    fn history(&self, sighting: &Sighting) -> Option<&Habit> {
        self.histories.iter().find(|it| *it.program == *sighting.program && it.user == Some(sighting.user))
    }

    /// Makes `steps` the latest in the history of the sighting's application.
    fn recall(&mut self, sighting: &Sighting, steps: Vec<Step>) {
        let (mut all, latest) =
            (self.history(sighting).map(Habit::steps).unwrap_or_default(), Coverage::of(&steps));
        all.retain(|step| latest.position(step).is_none());
        all.drain(..all.len().saturating_sub(HISTORY_STEPS.saturating_sub(steps.len())));
        all.extend(steps);
        let history = Habit::shown(String::new(), &sighting.program, all);
        self.histories.retain(|it| it.program != history.program || it.user != Some(sighting.user));
        self.histories.push(Habit { user: Some(sighting.user), last_start_s: sighting.last_s, ..history });
    }

    fn found(&mut self, sighting: &Sighting, steps: Vec<Step>, starts: u64) {
        let program = &*sighting.program;
        let title = printable(sighting.alias.as_deref().unwrap_or(program));
        let mut names =
            (1..).map(|number| if number == 1 { title.clone() } else { format!("{title}-{number}") });
        let name = names.find(|name: &String| self.find(name).is_none()).unwrap_or_default();
        let (user, last_start_s) = (Some(sighting.user), sighting.last_s);
        let first_ms = sighting.busy_ms().filter(|_| starts == 1 && sighting.walked.is_empty());
        let timing = Timing { first_ms, latest_ms: None };
        let is_scan = sighting.is_scan();
        self.admit(Habit {
            user,
            last_start_s,
            starts,
            timing,
            is_scan,
            ..Habit::shown(name, program, steps)
        });
    }
}

/// The steps that none of these habits has.
fn unknown<'a>(steps: &[Step], likenesses: impl Iterator<Item = &'a Likeness> + Clone) -> Vec<Step> {
    let is_new = |index: &usize| likenesses.clone().all(|likeness| likeness.positions[*index].is_none());
    (0..steps.len()).filter(is_new).map(|index| steps[index].clone()).collect()
}

impl Habit {
    fn count_start(&mut self, time_s: f64) {
        (self.starts, self.last_start_s) = (self.starts.saturating_add(1), time_s);
    }

    fn is_slight<'a>(&self, steps: impl IntoIterator<Item = &'a Step>) -> bool {
        steps.into_iter().map(Step::size).sum::<u64>() * SIZE_PER_NOVELTY <= self.size
    }

    /// Of a habit that is everybody's, only root's starts change the steps.
    fn is_changed_by(&self, user: u32) -> bool {
        self.user.unwrap_or(0) == user
    }

    /// Takes in another start. What the kernel had cached was not asked for, so a step that is absent
    /// proves nothing, unless the habit was being checked and the start was cold.
    fn take_in(&mut self, sighting: &Sighting, likeness: &Likeness) {
        let steps = &sighting.steps;
        self.count_start(sighting.last_s);
        self.timing.latest_ms = sighting.busy_ms().or(self.timing.latest_ms);
        if !self.is_changed_by(sighting.user) {
            self.seen_size = self.size;
        } else if sighting.walked.is_empty() && self.wants_checking() {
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

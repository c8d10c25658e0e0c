//! The habits of one volume, and which give way when room runs out.

use super::{HALF_LIFE_S, Habit, fade};
use crate::ahead::{chain_number, program_tag};
use rustc_hash::FxHashMap;

/// An interpreter has a habit for each of its scripts. Each sighting is compared with all of them.
const MOST_OF_A_PROGRAM: usize = 16;
pub(super) const MOST_HABITS: usize = 1024;
/// What a habit takes when stored, its steps aside.
const HABIT_BYTES: usize = 320;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Library {
    pub habits: Vec<Habit>,
    /// What each application has lately done that is no habit so far. None is listed or laid down.
    pub histories: Vec<Habit>,
}

impl Habit {
    /// By which habits give way when room runs out: the disk time that it saves in a week, for each byte
    /// that it takes. One that no round has seen yet goes before those that are known to save nothing.
    pub fn worth(&self, now_s: f64) -> f64 {
        let density = self
            .figures
            .map_or(f64::MIN_POSITIVE.sqrt(), |it| (it.before_ms - it.after_ms) / it.bytes.max(1) as f64);
        if self.is_pinned {
            f64::INFINITY
        } else {
            density * self.starts as f64 * fade(now_s - self.last_start_s)
        }
    }

    fn stored_bytes(&self) -> usize {
        HABIT_BYTES + self.packed.len()
    }
}

impl Library {
    pub fn find(&self, name: &str) -> Option<usize> {
        self.habits.iter().position(|habit| habit.name == name)
    }

    /// Drops a habit, with the history from which it could come back.
    pub fn forget(&mut self, index: usize) {
        let habit = self.habits.remove(index);
        self.histories.retain(|it| (&it.program, it.user) != (&habit.program, habit.user));
    }

    fn add(&mut self, mut habit: Habit) {
        let numbers =
            (0..u16::MAX).map(|serial| chain_number(program_tag(&habit.program, habit.user), serial));
        let free = numbers.into_iter().find(|&chain| self.habits.iter().all(|other| other.chain != chain));
        (habit.chain, habit.seen_size) = (free.unwrap_or_default(), habit.size);
        self.habits.push(habit);
    }

    /// Adds a habit that was learned.
    pub(super) fn admit(&mut self, habit: Habit) {
        let is_sibling = |other: &Habit| (&other.program, other.user) == (&habit.program, habit.user);
        if self.habits.iter().filter(|other| is_sibling(other)).count() >= MOST_OF_A_PROGRAM {
            self.drop_least(habit.last_start_s, is_sibling);
        }
        let now_s = habit.last_start_s;
        self.add(habit);
        if self.habits.len() > MOST_HABITS {
            let user = self.greediest(|habit| usize::from(!habit.name.is_empty()));
            self.drop_least(now_s, |habit| Some(habit.user) == user);
        }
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

    /// The user who has the most by this measure, among what may be dropped.
    fn greediest(&self, measure: impl Fn(&Habit) -> usize) -> Option<Option<u32>> {
        let mut sums = FxHashMap::<Option<u32>, usize>::default();
        let habits = self.habits.iter().chain(&self.histories).filter(|habit| !habit.is_pinned);
        habits.for_each(|habit| *sums.entry(habit.user).or_default() += measure(habit));
        sums.into_iter().max_by_key(|&(user, sum)| (sum, user)).map(|(user, _)| user)
    }

    fn drop_least(&mut self, now_s: f64, among: impl Fn(&Habit) -> bool) {
        let candidates = self.habits.iter().enumerate().filter(|(_, habit)| !habit.is_pinned && among(habit));
        let least = candidates.min_by(|a, b| a.1.worth(now_s).total_cmp(&b.1.worth(now_s)));
        least.map(|(index, _)| index).into_iter().for_each(|index| drop(self.habits.remove(index)));
    }

    /// Drops what is worth least until the rest can be stored in `room_bytes`. The user who takes the most
    /// gives way, so nobody can push out another's fair share.
    pub fn fit(&mut self, now_s: f64, room_bytes: usize) {
        // A start that a wrong clock dated ahead would never fade.
        self.habits.iter_mut().for_each(|habit| habit.last_start_s = habit.last_start_s.min(now_s));
        self.habits.retain(|habit| habit.stored_bytes() <= room_bytes);
        self.histories.retain(|it| {
            it.stored_bytes() <= room_bytes && (now_s - it.last_start_s).abs() < 2.0 * HALF_LIFE_S
        });
        while self.habits.iter().chain(&self.histories).map(Habit::stored_bytes).sum::<usize>() > room_bytes
            && let Some(user) = self.greediest(Habit::stored_bytes)
        {
            match self.histories.iter().position(|history| history.user == user) {
                Some(oldest) => drop(self.histories.remove(oldest)),
                None => self.drop_least(now_s, |habit| habit.user == user),
            }
        }
    }
}

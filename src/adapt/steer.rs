//! What people do with habits: list, export, import, forget and teach them.

use super::pace::{Pace, Urgency};
use super::{Adapter, HabitRow, Reply, Steering, Task, Tier};
use crate::learn::{Habit, Library, text};
use crate::volume::{Error, Result};

/// How much of an export goes into one reply.
const TEXT_CHUNK: usize = 1 << 20;

impl Adapter {
    pub(super) fn steer(&self, steering: Steering, send: &(dyn Fn(Reply) -> bool + Sync)) -> Result<Reply> {
        self.learner.digest(true);
        let (now_s, room_bytes) = (super::now_s(&self.volume), self.keeper.habit_room_bytes());
        let pin = |habits| self.change_habits(send, |library| library.pin(habits, now_s, room_bytes));
        match steering {
            Steering::List => {}
            Steering::Export { name } => {
                let library = self.keeper.memory().library.clone();
                let only = name
                    .map(|name| library.find(&name).ok_or_else(|| Error::Invalid(unknown(&name))))
                    .transpose()?;
                text::write(only.map_or(&library.habits[..], |index| &library.habits[index..=index])).all(
                    |text| text.as_bytes().chunks(TEXT_CHUNK).all(|chunk| send(Reply::Text(chunk.to_vec()))),
                );
            }
            Steering::Import(habits) => pin(habits)?,
            Steering::Forget(name) => self.change_habits(send, |library| {
                library.find(&name).map(|index| library.forget(index)).ok_or_else(|| unknown(&name))
            })?,
            Steering::BeginLesson { teacher } => {
                self.volume.check_writable()?;
                self.learner.begin_lesson(teacher);
                return Ok(Reply::Habits(Vec::new()));
            }
            Steering::EndLesson { teacher, name, keeps } => {
                let lesson = self
                    .learner
                    .end_lesson(teacher)
                    .ok_or_else(|| Error::Invalid("another `annealfs learn` has begun meanwhile".into()))?;
                match lesson.steps.into_iter().max_by_key(|(program, steps)| (*steps, program.clone())) {
                    Some((program, _)) if keeps => {
                        pin(vec![Habit::shown(name, &program, lesson.sighting.steps)])?
                    }
                    None if keeps => {
                        return Err(Error::Invalid("the command read nothing from this filesystem".into()));
                    }
                    _ => {}
                }
            }
        }
        self.habit_rows().map(Reply::Habits)
    }

    /// Changes the habits, and the hot area to match.
    fn change_habits(
        &self,
        send: &(dyn Fn(Reply) -> bool + Sync),
        change: impl FnOnce(&mut Library) -> Result<(), String>,
    ) -> Result<()> {
        self.volume.check_writable()?;
        self.keeper.with_library(true, change).map_err(Error::Invalid)?;
        let task = Task { only: Some(Tier::Hot), ..Task::default() };
        self.optimize(task, &|stage| send(Reply::Working(stage))).map(drop)
    }

    /// Those that save the most come first.
    fn habit_rows(&self) -> Result<Vec<HabitRow>> {
        let placement = self.volume.current_placement();
        let pace = Pace::aside(self, Urgency::Requested);
        self.keeper.with_library(false, |library| {
            let mut rows = Vec::new();
            for habit in &mut library.habits {
                if habit.figures.is_none() {
                    let resolved = self.filesystem.resolve(habit, &pace)?;
                    habit.price(&resolved, &placement, &self.settings.profile);
                }
                let runs = placement.hot.runs().iter().filter(|run| run.chain == habit.chain);
                let figures = habit.figures.unwrap_or_default();
                rows.push(HabitRow {
                    name: habit.name.clone(),
                    files: figures.files,
                    bytes: figures.bytes,
                    starts: habit.starts,
                    before_ms: figures.before_ms,
                    after_ms: figures.after_ms,
                    hot_bytes: runs.map(|run| run.home.len * crate::address::BLOCK_BYTES).sum(),
                    pinned: habit.is_pinned,
                    user: habit.user,
                    first_start_ms: habit.timing.first_ms,
                    latest_start_ms: habit.timing.latest_ms,
                });
            }
            rows.sort_by(|a, b| (b.before_ms - b.after_ms).total_cmp(&(a.before_ms - a.after_ms)));
            Ok(rows)
        })
    }
}

fn unknown(name: &str) -> String {
    format!("there is no habit `{}`; `annealfs habits` lists them", name.escape_debug())
}

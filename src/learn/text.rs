//! Habits as text that a person can read and a package can ship. `docs/adapting.md` has the grammar.

use super::habit::{Habit, MOST_STEPS, MOST_TEXT_BYTES, check_name};
use super::library::MOST_HABITS;
use super::line::{parse_step, split, write_step};
use super::step::Step;
use std::fmt::Write;

const HEADING: &str = "annealfs habits 1";
/// Twice what the largest volume has room for.
const MOST_PACKED_BYTES: usize = 8 << 20;

/// Why a file of habits was refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {what}")]
pub struct Error {
    pub line: usize,
    pub what: String,
}

/// The text in pieces, each of at most one habit: all of it may be a thousand times as large as the habits.
pub fn write<'a>(habits: impl IntoIterator<Item = &'a Habit>) -> impl Iterator<Item = String> {
    std::iter::once(format!("{HEADING}\n")).chain(habits.into_iter().map(|habit| {
        let mut text = String::new();
        _ = writeln!(text, "\nhabit {}\nprogram {}\nstarts {}", habit.name, habit.program, habit.starts);
        Habit::unpack(&habit.packed[..]).for_each(|step| write_step(&mut text, &step));
        text
    }))
}

#[derive(Default)]
struct Parser {
    has_heading: bool,
    habits: Vec<Habit>,
    /// Those of the last habit, and the bytes of their lines.
    steps: Vec<Step>,
    bytes: usize,
}

impl Parser {
    fn finish_habit(&mut self) -> Result<(), String> {
        if let Some(habit) = self.habits.last_mut() {
            habit.set_steps(&self.steps);
        }
        (self.steps, self.bytes) = (Vec::new(), 0);
        match self.habits.iter().map(|habit| habit.packed.len()).sum::<usize>() {
            ..=MOST_PACKED_BYTES => Ok(()),
            _ => Err("no volume has room for so many steps; import fewer habits".into()),
        }
    }

    fn take(&mut self, line: &str) -> Result<(), String> {
        if !std::mem::replace(&mut self.has_heading, true) {
            return match line.split_whitespace().take(4).collect::<Vec<_>>()[..] {
                ["annealfs", "habits", "1"] => Ok(()),
                ["annealfs", "habits", _] => {
                    Err("these habits are of a later version; upgrade annealfs".into())
                }
                _ => Err(format!("a file of habits starts with `{HEADING}`")),
            };
        }
        match (split(line), self.habits.last_mut()) {
            (("habit", name), _) => {
                check_name(name)?;
                if self.habits.iter().any(|habit| habit.name == name) {
                    return Err(format!("there is a habit `{name}` already"));
                }
                if self.habits.len() == MOST_HABITS {
                    return Err(format!("a file holds at most {MOST_HABITS} habits"));
                }
                self.finish_habit()?;
                self.habits.push(Habit {
                    name: name.into(),
                    program: name.into(),
                    starts: 1,
                    ..Habit::default()
                });
            }
            (_, None) => return Err("expected `habit NAME`".into()),
            (("program", name), Some(habit)) => habit.program = check_name(name).map(|()| name.into())?,
            (("starts", count), Some(habit)) => {
                habit.starts = count.parse().or(Err("expected `starts COUNT`"))?
            }
            _ if self.steps.len() == MOST_STEPS || self.bytes + line.len() >= MOST_TEXT_BYTES => {
                return Err(format!(
                    "a habit has at most {MOST_STEPS} steps, in {} MiB",
                    MOST_TEXT_BYTES >> 20
                ));
            }
            _ => {
                self.steps.push(parse_step(line)?);
                self.bytes += line.len() + 1;
            }
        }
        Ok(())
    }
}

pub fn parse(text: &str) -> Result<Vec<Habit>, Error> {
    let mut parser = Parser::default();
    let lines = text.lines().flat_map(|line| line.split('\r')).map(str::trim).zip(1..);
    for (text, line) in lines.filter(|(text, _)| !text.is_empty() && !text.starts_with('#')) {
        parser.take(text).map_err(|what| Error { line, what })?;
    }
    parser.finish_habit().map_err(|what| Error { line: text.lines().count(), what })?;
    match parser.has_heading {
        true => Ok(parser.habits),
        false => Err(Error { line: 1, what: format!("the file is empty; it should start with `{HEADING}`") }),
    }
}

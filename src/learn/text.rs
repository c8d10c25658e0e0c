//! Habits as text that a person can read and a package can ship. `docs/adapting.md` has the grammar.

use super::habit::MOST_TEXT_BYTES;
use super::{Ask, Habit, MOST_STEPS, Path, Step};
use crate::address::BLOCK_BYTES;
use std::fmt::Write;

const HEADING: &str = "annealfs habits 1";
const ARROW: &str = " -> ";
const LONGEST_NAME: usize = 255;
pub const LONGEST_PATH: usize = 4095;
const LONGEST_HABIT_NAME: usize = 100;
/// Twice what the largest volume has room for.
const MOST_PACKED_BYTES: usize = 8 << 20;
const MOST_HABITS: usize = 1024;

/// Why a file of habits was refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {what}")]
pub struct Error {
    pub line: usize,
    pub what: String,
}

/// Writes as `\xNN` what a terminal, an editor or this grammar would take for something else.
fn escape(text: &mut String, bytes: &[u8]) {
    let hex =
        |text: &mut String, bytes: &[u8]| bytes.iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"));
    let mut done = 0;
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars() {
            let own = &bytes[done..][..letter.len_utf8()];
            let is_inner_space = letter == ' ' && done > 0 && done + 1 < bytes.len();
            let is_plain = letter.is_ascii_graphic() || letter.is_alphanumeric() || is_inner_space;
            if is_plain && !"\\>".contains(letter) {
                text.push(letter)
            } else {
                hex(text, own)
            }
            done += own.len();
        }
        hex(text, chunk.invalid());
        done += chunk.invalid().len();
    }
}

fn unescape(text: &str) -> Result<Vec<u8>, String> {
    let mut parts = text.split('\\');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let digits = part.strip_prefix('x').and_then(|rest| rest.get(..2)).filter(|it| !it.starts_with('+'));
        let byte = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
        bytes.push(byte.ok_or("a backslash must begin an escape such as \\x5c; names are separated by /")?);
        bytes.extend_from_slice(&part.as_bytes()[3..]);
    }
    Ok(bytes)
}

/// Whether `path` stays inside the volume.
pub fn check_path(path: &[u8]) -> Result<(), &'static str> {
    let mut names = path.split(|&byte| byte == b'/');
    if names.next() != Some(b"") {
        return Err("a path starts with /, which is the root of the volume");
    }
    match names.find(|name| matches!(*name, b"" | b"." | b"..") || name.len() > LONGEST_NAME) {
        Some(name) if name.len() > LONGEST_NAME => Err("a name is longer than 255 bytes"),
        Some(_) => Err("a path may not hold `.`, `..` or an empty name"),
        None if path.len() > LONGEST_PATH => Err("the path is longer than 4095 bytes"),
        None if path.contains(&0) => Err("a path may not hold a zero byte"),
        None => Ok(()),
    }
}

fn parse_path(text: &str) -> Result<Path, String> {
    if text.is_empty() {
        return Err("the path is missing".into());
    }
    let path = unescape(text.strip_suffix('/').unwrap_or(text))?;
    Ok(check_path(&path).map(|()| path.into())?)
}

/// A name for a habit has no control characters and no spaces at its ends.
pub fn check_name(name: &str) -> Result<(), String> {
    let is_sound = (1..=LONGEST_HABIT_NAME).contains(&name.len())
        && name.trim() == name
        && !name.contains(char::is_control);
    if is_sound {
        Ok(())
    } else {
        Err(format!("a habit's name is 1 to {LONGEST_HABIT_NAME} bytes of printable text"))
    }
}

/// The name of a process, made fit to name a habit.
pub fn printable(name: &str) -> String {
    let name: String = name.chars().map(|letter| if letter.is_control() { '?' } else { letter }).collect();
    Some(name.trim()).filter(|name| check_name(name).is_ok()).unwrap_or("unknown").into()
}

pub(super) fn write_step(text: &mut String, step: &Step) {
    match &step.ask {
        Ask::Look => text.push_str("look "),
        Ask::Stat => text.push_str("stat "),
        Ask::List => text.push_str("list "),
        Ask::Link(_) => text.push_str("link "),
        Ask::Read { blocks, to_end } => {
            let [start, end] = [blocks.start, blocks.end].map(|block| block.saturating_mul(BLOCK_BYTES));
            _ = write!(text, "read {start}-{end}{} ", if *to_end { "+" } else { "" });
        }
    }
    escape(text, if step.path.is_empty() { b"/" } else { &step.path });
    if let Ask::Link(target) = &step.ask {
        text.push_str(ARROW);
        escape(text, target);
    }
    text.push('\n');
}

/// The first word, and the rest.
fn split(line: &str) -> (&str, &str) {
    line.split_once(char::is_whitespace).map_or((line, ""), |(word, rest)| (word, rest.trim_start()))
}

fn parse_range(text: &str) -> Option<Ask> {
    let (start, end) = text.strip_suffix('+').unwrap_or(text).split_once('-')?;
    let (start, end) = (start.parse::<u64>().ok()?, end.parse::<u64>().ok()?);
    let blocks = start / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES);
    (start <= end).then_some(Ask::Read { blocks, to_end: text.ends_with('+') })
}

pub(super) fn parse_step(line: &str) -> Result<Step, String> {
    let (ask, path) = match split(line) {
        ("look", path) => (Ask::Look, path),
        ("stat", path) => (Ask::Stat, path),
        ("list", path) => (Ask::List, path),
        ("link", rest) => {
            let (path, target) = rest.split_once(ARROW).ok_or("expected `link PATH -> TARGET`")?;
            (Ask::Link(unescape(target.trim())?.into()), path.trim())
        }
        ("read", rest) => {
            let (range, path) = split(rest);
            (
                parse_range(range)
                    .ok_or("expected `read START-END PATH`, with START and END in bytes and in order")?,
                path,
            )
        }
        (word, _) => {
            let word: String = word.escape_debug().take(40).collect();
            return Err(format!(
                "`{word}` is none of habit, program, starts, look, stat, list, link and read"
            ));
        }
    };
    Ok(Step { path: parse_path(path)?, ask })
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

//! A habit: what a program asks for when it starts, in order and by path.

use super::coverage::Coverage;
use super::line::{parse_step, write_step};
use super::step::Step;
use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use serde::{Deserialize, Serialize};
use std::io::{BufRead, BufReader, Read, Write};

/// Bounds the memory and the time that one habit takes.
pub const MOST_STEPS: usize = 1 << 16;
/// The most text that the steps of a habit make.
pub const MOST_TEXT_BYTES: usize = 8 << 20;
const LONGEST_NAME: usize = 100;

/// A name for a habit has no control characters and no spaces at its ends.
pub fn check_name(name: &str) -> Result<(), String> {
    let is_sound =
        (1..=LONGEST_NAME).contains(&name.len()) && name.trim() == name && !name.contains(char::is_control);
    if is_sound {
        Ok(())
    } else {
        Err(format!("a habit's name is 1 to {LONGEST_NAME} bytes of printable text"))
    }
}

/// The name of a process, made fit to name a habit.
pub fn printable(name: &str) -> String {
    let name: String = name.chars().map(|letter| if letter.is_control() { '?' } else { letter }).collect();
    Some(name.trim()).filter(|name| check_name(name).is_ok()).unwrap_or("unknown").into()
}

/// What a habit came to when it was last resolved. The times are modelled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Figures {
    pub files: u64,
    pub bytes: u64,
    /// The drive's time for one start with everything at home, and with all of it in the hot area.
    pub before_ms: f64,
    pub after_ms: f64,
    /// A hash of the blocks that those times are for.
    pub(super) digest: u64,
}

/// For how long two starts kept the filesystem reading, as measured.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Timing {
    /// Of the start that it was learned from, if no other habit helped that.
    pub first_ms: Option<f32>,
    /// Of the latest start after that.
    pub latest_ms: Option<f32>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Habit {
    pub name: String,
    /// The name of the application that has it.
    pub program: String,
    /// Whose it is. One that was imported or taught, or learned before habits had users, is everybody's.
    #[serde(skip)]
    pub user: Option<u32>,
    /// The number that its copies have in the hot table.
    pub chain: u32,
    pub starts: u64,
    /// In seconds since 1970.
    pub last_start_s: f64,
    /// A person asked for it, so it goes before any other and is never dropped unasked.
    pub is_pinned: bool,
    /// It goes through a tree as a backup does, again and again. That is kept off an SSD.
    #[serde(skip)]
    pub is_scan: bool,
    pub figures: Option<Figures>,
    #[serde(skip)]
    pub timing: Timing,
    /// The sum of its steps' sizes, now and when one start was last seen whole.
    pub(super) size: u64,
    pub(super) seen_size: u64,
    /// The steps as text, deflated.
    pub packed: Vec<u8>,
}

impl Habit {
    /// The habit of one start of `program`.
    pub fn shown(name: String, program: &str, mut steps: Vec<Step>) -> Self {
        Coverage::drop_repeats(&mut steps);
        let mut habit = Self { name, program: printable(program), starts: 1, ..Self::default() };
        habit.set_steps(&steps);
        habit
    }

    /// The steps in `packed`, up to the first that cannot be read.
    pub fn unpack(packed: impl Read) -> impl Iterator<Item = Step> {
        let lines = BufReader::new(DeflateDecoder::new(packed).take(MOST_TEXT_BYTES as u64)).lines();
        lines.map_while(|line| parse_step(&line.ok()?).ok()).take(MOST_STEPS)
    }

    pub fn steps(&self) -> Vec<Step> {
        Self::unpack(&self.packed[..]).collect()
    }

    /// Keeps as many of `steps` as a habit may have.
    pub fn set_steps(&mut self, steps: &[Step]) {
        let mut lines = String::new();
        self.size = 0;
        for step in steps.iter().take(MOST_STEPS) {
            let before = lines.len();
            write_step(&mut lines, step);
            if lines.len() > MOST_TEXT_BYTES {
                lines.truncate(before);
                break;
            }
            self.size += step.size();
        }
        let mut packer = DeflateEncoder::new(Vec::new(), Compression::new(2));
        // Writing to memory cannot fail.
        self.packed = packer.write_all(lines.as_bytes()).and_then(|()| packer.finish()).unwrap_or_default();
    }

    /// Replaces the steps by others that do the same, which is no growth.
    pub fn rephrase(&mut self, steps: &[Step]) {
        let grown = self.size.saturating_sub(self.seen_size);
        self.set_steps(steps);
        self.seen_size = self.size.saturating_sub(grown);
    }

    /// A start that is walked ahead shows what the habit lacks, and never what it has too much of.
    /// So once it has grown by half, one start is left alone, and that one replaces it.
    pub fn wants_checking(&self) -> bool {
        self.size > self.seen_size.saturating_add(self.seen_size / 2)
    }
}

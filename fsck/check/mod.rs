//! Checking and repairing a filesystem on any device.
//!
//! An examination only reads, and works out every repair in memory, so `-n` reports exactly what
//! `-y` would do. A repair then writes to damaged copies and to free blocks only, and takes effect
//! when the anchor is replaced; one that is cut can be run again.

mod allocation;
mod block_set;
mod census;
mod copies;
mod count;
mod data;
mod examine;
mod findings;
mod mirror;
mod names;
mod object;
mod reader;
mod rebuild;
mod records;
mod repair;
mod salvage;
mod sound;
mod tree;

pub use findings::{Problem, Risk};
pub use mirror::run;

use annealfs::fs::{Error, Result};
use annealfs::volume::{self, Disks};
use examine::{Data, examine};

/// How much may be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    ReadOnly,
    /// Only repairs that lose nothing and rename nothing.
    Preen,
    /// Every repair, once [`Observer::confirm`] has agreed.
    Repair,
}

/// Whoever watches a run. `()` is silent and agrees to everything.
pub trait Observer {
    fn progress(&self, _stage: Stage, _done: u64, _total: u64) {}

    fn problem(&self, _problem: &Problem) {}

    /// Something that is no damage, such as a journal to replay.
    fn note(&self, _text: &str) {}

    /// Whether to repair the problems reported so far, of which `worst` is the greatest risk.
    fn confirm(&self, _worst: Risk) -> bool {
        true
    }

    /// `true` ends the run with [`volume::Error::Stopped`], at a point from which it can be run again.
    fn is_cancelled(&self) -> bool {
        false
    }
}

impl Observer for () {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Tree = 1,
    Search,
    Data,
    Exchanges,
}

/// What a run found and left.
#[derive(Debug, Default)]
pub struct Outcome {
    pub problems: Vec<Problem>,
    /// Whether every problem was repaired, and a second examination found none.
    pub is_repaired: bool,
    /// How many files were left as damaged as the volume knew them to be.
    pub damaged_files: u64,
    pub inodes: u64,
    pub used_blocks: u64,
    pub blocks: u64,
}

impl Outcome {
    /// As fsck(8) defines it.
    pub fn exit_code(&self) -> u8 {
        match (self.problems.is_empty(), self.is_repaired) {
            (true, _) => (self.damaged_files > 0).into(),
            (false, true) => 1,
            (false, false) => 4,
        }
    }
}

/// Does what [`run`] does, for the filesystem as one disk has it.
fn run_on_one(disks: Disks, mode: Mode, verify_data: bool, observer: &dyn Observer) -> Result<Outcome> {
    let known = if mode == Mode::Preen && !verify_data { Data::Borne } else { Data::Known };
    let mut examination = match examine(&disks, if verify_data { Data::All } else { known }, observer) {
        Err(Error::Volume(volume::Error::Damaged(what))) => {
            let problem = Problem { risk: Risk::Lossy, text: format!("{what}; this cannot be repaired") };
            observer.problem(&problem);
            return Ok(Outcome { problems: vec![problem], ..Outcome::default() });
        }
        other => other?,
    };
    let mut outcome = std::mem::take(&mut examination.outcome);
    let worst = outcome.problems.iter().map(|problem| problem.risk).max();
    let bad_copies = if verify_data && worst.is_none() { copies::check(&disks, false, observer)? } else { 0 };
    if bad_copies > 0 {
        observer
            .note(&format!("{bad_copies} blocks have a bad copy in the hot area, which can cost only speed"));
    }
    match (mode, worst) {
        (Mode::ReadOnly, _) => return Ok(outcome),
        (Mode::Repair, Some(worst)) if !observer.confirm(worst) => return Ok(outcome),
        (Mode::Preen, Some(Risk::Lossy)) => {
            return repair::restore_copies(&disks, &mut examination).map(|_| outcome);
        }
        _ => repair::apply(&disks, examination, false)?,
    }
    if worst.is_some() {
        let silent = repair::Silent(observer);
        let again = examine(&disks, known, &silent)?;
        let mut left = again.outcome.problems.clone();
        if !left.is_empty() && left.iter().all(|problem| problem.risk == Risk::Safe) {
            // Writing did not cure a sector, so what lay in it moves.
            repair::apply(&disks, again, true)?;
            left = examine(&disks, known, &silent)?.outcome.problems;
        }
        left.iter().for_each(|problem| observer.note(&format!("still wrong after the repair: {problem}")));
        if !left.is_empty() {
            return Ok(outcome);
        }
        outcome.is_repaired = true;
    }
    if bad_copies > 0 {
        copies::check(&disks, true, observer)?;
    }
    repair::finish_exchanges(disks, mode == Mode::Repair, observer)?;
    Ok(outcome)
}

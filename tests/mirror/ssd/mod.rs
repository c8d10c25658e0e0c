//! An SSD in the place of the second disk.

mod commands;
mod cuts;
mod keeping;

use crate::rig::{Mover, Run, Tape};
use annealfs::fs::Filesystem;
use annealfs::learn::{Ask, Habit, Step};
use annealfs::volume::{Disks, Rank, SsdStatus};
use std::cell::RefCell;
use std::sync::Arc;

fn aided(tape: &Arc<Tape>) -> Disks {
    Disks { ssd: Some(tape.disk(1)), ..tape.alone(0) }
}

fn status(filesystem: &Filesystem) -> SsdStatus {
    filesystem.volume().ssd_status().unwrap()
}

/// Copies these files, and returns whether all found room.
fn copy(filesystem: &Filesystem, names: &[&str], rank: Rank) -> bool {
    let read = |name| Step {
        path: format!("/{name}").as_bytes().into(),
        ask: Ask::Read { blocks: 0..1, to_end: true },
    };
    let habit = Habit::shown(String::new(), "", names.iter().map(read).collect());
    filesystem.copy_habit_to_ssd(&habit, rank, &Mover(filesystem, RefCell::new(|| true))).unwrap()
}

fn fill(filesystem: &Filesystem) {
    filesystem.copy_tree_to_ssd(&Mover(filesystem, RefCell::new(|| true))).unwrap();
    copy(filesystem, &["old", "log", "new"], Rank::Habit);
}

/// A volume with some files, all of which are on its SSD.
fn filled() -> Run {
    let run = Run::lone();
    run.filesystem.volume().attach_ssd(run.tape.disk(1)).unwrap();
    fill(&run.filesystem);
    run.again(aided)
}

//! The monthly scrub, and making up for one that a volume has missed.

use super::{command, key, take, watched};
use anyhow::{Error, Result, anyhow};
use rustix::process::{Signal, set_parent_process_death_signal};
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Which {
    /// Every mount
    All,
    /// Those that have not finished one since `all` was last given: they were away, or it was cut short
    Missed,
}

/// `stamps` holds the number of the latest turn, and for each volume that of the last turn it finished.
/// Returns why some scrubs did not finish.
pub fn run(which: Which, stamps: &Path) -> Result<Vec<Error>> {
    let _alone = take(stamps)?;
    let stamp = |name: &str| fs::read_to_string(stamps.join(name)).ok().and_then(|it| it.parse::<u64>().ok());
    if which == Which::All {
        fs::write(stamps.join("turn"), stamp("turn").unwrap_or(0).wrapping_add(1).to_string())?;
    }
    let (Some(turn), mut failures) = (stamp("turn"), Vec::new()) else { return Ok(Vec::new()) };
    // One at a time, since volumes may share a disk.
    for mount in watched()?.iter().filter(|mount| which == Which::All || stamp(&key(mount)) != Some(turn)) {
        let mut scrub = command(&["scrub"], mount);
        // SAFETY: between fork and exec it makes one system call.
        unsafe { scrub.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?)) };
        match scrub.status()?.code() {
            // Damage is for `health` to tell.
            Some(0 | 1 | 4) => fs::write(stamps.join(key(mount)), turn.to_string())?,
            _ => failures.push(anyhow!("the scrub of {:?} did not finish", mount.directory)),
        }
    }
    Ok(failures)
}

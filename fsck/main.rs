//! The `fsck-annealfs` program.

mod check;
mod console;
mod spares;

use annealfs::cli::fsck::Options;
use annealfs::console::drives::{Drive, Drives};
use annealfs::{fs, volume};
use anyhow::{Context, Result};
use check::{Mode, Observer, Outcome, Risk};
use console::Console;
use std::io::IsTerminal;
use std::process::ExitCode;

const COULD_NOT_RUN: u8 = 8;
const USAGE: u8 = 16;
const CANCELLED: u8 = 32;

fn summary(outcome: &Outcome, mode: Mode) -> String {
    let Outcome { inodes, used_blocks, blocks, .. } = outcome;
    let problems = match outcome.problems.len() {
        0 if outcome.damaged_files > 0 => {
            return format!(
                "damaged files: {}; the rest is sound. `annealfs health` says what to do",
                outcome.damaged_files
            );
        }
        0 => return format!("clean, {inodes} inodes, {used_blocks} of {blocks} blocks used"),
        1 => "1 problem".into(),
        count => format!("{count} problems"),
    };
    match mode {
        _ if outcome.is_repaired => format!("{problems} found and repaired"),
        Mode::Repair => format!("{problems} found, and damage is left"),
        _ if *blocks == 0 => format!("{problems} found"),
        _ => format!("{problems} found, and damage is left; run fsck-annealfs -fy to repair it"),
    }
}

fn run(options: &Options, mode: Mode) -> Result<u8> {
    let name = options.image.display().to_string();
    let console = Console::new(options).context("cannot catch signals")?;
    let named = Drive::open(&options.image, mode != Mode::ReadOnly)?;
    let partner = match &options.mirror {
        None if !options.degraded => named.find_partner()?,
        given => given.clone(),
    };
    // A disk that is written alone goes apart from its partner, which may be the later of the two.
    let is_spared =
        partner.is_none() && !options.degraded && named.membership().is_some_and(|own| !own.is_ahead());
    let (asked, mode) = (mode, if is_spared { Mode::ReadOnly } else { mode });
    let drives = Drives::with(named, partner.as_deref(), mode != Mode::ReadOnly)?;
    console.defer_signals();
    let outcome = match check::run(drives.disks(), mode, options.force, &console) {
        Err(fs::Error::Volume(volume::Error::Stopped)) => {
            console.say(&format!("{name}: cancelled; the check can be run again"));
            return Ok(CANCELLED);
        }
        other => other.with_context(|| name.clone())?,
    };
    if outcome.problems.is_empty() || outcome.is_repaired {
        let is_thorough = mode != Mode::Preen || options.force;
        let wipe = |drive: &Drive| {
            let disks = volume::Disks { focus: drive.membership().map(|own| own.seat()), ..drives.disks() };
            spares::wipe(&drive.path, disks, mode, is_thorough, &console)
        };
        if let Err(error) = drives.all().try_for_each(wipe) {
            console.note(&format!("an earlier filesystem's spare superblocks may be left: {error:#}"));
        }
    }
    console.say(&format!("{name}: {}", summary(&outcome, mode)));
    if asked != mode && !outcome.problems.is_empty() {
        console
            .note("nothing was written; connect the other disk, or give --degraded to repair this one alone");
        // What a boot would have mended in passing must not stop it.
        if asked == Mode::Preen && outcome.problems.iter().all(|problem| problem.risk == Risk::Safe) {
            return Ok(0);
        }
    }
    Ok(outcome.exit_code())
}

/// The exit code is the result, so it does not change when a message cannot be delivered.
fn fail(message: &str, code: u8) -> ExitCode {
    annealfs::console::text::complain("fsck-annealfs", message);
    code.into()
}

fn main() -> ExitCode {
    let options = match Options::from_arguments(std::env::args_os()) {
        Ok(options) => options,
        Err(error) => {
            let _ = error.print();
            return if error.use_stderr() { USAGE.into() } else { ExitCode::SUCCESS };
        }
    };
    let mode = match options {
        Options { no: true, .. } => Mode::ReadOnly,
        Options { preen: true, .. } => Mode::Preen,
        Options { yes: false, .. } if !std::io::stdin().is_terminal() => {
            return fail("there is no terminal to ask on; give -n, -p or -y", COULD_NOT_RUN);
        }
        _ => Mode::Repair,
    };
    run(&options, mode).map_or_else(|error| fail(&format!("{error:#}"), COULD_NOT_RUN), ExitCode::from)
}

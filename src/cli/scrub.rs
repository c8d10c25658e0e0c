//! `annealfs scrub`.

use super::health::Health;
use crate::adapt::{Reply, Request, Stage};
use crate::console::interruption::Interruption;
use crate::console::progress;
use crate::console::text::{complain, plain};
use crate::console::units::format_size;
use crate::daemon::control::Target;
use crate::scrub::{Finding, Outcome};
use crate::{fs, volume};
use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use serde::Serialize;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

const MENDED: u8 = 1;
const DAMAGE_LEFT: u8 = 4;
const COULD_NOT_RUN: u8 = 8;
const CANCELLED: u8 = 32;

/// Read and check everything, mend what has a second copy, and name the rest
///
/// A mount stays in use meanwhile, and its programs come first. What cannot be mended is left as it
/// is: replace those files from a backup, or let fsck-annealfs give up their damaged parts. A scrub that was
/// stopped goes on from there.
#[derive(Debug, clap::Args)]
#[command(after_help = "Exit codes: 0 clean, 1 damage mended, 4 damage left, 8 could not run, 32 cancelled.")]
pub struct Options {
    /// A mount point or an image
    pub target: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Begin at the start, also if the last scrub was stopped
    #[arg(long)]
    pub restart: bool,
}

/// The names of the fields are the keys of the JSON.
#[derive(Serialize)]
struct Summary {
    #[serde(flatten)]
    outcome: Outcome,
    /// How much of `checked_bytes` an earlier run had checked.
    resumed_bytes: u64,
    findings: Vec<Finding>,
}

pub fn run(options: &Options) -> ExitCode {
    let interruption = Interruption::watch().ok();
    let goes_on = || interruption.as_ref().is_none_or(|interruption| interruption.check().is_ok());
    let (code, complaint) = match scrub(options, &goes_on) {
        Ok(Outcome { unmended: 1.., .. }) => (
            DAMAGE_LEFT,
            "damage is left; replace the files named from a backup, and run fsck-annealfs -f for the rest"
                .into(),
        ),
        Ok(Outcome { mended, .. }) => return ExitCode::from(if mended > 0 { MENDED } else { 0 }),
        Err(_) if !goes_on() => (CANCELLED, "the scrub was cancelled; the next goes on from here".into()),
        Err(error) => (if is_damage(&error) { DAMAGE_LEFT } else { COULD_NOT_RUN }, format!("{error:#}")),
    };
    complain("annealfs", complaint);
    ExitCode::from(code)
}

fn is_damage(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(fs::Error::Volume(volume::Error::Damaged(_))))
}

fn scrub(options: &Options, goes_on: &(dyn Fn() -> bool + Sync)) -> Result<Outcome> {
    let path = &options.target;
    // An image that cannot be written, or that is too damaged for it, can still be checked.
    let (target, refusal) = match Target::find(path, true) {
        Ok(target) => (target, None),
        Err(refusal) => match Target::find(path, false) {
            Ok(target) => (target, Some(refusal)),
            Err(_) => return Err(refusal),
        },
    };
    refusal
        .iter()
        .for_each(|refusal| complain("annealfs", format!("{refusal:#}; checking it without mending")));
    if let Target::Mounted(_) = target {
        // The daemon stops when this process has gone, and may be silent while it waits for a round to end.
        Interruption::exit_at_once(CANCELLED)?;
    }
    let health = (!options.restart).then(|| Health::ask(&target, path, false).ok()).flatten();
    let resumed_bytes = health.and_then(|health| health.report.scrubbed_bytes).unwrap_or(0);
    if resumed_bytes > 0 {
        eprintln!("annealfs: going on where the last scrub stopped, after {}", format_size(resumed_bytes));
    }
    let (bar, findings) = (progress::bar("scrubbing", 1), Mutex::new(Vec::new()));
    let hear = |reply| {
        match reply {
            Reply::Working(Stage::Scrubbing { done, total } | Stage::Copying { done, total }) => {
                bar.update(|bar| {
                    bar.set_len(total);
                    bar.set_pos(done);
                })
            }
            Reply::Found(finding) if options.json => findings.lock().push(finding),
            // A reader that has gone must not stop the mending.
            Reply::Found(finding) => drop(bar.suspend(|| writeln!(io::stdout(), "{finding}"))),
            _ => {}
        }
        goes_on()
    };
    let request = if options.restart { Request::ScrubFromTheStart } else { Request::Scrub };
    let reply = target.ask(request, <_>::default(), &hear);
    bar.finish_and_clear();
    let closed = target.close();
    let name = || path.display().to_string();
    let Reply::Scrubbed(mut outcome) = reply.with_context(name)? else {
        bail!("the daemon gave an answer to another question")
    };
    // After a sector has refused a write, the damage says more than that the image cannot be closed.
    if outcome.unmended == 0 {
        closed.with_context(name)?;
    }
    outcome.unmended += u64::from(refusal.as_ref().is_some_and(is_damage));
    let said = match options.json {
        true => serde_json::to_string_pretty(&Summary {
            outcome,
            resumed_bytes,
            findings: findings.into_inner(),
        })?,
        false => format!("{}: {outcome}.", plain(path.display())),
    };
    let _ = writeln!(io::stdout(), "{said}");
    Ok(outcome)
}

//! `annealfs scrub`.

use crate::adapt::{Reply, Request, Stage};
use crate::console::interruption::Interruption;
use crate::console::progress;
use crate::daemon::control::Target;
use crate::scrub::Outcome;
use crate::{fs, volume};
use anyhow::{Context, Result, bail};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const MENDED: u8 = 1;
const DAMAGE_LEFT: u8 = 4;
const COULD_NOT_RUN: u8 = 8;
const CANCELLED: u8 = 32;

/// Read and check everything, mend what has a second copy, and name the rest
///
/// A mount stays in use meanwhile, and its programs come first. What cannot be mended is left as it
/// is: replace those files from a backup, or let fsck-annealfs give up their damaged parts.
#[derive(Debug, clap::Args)]
#[command(after_help = "Exit codes: 0 clean, 1 damage mended, 4 damage left, 8 could not run, 32 cancelled.")]
pub struct Options {
    /// A mount point or an image
    pub target: PathBuf,
}

pub fn run(options: &Options) -> ExitCode {
    let interruption = Interruption::watch().ok();
    let goes_on = || interruption.as_ref().is_none_or(|interruption| interruption.check().is_ok());
    let (code, complaint) = match scrub(&options.target, &goes_on) {
        Ok(Outcome { unmended: 1.., .. }) => (
            DAMAGE_LEFT,
            "damage is left; replace the files named from a backup, and run fsck-annealfs -f for the rest"
                .into(),
        ),
        Ok(Outcome { mended, .. }) => return ExitCode::from(if mended > 0 { MENDED } else { 0 }),
        Err(_) if !goes_on() => (CANCELLED, "the scrub was cancelled".into()),
        Err(error) => (if is_damage(&error) { DAMAGE_LEFT } else { COULD_NOT_RUN }, format!("{error:#}")),
    };
    eprintln!("annealfs: {complaint}");
    ExitCode::from(code)
}

fn is_damage(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(fs::Error::Volume(volume::Error::Damaged(_))))
}

fn scrub(path: &Path, goes_on: &(dyn Fn() -> bool + Sync)) -> Result<Outcome> {
    // An image that cannot be written, or that is too damaged for it, can still be checked.
    let (target, refusal) = match Target::find(path, true) {
        Ok(target) => (target, None),
        Err(refusal) => match Target::find(path, false) {
            Ok(target) => (target, Some(refusal)),
            Err(_) => return Err(refusal),
        },
    };
    refusal.iter().for_each(|refusal| eprintln!("annealfs: {refusal:#}; checking it without mending"));
    if let Target::Mounted(_) = target {
        // The daemon stops when this process has gone, and may be silent while it waits for a round to end.
        Interruption::exit_at_once(CANCELLED)?;
    }
    let bar = progress::bar("scrubbing", 1);
    let hear = |reply| {
        match reply {
            Reply::Working(Stage::Scrubbing { done, total }) => bar.update(|bar| {
                bar.set_len(total);
                bar.set_pos(done);
            }),
            // A reader that has gone must not stop the mending.
            Reply::Found(finding) => drop(bar.suspend(|| writeln!(io::stdout(), "{finding}"))),
            _ => {}
        }
        goes_on()
    };
    let reply = target.ask(Request::Scrub, <_>::default(), &hear);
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
    let _ = writeln!(io::stdout(), "{}: {outcome}.", path.display());
    Ok(outcome)
}

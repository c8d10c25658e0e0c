//! `annealfs optimize`.

use super::round::{Tense, tiers};
use crate::adapt::{Reply, Report, Request, Stage, Task, Tier};
use crate::console::interruption::Interruption;
use crate::console::units::format_ms;
use crate::console::{drive, progress};
use crate::daemon::control::Target;
use crate::drive::Profile;
use anyhow::{Context, Result, bail, ensure};
use std::io::{self, Write};
use std::path::PathBuf;

/// Rearrange the disk now, as a mount does every ten minutes
///
/// One such round puts edited files back in order, copies what programs read as they start to the hot
/// area, and exchanges cylinders to bring busy places together. It can be interrupted at any time.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A mount point or an image
    pub target: PathBuf,
    /// Show the plan and its cost, and move nothing
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// Apply the plan whatever gain is predicted
    #[arg(long)]
    pub force: bool,
    /// Do one kind of work, and leave the rest as it is
    #[arg(long, value_name = "TIER")]
    pub only: Option<Tier>,
    /// The drive to plan an unmounted image for: a name or a profile file [default: a 7200 rpm disk]
    #[arg(long, value_name = "NAME|FILE")]
    pub drive: Option<String>,
}

pub fn run(options: &Options) -> Result<()> {
    let report = optimize(options)?;
    let mut out = io::stdout().lock();
    for (tier, outcome) in tiers(&report, if options.dry_run { Tense::Planned } else { Tense::Done }) {
        writeln!(out, "{:11}{outcome}.", format!("{tier}:"))?;
    }
    if options.dry_run && report.moves() {
        writeln!(out, "That would keep the disk busy for up to {} (modelled).", format_ms(report.moving_ms))?;
    }
    Ok(())
}

/// Does the round, under a progress bar.
pub(super) fn optimize(options: &Options) -> Result<Report> {
    let profile = options.drive.as_deref().map(drive::load).transpose()?;
    let target = Target::find(&options.target, !options.dry_run)?;
    ensure!(
        profile.is_none() || matches!(target, Target::Image(_)),
        "a mount plans for its own drive; give that as `-o drive=…` when mounting"
    );
    let task = Task { dry_run: options.dry_run, force: options.force, only: options.only };
    let reply = ask_with_bar(&target, Request::Optimize(task), profile.unwrap_or_default());
    match reply.with_context(|| options.target.display().to_string())? {
        Reply::Optimized(report) => Ok(report),
        _ => bail!("the daemon gave an answer to another question"),
    }
}

/// Shows the progress of `request`, and closes an image afterwards.
pub(super) fn ask_with_bar(target: &Target, request: Request, profile: Profile) -> Result<Reply> {
    // A daemon stops when this process dies. Work on an image has to be told.
    let interruption = matches!(target, Target::Image(_)).then(Interruption::watch).transpose()?;
    let bar = progress::bar("planning", 1);
    let hear = |reply| {
        let (what, done, total) = match reply {
            Reply::Working(Stage::Exchanging { done, total }) => ("exchanging cylinders", done, total),
            Reply::Working(Stage::MovingBlocks { done, total }) => ("copying to the hot area", done, total),
            Reply::Working(Stage::Tidying { done, total }) => ("putting files in order", done, total),
            Reply::Working(Stage::FillingSsd) => ("copying to the SSD", 0, 1),
            _ => ("planning", 0, 1),
        };
        if bar.message() != what {
            bar.reset();
            bar.set_message(what);
        }
        bar.set_length(total);
        bar.set_position(done);
        interruption.as_ref().is_none_or(|interruption| interruption.check().is_ok())
    };
    let reply = target.ask(request, profile, &hear);
    let closed = target.close();
    reply.and_then(|reply| closed.map(|()| reply))
}

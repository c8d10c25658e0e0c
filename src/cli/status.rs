//! `annealfs status`.

use super::health::Health;
use super::optimize::{moves, write_verdicts};
use crate::adapt::{DiskStatus, Reply, Request, Schedule, Stage, Status};
use crate::address::BLOCK_BYTES;
use crate::console::units::{format_seconds, format_size};
use crate::daemon::control::Target;
use crate::volume::Standing;
use anyhow::{Result, bail};
use serde::Serialize;
use std::io::{self, Write};
use std::path::PathBuf;

/// Say whether all is well, what has been learned and moved, what that saves, and when the next round is due
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A mount point or an image
    pub target: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Serialize)]
struct Summary {
    /// A daemon of an earlier release does not tell it.
    health: Option<Health>,
    mounted: bool,
    /// Unknown to a user who may not look into the mount.
    size_bytes: Option<u64>,
    available_bytes: Option<u64>,
    #[serde(flatten)]
    status: Status,
}

pub fn run(options: &Options) -> Result<()> {
    let target = Target::find(&options.target, false)?;
    let Reply::Status(status) = target.ask(Request::Status, <_>::default(), &|_| true)? else {
        bail!("the daemon gave an answer to another question")
    };
    let (size_bytes, available_bytes) = target.space().unzip();
    let summary = Summary {
        health: Health::ask(&target, &options.target, false).ok(),
        mounted: matches!(target, Target::Mounted(_)),
        size_bytes,
        available_bytes,
        status: *status,
    };
    let mut out = io::stdout().lock();
    match options.json {
        true => writeln!(out, "{}", serde_json::to_string_pretty(&summary)?)?,
        false => summary.write(&mut out)?,
    }
    Ok(())
}

impl Summary {
    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let status = &self.status;
        if let Some(health) = &self.health {
            let more = if health.is_healthy() { "" } else { ". `annealfs health` says what to do" };
            writeln!(out, "Health:      {}{more}", health.summary())?;
        }
        match (status.working, self.health.as_ref().and_then(|health| health.report.scrubbed_bytes)) {
            (Some(Stage::Scrubbing { done, total }), _) => {
                let [checked, all] = [done, total].map(|blocks| format_size(blocks * BLOCK_BYTES));
                writeln!(
                    out,
                    "Scrub:       running; {checked} of {all} checked ({}%)",
                    done * 100 / total.max(1)
                )?;
            }
            (_, Some(bytes)) => {
                writeln!(
                    out,
                    "Scrub:       stopped after {}; `annealfs scrub` goes on from there",
                    format_size(bytes)
                )?;
            }
            _ => {}
        }
        if let Some((size, available)) = self.size_bytes.zip(self.available_bytes) {
            writeln!(out, "Space:       {} available of {}", format_size(available), format_size(size))?;
        }
        let [hot, capacity] =
            [status.hot_blocks, status.hot_capacity_blocks].map(|it| format_size(it * BLOCK_BYTES));
        writeln!(out, "Hot area:    {hot} used of {capacity}; habits in it: {}", status.sequences)?;
        let (moved, all, size) =
            (status.displaced_cylinders, status.cylinders, format_size(status.cylinder_bytes));
        writeln!(out, "Cylinders:   {moved} of {all} have been moved ({size} each)")?;
        status
            .disks
            .iter()
            .filter(|_| status.disks.len() > 1)
            .try_for_each(|disk| writeln!(out, "Disk:        {}: {}", disk.path, describe(disk)))?;
        writeln!(out, "Order:       {}", status.age)?;
        writeln!(out, "In all:      {} rounds, {} exchanges", status.rounds, status.exchanges)?;
        let ago = |time_s: f64| format_seconds((status.now_s - time_s).max(0.0));
        if let Some(report) = &status.last_move {
            writeln!(out, "Last moves:  {} ago: {}", ago(report.time_s), moves(report))?;
            write_verdicts(out, report)?;
        }
        if let Some(report) = status.last_round.filter(|report| !report.moves()) {
            let (ago, accesses) = (ago(report.time_s), report.accesses);
            writeln!(out, "Last round:  {ago} ago, from {accesses} logged accesses; it moved nothing")?;
            write_verdicts(out, &report)?;
        }
        if let Some(scrub) = status.last_scrub {
            writeln!(out, "Last scrub:  {} ago: {scrub}", ago(scrub.time_s))?;
        }
        if status.dropped_accesses > 0 {
            writeln!(out, "Log:         {} accesses came too fast to be logged", status.dropped_accesses)?;
        }
        writeln!(out, "Next round:  {}", self.next_round())
    }

    fn next_round(&self) -> String {
        let status = &self.status;
        let when = match (status.working, status.next_round) {
            (Some(Stage::Planning), _) => return "now; it is planning".into(),
            (Some(Stage::Exchanging { done, total }), _) => {
                return format!("now; {done} of {total} exchanges are done");
            }
            (Some(Stage::Tidying { .. }), _) => return "now; it is putting files in order".into(),
            (Some(Stage::Scrubbing { .. }), _) => "after the scrub that is running".into(),
            (Some(Stage::Copying { done, total }), _) => {
                format!(
                    "after the mirror is whole; {} of {} are copied",
                    format_size(done * BLOCK_BYTES),
                    format_size(total * BLOCK_BYTES)
                )
            }
            (Some(Stage::MovingBlocks { .. }), _) => return "now; it is laying habits down".into(),
            (None, Schedule::Never) if self.mounted => {
                "none: this mount is read-only, has adapt=off, or is on a device that does not rotate".into()
            }
            (None, Schedule::Never) => "once it is mounted, or with `annealfs optimize`".into(),
            (None, Schedule::AfterUse) => "after the disk is next used".into(),
            (None, Schedule::IdleAfter(due_s)) if due_s > status.now_s => {
                format!("in {}", format_seconds(due_s - status.now_s))
            }
            (None, Schedule::IdleAfter(_)) => String::from("within seconds"),
        };
        if status.interrupted { format!("{when}; an interrupted plan is finished first") } else { when }
    }
}

/// How one disk of a mirror is.
pub(super) fn describe(disk: &DiskStatus) -> String {
    let [hot, read] = [disk.hot_blocks * BLOCK_BYTES, disk.read_bytes].map(format_size);
    match disk.state {
        Standing::Whole => format!(
            "{} cylinders moved, {hot} in its hot area, {read} read from it",
            disk.displaced_cylinders
        ),
        Standing::CatchingUp => "catching up".into(),
        Standing::Stale => "out of date".into(),
        Standing::Failed => "failed".into(),
        Standing::Missing => "missing".into(),
    }
}

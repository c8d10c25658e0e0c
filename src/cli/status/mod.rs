//! `annealfs status`.

mod answers;
mod details;

pub use details::out_of_order;
pub(super) use details::{describe_disk, describe_order};

use super::health::Health;
use crate::adapt::{Reply, Request, Status};
use crate::console::text::plain;
use crate::console::units::format_seconds;
use crate::daemon::control::Target;
use crate::drive::Profile;
use anyhow::{Context, Result, bail};
use serde::Serialize;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// Say whether the data is safe, how full it is, what was saved, and what comes next
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A mount point, a folder in a mount, or an image
    pub target: PathBuf,
    /// Also tell what has been moved, and why
    #[arg(short, long)]
    pub verbose: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

/// The names of the fields are the keys of the JSON.
#[derive(Serialize)]
pub(super) struct Summary {
    /// A daemon of an earlier release does not tell it.
    health: Option<Health>,
    mounted: bool,
    /// Unknown to a user who may not look into the mount.
    size_bytes: Option<u64>,
    available_bytes: Option<u64>,
    #[serde(flatten)]
    pub status: Status,
}

/// A heading, and the lines that stand beside it. One without lines is not shown.
pub(super) type Topic = (&'static str, Vec<String>);

pub fn run(options: &Options) -> Result<()> {
    let target = Target::find(&options.target, false)?;
    let summary = Summary::ask(&target, &options.target, Profile::default())
        .with_context(|| options.target.display().to_string())?;
    let mut out = io::stdout().lock();
    if options.json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&summary)?)?);
    }
    write(&mut out, summary.answers())?;
    if options.verbose {
        writeln!(out)?;
        write(&mut out, summary.details())?;
    }
    Ok(())
}

fn write(out: &mut impl Write, topics: Vec<Topic>) -> io::Result<()> {
    for (heading, lines) in topics {
        let mut heading = format!("{heading}:");
        lines
            .iter()
            .try_for_each(|line| writeln!(out, "{:13}{}", std::mem::take(&mut heading), plain(line)))?;
    }
    Ok(())
}

impl Summary {
    /// `path` is what the person called the target. An image is priced for `profile`.
    pub fn ask(target: &Target, path: &Path, profile: Profile) -> Result<Self> {
        let Reply::Status(status) = target.ask(Request::Status, profile, &|_| true)? else {
            bail!("the daemon gave an answer to another question")
        };
        let (size_bytes, available_bytes) = target.space().unzip();
        let (health, mounted) = (Health::ask(target, path, false).ok(), matches!(target, Target::Mounted(_)));
        Ok(Self { health, mounted, size_bytes, available_bytes, status: *status })
    }

    pub fn ago(&self, time_s: f64) -> String {
        format!("{} ago", format_seconds((self.status.now_s - time_s).max(0.0)))
    }
}

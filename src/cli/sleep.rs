//! `annealfs sleep`, which systemd-sleep(8) runs.

use crate::daemon::sleep;
use anyhow::{Context, Result};

/// Freeze programs before the machine sleeps, while their daemons can still answer, or thaw them
#[derive(Debug, clap::Args)]
pub struct Options {
    moment: Moment,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Moment {
    Pre,
    Post,
}

pub fn run(options: &Options) -> Result<()> {
    match options.moment {
        Moment::Pre => sleep::freeze_programs().context("cannot freeze programs"),
        Moment::Post => sleep::thaw_programs().context("cannot thaw programs"),
    }
}

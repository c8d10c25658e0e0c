//! `annealfs trace`.

use crate::daemon::input::accesses;
use crate::trace::write_csv;
use anyhow::Result;
use std::path::PathBuf;

/// Print the logged accesses as CSV
///
/// Times are in seconds from the first access. Offsets are logical: as if nothing had been moved.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A mount point or an image
    pub target: PathBuf,
}

pub fn run(options: &Options) -> Result<()> {
    Ok(write_csv(std::io::stdout().lock(), &accesses(&options.target)?)?)
}

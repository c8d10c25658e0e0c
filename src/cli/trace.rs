//! `annealfs trace`.

use super::control::Target;
use crate::adapt::{Reply, Request};
use crate::trace::{Access, write_csv};
use anyhow::{Context, Result};
use parking_lot::Mutex;
use std::path::{Path, PathBuf};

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

/// The access log of a mount point or an image, with times counted from its first access.
pub(super) fn accesses(path: &Path) -> Result<Vec<Access>> {
    let accesses = Mutex::new(Vec::new());
    let collect = |reply| {
        if let Reply::Accesses(more) = reply {
            accesses.lock().extend(more);
        }
        true
    };
    let target = Target::find(path, false)?;
    target.ask(Request::Trace, <_>::default(), &collect).with_context(|| path.display().to_string())?;
    let mut accesses = accesses.into_inner();
    let first_s = accesses.first().map_or(0.0, |access| access.time_s);
    accesses.iter_mut().for_each(|access| access.time_s -= first_s);
    Ok(accesses)
}

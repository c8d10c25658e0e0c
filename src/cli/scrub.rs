//! `annealfs scrub`.

use std::process::ExitCode;

/// Read and check everything, mend what has a second copy, and name the rest
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A mount point or an image
    pub target: std::path::PathBuf,
}

pub fn run(_: &Options) -> ExitCode {
    eprintln!("annealfs: scrubbing is not built yet");
    ExitCode::from(8)
}

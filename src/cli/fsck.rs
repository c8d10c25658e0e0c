//! The options of `fsck-annealfs`.

use clap::{ArgGroup, Parser};
use std::ffi::OsString;
use std::path::PathBuf;

const EXIT_CODES: &str = "Exit codes: 0 clean, 1 damage repaired, 4 damage left, 8 could not run, \
    16 wrong usage, 32 cancelled.";

/// Check an annealfs filesystem, and repair it.
///
/// All metadata is checked each time, and so are the files that are known as damaged. Under -p those
/// give 1 and are left as they are, so that they stop no boot.
///
/// Without -n, -p or -y it lists what it finds and asks before
/// it repairs. A repair that is interrupted can be run again.
#[derive(Debug, Parser)]
#[command(name = "fsck-annealfs", version, after_help = EXIT_CODES, args_override_self = true)]
#[command(group = ArgGroup::new("mode").args(["no", "preen", "yes"]))]
pub struct Options {
    /// Write nothing; the journal is replayed in memory
    #[arg(short, long)]
    pub no: bool,
    /// Make only the repairs that lose nothing; -a does the same
    #[arg(short, long, short_alias = 'a')]
    pub preen: bool,
    /// Make every repair without asking
    #[arg(short, long)]
    pub yes: bool,
    /// Also read all file data and check its checksums
    #[arg(short, long)]
    pub force: bool,
    /// The other disk of a mirror, if it is not found by itself
    #[arg(long, value_name = "IMAGE2")]
    pub mirror: Option<PathBuf>,
    /// Check and repair this disk of a mirror without the other, which then is out of date
    #[arg(long, conflicts_with = "mirror")]
    pub degraded: bool,
    /// Report progress on this file descriptor, as e2fsck does; 0 draws the usual bar
    #[arg(short = 'C', long, value_name = "FD", allow_negative_numbers = true)]
    pub progress: Option<i32>,
    /// Ask before repairing, which is the default
    #[arg(short = 'r', hide = true)]
    interactive: bool,
    /// Accepted for fsck(8); everything found is always printed
    #[arg(short, hide = true)]
    verbose: bool,
    /// The image file or block device
    pub image: PathBuf,
}

impl Options {
    /// Parses a command line, in which `-C` may come without its number.
    pub fn from_arguments(arguments: impl Iterator<Item = OsString>) -> Result<Self, clap::Error> {
        let mut arguments: Vec<OsString> = arguments.collect();
        for at in 0..arguments.len() {
            let has_number =
                arguments.get(at + 1).and_then(|next| next.to_str()?.parse::<i32>().ok()).is_some();
            if arguments[at] == "-C" && !has_number {
                arguments[at].push("0");
            }
        }
        Self::try_parse_from(arguments)
    }
}

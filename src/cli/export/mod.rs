//! `annealfs export`.

mod content;
mod destination;
mod exporter;
mod links;
mod listing;
mod metadata;
mod truncated;

use crate::address::BLOCK_BYTES;
use crate::console::drives::Drives;
use crate::console::interruption::Interruption;
use crate::console::progress;
use crate::console::text::complain;
use crate::console::units::format_size;
use crate::fs::Filesystem;
use crate::fs::store::recover;
use crate::host;
use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;

/// Copy the files out of an unmounted image, without FUSE
///
/// The image is not written. If it is damaged, everything that can be read is copied, the rest is
/// named, and the exit status is 1.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// An image file or a block device
    image: PathBuf,
    /// A new or empty directory
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

/// What has been copied, and what has not.
struct Tally {
    bar: ProgressBar,
    interruption: Interruption,
    files: u64,
    bytes: u64,
    problems: u64,
    /// Files whose owner, or some attribute, this user or this destination cannot keep.
    other_owner: u64,
    fewer_attributes: u64,
    fewer_flags: u64,
}

impl Tally {
    fn problem(&mut self, path: &str, what: impl Display) {
        self.problems += 1;
        // The files matter more than whether anybody reads this.
        self.bar.suspend(|| complain("annealfs", format!("{path}: {what}")));
    }
}

pub fn run(options: &Options) -> Result<()> {
    let (name, directory) = (options.image.display().to_string(), options.directory.display());
    let drives = Drives::for_tool(&options.image, false)?;
    let ((device, shortfall), mut disks) = (truncated::pad(drives.named.file.clone()), drives.disks());
    disks.named.device = device;
    let filesystem = Filesystem::open_unmounted(disks, false).with_context(|| name.clone())?;
    let descent = destination::open(&options.directory).with_context(|| directory.to_string())?;
    let usage = filesystem.usage();
    let work = usage.inodes.saturating_mul(host::NAME_WORK_BYTES);
    let mut tally = Tally {
        bar: progress::bar(
            "exporting",
            work.saturating_add((usage.blocks - usage.free_blocks) * BLOCK_BYTES),
        ),
        interruption: Interruption::watch()?,
        files: 0,
        bytes: 0,
        problems: 0,
        other_owner: 0,
        fewer_attributes: 0,
        fewer_flags: 0,
    };
    if let Some(shortfall) = shortfall {
        tally.problem(&name, shortfall);
    }
    if recover(filesystem.volume())?.is_damaged {
        tally.problem(&name, "the journal is damaged, so recent changes are missing");
    }
    let exported = exporter::export(&filesystem, descent, &mut tally);
    tally.bar.finish_and_clear();
    exported.map_err(|error| anyhow::anyhow!("{error:#}; {directory} is incomplete"))?;

    let notes = [
        (tally.other_owner, "could not be given their owner or group, and so have no setuid or setgid bit"),
        (tally.fewer_attributes, "lack extended attributes that cannot be set here"),
        (tally.fewer_flags, "lack chattr flags that cannot be set here"),
    ];
    for (files, what) in notes.into_iter().filter(|&(files, _)| files > 0) {
        let _ = writeln!(io::stderr(), "annealfs: {files} of the files {what}");
    }
    let copied =
        format!("{} files and directories ({}) to {directory}", tally.files, format_size(tally.bytes));
    ensure!(tally.problems == 0, "exported {copied}, but not all; what is missing is named above");
    Ok(writeln!(io::stdout(), "Exported {copied}")?)
}

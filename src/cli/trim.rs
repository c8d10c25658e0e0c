//! `annealfs trim`.

use crate::console::interruption::Interruption;
use crate::console::progress;
use crate::console::text::plain;
use crate::console::units::format_size;
use crate::daemon::control::Target;
use crate::fs::{self, Filesystem};
use crate::{fuse, volume};
use anyhow::{Context, Result, bail};
use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

/// Give free space back: punch holes in an image file, or discard on a device
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A mount point or an image
    target: PathBuf,
}

/// Makes the request that fstrim(8) makes, and returns how many bytes were free.
fn trim_mount(directory: &Path) -> Result<u64> {
    let (root, mut range) = (File::open(directory)?, [0, u64::MAX, 0]);
    // SAFETY: the descriptor is open, and the call reads and writes three integers that outlive it.
    if unsafe { libc::ioctl(root.as_raw_fd(), fuse::FITRIM as libc::Ioctl, &mut range) } != 0 {
        return Err(io::Error::last_os_error()).context("cannot trim");
    }
    Ok(range[1])
}

fn trim_image(filesystem: &Filesystem) -> Result<u64> {
    let (area, interruption) = (filesystem.store().area(), Interruption::watch()?);
    let bar = progress::bar("trimming", area.len);
    let trimmed = filesystem.store().trim(area, 1, |block| {
        bar.set_position(block - area.start);
        interruption.check().is_ok()
    });
    filesystem.close()?;
    interruption.check()?;
    match trimmed {
        Err(fs::Error::Volume(volume::Error::Io(error))) if error.kind() == ErrorKind::Unsupported => {
            bail!("its storage cannot take space back")
        }
        other => Ok(other?),
    }
}

pub fn run(Options { target }: &Options) -> Result<()> {
    let trimmed = match Target::find(target, true)? {
        Target::Mounted(mount) => trim_mount(&mount.directory),
        Target::Image(filesystem) => trim_image(&filesystem),
    };
    let trimmed = format_size(trimmed.with_context(|| target.display().to_string())?);
    Ok(writeln!(io::stdout(), "{}: {trimmed} of free space trimmed", plain(target.display()))?)
}

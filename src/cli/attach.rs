//! `annealfs attach`.

use crate::console::overwriting::Overwriting;
use crate::console::partner;
use crate::console::units::format_size;
use crate::daemon::control::Host;
use crate::daemon::drives::{Change, News};
use crate::volume::shown;
use anyhow::{Context, Result, ensure};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// Add a second disk, or take back one that was away, and return when the mirror is whole
///
/// A mount stays in use meanwhile. A new disk takes the place of one that is missing or has failed. If
/// the copying is interrupted, it goes on while the volume is mounted, or when this is run again.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A mount point or an image
    target: PathBuf,
    /// The second disk: an image file or a block device, at least as large as the volume
    #[arg(long, value_name = "IMAGE")]
    mirror: PathBuf,
    /// Overwrite a filesystem or partition table there, unless it is in use
    #[arg(short, long)]
    force: bool,
}

fn attach_mirror(target: &Path, image: &Path, force: bool) -> Result<()> {
    let path = image.canonicalize().with_context(|| shown(image))?;
    let host = Host::find(target, Some(&path))?;
    let News::Stranger { bytes, seal } = host.change(Change::TakeBack(path.clone().into()))? else {
        return Ok(());
    };
    let mut disk = Overwriting::open("annealfs", image, None, true)?;
    ensure!(
        disk.size() >= bytes,
        "{} has {} ({} bytes), and the volume needs {} ({bytes} bytes); annealfs cannot shrink",
        shown(image),
        format_size(disk.size()),
        disk.size(),
        format_size(bytes)
    );
    // What an interrupted attaching has left holds nothing.
    disk.check_unused(force || partner::peek(&path).is_some_and(|it| it.is_unfinished_copy_of(seal)), None)?;
    disk.prepare().map(drop).and_then(|()| Ok(disk.finish()?)).with_context(|| shown(image))?;
    host.change(Change::Attach(path.into())).map(drop)
}

pub fn run(Options { target, mirror, force }: &Options) -> Result<()> {
    attach_mirror(target, mirror, *force)?;
    Ok(writeln!(io::stdout(), "{}: the mirror is whole, with {}", shown(target), shown(mirror))?)
}

//! `annealfs attach`.

use crate::console::overwriting::Overwriting;
use crate::console::partner;
use crate::console::units::{format_size, parse_size};
use crate::daemon::control::Host;
use crate::daemon::drives::{Change, News};
use crate::volume::shown;
use anyhow::{Context, Result, ensure};
use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// Add a second disk or an SSD, or take back one that was away
///
/// It returns when the mirror is whole, or the SSD is filled. A mount stays in use meanwhile. A new device
/// takes the place of one that is missing or has failed. If the copying is interrupted, it goes on while
/// the volume is mounted, or when this is run again.
#[derive(Debug, clap::Args)]
#[command(group(clap::ArgGroup::new("device").required(true)))]
pub struct Options {
    /// A mount point or an image
    target: PathBuf,
    /// The second disk: an image file or a block device, at least as large as the volume
    #[arg(long, value_name = "IMAGE", group = "device")]
    mirror: Option<PathBuf>,
    /// The SSD: a file or a block device of 16 MiB or more. It holds only copies
    #[arg(long, value_name = "IMAGE", group = "device")]
    ssd: Option<PathBuf>,
    /// The most to write to the SSD in a day; run this again to change it [default: a tenth of its size, and at least 4G]
    #[arg(long, value_name = "SIZE", conflicts_with = "mirror", value_parser = parse_size)]
    budget: Option<u64>,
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

fn attach_ssd(target: &Path, image: &Path, budget_bytes: Option<u64>, force: bool) -> Result<()> {
    let path = image.canonicalize().with_context(|| shown(image))?;
    let host = Host::find(target, None)?;
    let attach =
        |may_overwrite| host.change(Change::Ssd { path: path.clone().into(), may_overwrite, budget_bytes });
    let News::Stranger { bytes, .. } = attach(false)? else { return Ok(()) };
    let is_small = path.is_file() && path.metadata()?.len() < bytes;
    let too_small = || format!("{} is too small; an SSD needs {} or more", shown(image), format_size(bytes));
    ensure!(!is_small, too_small());
    let mut ssd = Overwriting::open("annealfs", image, None, true)?;
    ensure!(ssd.size() >= bytes, too_small());
    ssd.check_unused(force, None)?;
    if path.is_file() {
        fs::set_permissions(&path, Permissions::from_mode(0o600)).with_context(|| {
            format!("{} will hold copies of files, and cannot be made private", shown(image))
        })?;
    }
    ssd.prepare().map(drop).and_then(|()| Ok(ssd.finish()?)).with_context(|| shown(image))?;
    attach(true).map(drop)
}

pub fn run(Options { target, mirror, ssd, budget, force }: &Options) -> Result<()> {
    let out = &mut io::stdout();
    if let Some(mirror) = mirror {
        attach_mirror(target, mirror, *force)?;
        writeln!(out, "{}: the mirror is whole, with {}", shown(target), shown(mirror))?;
    }
    if let Some(ssd) = ssd {
        attach_ssd(target, ssd, *budget, *force)?;
        writeln!(out, "{}: {} is its SSD", shown(target), shown(ssd))?;
    }
    Ok(())
}

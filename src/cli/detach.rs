//! `annealfs detach`.

use crate::daemon::control::Host;
use crate::daemon::drives::{Change, News};
use crate::volume::shown;
use anyhow::Result;
use std::io::{self, Write};
use std::path::PathBuf;

/// Take the SSD or one disk of a mirror away, or forget one that is gone
///
/// What stays is first checked, and mended from the device that goes. A disk that goes keeps its files,
/// under a new UUID, and mounts with `degraded`.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A mount point or an image
    target: PathBuf,
    /// The device that is to go, as `annealfs health` names it, or the word `missing`
    image: PathBuf,
}

pub fn run(Options { target, image }: &Options) -> Result<()> {
    let is_word = image.as_os_str() == "missing" && !image.exists();
    let path =
        (!is_word).then(|| image.canonicalize().or_else(|_| std::path::absolute(image))).transpose()?;
    let news = Host::find(target, path.as_deref())?.change(Change::Detach(path.map(Into::into)))?;
    if let News::SsdDetached = news {
        return Ok(writeln!(io::stdout(), "{}: the SSD is detached", shown(target))?);
    }
    let name = if is_word { "the missing disk".into() } else { shown(image) };
    Ok(writeln!(io::stdout(), "{}: {name} is detached, and the volume has one disk", shown(target))?)
}

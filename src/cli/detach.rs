//! `annealfs detach`.

use crate::daemon::control::Host;
use crate::daemon::drives::Change;
use crate::volume::shown;
use anyhow::Result;
use std::io::{self, Write};
use std::path::PathBuf;

/// Take one disk of a mirror away, or forget one that is gone
///
/// The disk that stays is first read whole, and mended from the one that goes. That one keeps its files,
/// under a new UUID, and mounts with `degraded`.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A mount point or an image
    target: PathBuf,
    /// The disk that is to go, as `annealfs health` names it, or the word `missing`
    image: PathBuf,
}

pub fn run(Options { target, image }: &Options) -> Result<()> {
    let is_word = image.as_os_str() == "missing" && !image.exists();
    let path =
        (!is_word).then(|| image.canonicalize().or_else(|_| std::path::absolute(image))).transpose()?;
    Host::find(target, path.as_deref())?.change(Change::Detach(path.map(Into::into)))?;
    let name = if is_word { "the missing disk".into() } else { shown(image) };
    Ok(writeln!(io::stdout(), "{}: {name} is detached, and the volume has one disk", shown(target))?)
}

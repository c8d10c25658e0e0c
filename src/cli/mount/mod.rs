//! `annealfs mount`.

pub(super) mod remount;

use crate::console::text::plain;
use crate::daemon;
use crate::daemon::background;
use crate::daemon::options::{self, MountOptions};
use crate::fuse;
use anyhow::Result;
use std::io::Write;
use std::path::{Path, PathBuf};

/// Mount an image, and return once the mount works
#[derive(Debug, clap::Args)]
pub struct Options {
    /// An image file or a block device
    pub image: PathBuf,
    /// The directory to mount it at
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
    /// Stay in front, and log to standard error
    #[arg(short, long)]
    pub foreground: bool,
    #[arg(short, long = "options", value_name = "OPTIONS", help = options::HELP)]
    pub options: Vec<String>,
    /// Pass over unknown options
    #[arg(short, long)]
    pub sloppy: bool,
    /// A file that stands for the mount namespace to mount in
    #[arg(skip)]
    pub namespace: Option<PathBuf>,
}

/// Each line names the image, because daemons share a log.
fn start_logging(image: &Path) {
    let image = plain(std::path::absolute(image).unwrap_or_default().display());
    env_logger::Builder::from_env(env_logger::Env::new().filter_or("ANNEALFS_LOG", "annealfs=info"))
        .format(move |line, record| {
            writeln!(line, "{} {} {image}: {}", line.timestamp(), record.level(), plain(record.args()))
        })
        .init();
}

pub fn run(arguments: &Options) -> Result<()> {
    let options = MountOptions::parse(&arguments.options, arguments.sloppy)?;
    if options.is_remount {
        return remount::run(&arguments.directory, &arguments.options, arguments.sloppy, |present| present);
    }
    let (directory, namespace) = (&arguments.directory, arguments.namespace.clone());
    let options = MountOptions { namespace, may_share: !arguments.foreground, ..options };
    // Such a name ends with the descriptor, which the daemon does not keep.
    let is_descriptor = ["/dev/fd", "/proc"].iter().any(|start| arguments.image.starts_with(start));
    let image = &is_descriptor
        .then(|| arguments.image.canonicalize().ok())
        .flatten()
        .unwrap_or_else(|| arguments.image.clone());
    fuse::check_available()?;
    start_logging(image);
    if arguments.foreground {
        return daemon::run(image, directory, &options, || Ok(()));
    }
    background::start(options.log.as_deref(), |starter| {
        daemon::run(image, directory, &options, || starter.ready())
    })
}

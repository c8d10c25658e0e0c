//! `annealfs` under the names `mount.annealfs` and `mount.fuse.annealfs`, as mount(8) runs it.

use super::{finish, mount};
use crate::console::image;
use crate::daemon::options::{self, MountOptions};
use anyhow::{Context, Result, ensure};
use clap::Parser;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// The exit codes of mount(8).
const INCORRECT_INVOCATION: u8 = 1;
const MOUNT_FAILURE: u8 = 32;

/// Mount an annealfs image on behalf of mount(8)
#[derive(Debug, Parser)]
#[command(name = "mount.annealfs", version, args_override_self = true)]
pub struct Options {
    /// An image file or a block device
    image: PathBuf,
    /// The directory to mount it at
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    #[arg(short, value_name = "OPTIONS", help = options::HELP)]
    options: Vec<String>,
    /// Pass over unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the options and the image, and do not mount
    #[arg(short)]
    fake: bool,
    /// Say what was mounted
    #[arg(short)]
    verbose: bool,
    /// Mount in the namespace that this file stands for
    #[arg(short = 'N', value_name = "FILE")]
    namespace: Option<PathBuf>,
    /// No effect: /etc/mtab is never written
    #[arg(short = 'n')]
    _no_mtab: bool,
    /// No effect
    #[arg(short = 't', value_name = "TYPE")]
    _type: Option<String>,
}

/// Whether the program was started under a helper's name.
pub fn is_called() -> bool {
    let started_as = std::env::args_os().next().unwrap_or_default();
    Path::new(&started_as).file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"mount."))
}

pub fn main() -> ExitCode {
    let options = match Options::try_parse() {
        Ok(options) => options,
        Err(error) => {
            let _ = error.print();
            return if error.use_stderr() { INCORRECT_INVOCATION.into() } else { ExitCode::SUCCESS };
        }
    };
    let fails = |result| finish("mount.annealfs", result) != ExitCode::SUCCESS;
    if fails(enter_namespace(&options).and_then(|()| check_options(&options))) {
        INCORRECT_INVOCATION.into()
    } else if fails(run(options)) {
        MOUNT_FAILURE.into()
    } else {
        ExitCode::SUCCESS
    }
}

fn enter_namespace(options: &Options) -> Result<()> {
    let Some(path) = &options.namespace else { return Ok(()) };
    let enter = |file: File| Ok(move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Mount))?);
    File::open(path).and_then(enter).with_context(|| format!("cannot enter the namespace {}", path.display()))
}

fn check_options(options: &Options) -> Result<()> {
    let remounts = options.options.iter().flat_map(|list| list.split(',')).any(|option| option == "remount");
    ensure!(!remounts, "options cannot be changed while mounted; unmount, and mount again");
    MountOptions::parse(&options.options, options.sloppy).map(drop)
}

fn run(Options { image, directory, options, sloppy, fake, verbose, .. }: Options) -> Result<()> {
    let verb = if fake { "would be" } else { "is" };
    let report = format!("{} {verb} mounted at {}", image.display(), directory.display());
    if fake {
        image::open(&image, false)?;
    } else {
        mount::run(&mount::Options { image, directory, foreground: false, options, sloppy })?;
    }
    if verbose {
        writeln!(io::stdout(), "mount.annealfs: {report}")?;
    }
    Ok(())
}

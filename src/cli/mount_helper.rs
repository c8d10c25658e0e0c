//! `annealfs` as mount(8) and umount(8) run it: under a helper's name, or through mount.fuse(8).

use super::{finish, mount, umount};
use crate::console::image;
use crate::daemon::options::{self, MountOptions};
use crate::daemon::place::within;
use crate::fuse::Flags;
use crate::system::procfs;
use anyhow::Result;
use clap::Parser;
use std::io::{self, Write};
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

fn is_started_as(prefix: &str) -> bool {
    let started_as = std::env::args_os().next().unwrap_or_default();
    Path::new(&started_as)
        .file_name()
        .is_some_and(|name| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
}

/// Whether the program was started as a helper. Where none is installed, mount.fuse(8) runs
/// `annealfs IMAGE DIR -o OPTIONS`.
pub fn is_called() -> bool {
    let arguments: Vec<_> = std::env::args_os().collect();
    let is_from_fuse = matches!(&arguments[..], [_, image, _, flag, _] if flag == "-o" && (image.as_encoded_bytes().contains(&b'/') || Path::new(image).is_file()));
    is_from_fuse || is_started_as("mount.") || is_started_as("umount.")
}

pub fn main() -> ExitCode {
    if is_started_as("umount.") {
        return umount::helper();
    }
    let options = match Options::try_parse() {
        Ok(options) => options,
        Err(error) => {
            let _ = error.print();
            return if error.use_stderr() { INCORRECT_INVOCATION.into() } else { ExitCode::SUCCESS };
        }
    };
    let outcome = match MountOptions::parse(&options.options, options.sloppy) {
        Ok(parsed) => run(options, &parsed).map_err(|error| (error, MOUNT_FAILURE)),
        Err(error) => Err((error, INCORRECT_INVOCATION)),
    };
    let Err((error, code)) = outcome else { return ExitCode::SUCCESS };
    if finish("mount.annealfs", Err(error)) == ExitCode::SUCCESS { ExitCode::SUCCESS } else { code.into() }
}

fn run(
    Options { image, directory, options, sloppy, fake, verbose, namespace, .. }: Options,
    parsed: &MountOptions,
) -> Result<()> {
    let verb = if fake { "would be" } else { "is" };
    let report = format!("{} {verb} mounted at {}", image.display(), directory.display());
    let there = namespace.as_deref();
    if there.is_some() && (parsed.is_remount || fake) {
        procfs::keep()?;
    }
    if parsed.is_remount {
        // mount(8) names every flag that is to stay, but for these.
        let kept = |present: Flags| Flags {
            atime: present.atime,
            allow_other: present.allow_other,
            ..Flags::default()
        };
        if !fake {
            within(there, || mount::remount::run(&directory, &options, sloppy, kept))?;
        }
    } else if parsed.nofail && within(there, || Ok(image.try_exists().is_ok_and(|exists| !exists)))? {
        // mount(8) does this itself only for the kernel's filesystems.
        return Ok(());
    } else if fake {
        within(there, || image::open(&image, false).map(drop))?;
    } else {
        mount::run(&mount::Options { image, directory, foreground: false, options, sloppy, namespace })?;
    }
    if verbose {
        writeln!(io::stdout(), "mount.annealfs: {report}")?;
    }
    Ok(())
}

//! `annealfs mount-root`, which the initramfs runs.

use super::mount;
use crate::daemon::root;
use anyhow::{Context, Result, ensure};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

/// Mount a device by a daemon that outlasts the initramfs, all signals but SIGKILL, and the shutdown
#[derive(Debug, clap::Args)]
pub struct Options {
    device: PathBuf,
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    #[arg(short, value_name = "OPTIONS")]
    options: Vec<String>,
}

pub fn run(options: &Options) -> Result<()> {
    if !root::is_own_name() {
        let mut renamed = Command::new(std::env::current_exe()?);
        return Err(renamed.arg0(root::NAME).args(std::env::args_os().skip(1)).exec().into());
    }
    let [image, directory] = [&options.device, &options.directory]
        .map(|path| path.canonicalize().with_context(|| path.display().to_string()));
    let image = image?;
    ensure!(image.starts_with("/dev"), "{} is not a device, which the root must be on", image.display());
    // Nothing else can be written yet, and the journal keeps what the kernel logs.
    let options = ["log=/dev/kmsg".into()].into_iter().chain(options.options.clone()).collect();
    root::mount_apart(&directory?, |own| {
        // A word that only another filesystem knows must not keep the machine from starting.
        let (foreground, sloppy, namespace) = (false, true, None);
        mount::run(&mount::Options { image, directory: own.into(), foreground, options, sloppy, namespace })
    })
}

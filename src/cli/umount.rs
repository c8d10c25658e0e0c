//! `annealfs umount`.

use crate::fuse::{self, control, mounts};
use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{PidfdFlags, pidfd_open};
use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;

/// Unmount, and return once all is durable and the daemon has gone
#[derive(Debug, clap::Args)]
pub struct Options {
    /// The mount point
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
}

pub fn run(options: &Options) -> Result<()> {
    let name = options.directory.display();
    let mount =
        mounts::at(&options.directory)?.with_context(|| format!("{name} is not an annealfs mount point"))?;
    let daemon =
        control::connect(&mount).ok().and_then(|daemon| pidfd_open(daemon.pid, PidfdFlags::empty()).ok());
    // A daemon cannot report a failure once it is unmounted, so it is asked first.
    let root = File::open(&mount.directory).ok().filter(|_| daemon.is_some());
    let synced = root.map_or(Ok(()), |root| root.sync_all());
    // Nothing can be lost by letting go of a mount whose daemon is gone.
    fuse::unmount(&mount.directory, daemon.is_none()).map_err(|error| match error.kind() {
        ErrorKind::ResourceBusy => {
            anyhow::anyhow!("{name} is busy; close the files that are open in it first")
        }
        _ => anyhow::Error::new(error).context(format!("cannot unmount {name}")),
    })?;
    // The daemon goes on while the filesystem is also mounted elsewhere.
    if let Some(daemon) = daemon
        && !mounts::all()?.iter().any(|other| (&other.device, &other.image) == (&mount.device, &mount.image))
    {
        rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&daemon, PollFlags::IN)], None))?;
    }
    synced.with_context(|| {
        format!("{name} is unmounted, but its last changes may be lost; see the daemon's log")
    })
}

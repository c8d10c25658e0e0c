//! `annealfs umount`.

use crate::fuse::{self, control, mounts};
use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::process::{PidfdFlags, pidfd_open};
use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;

/// A sandbox that is starting holds a copy of every mount for a moment.
const PASSING_USE: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };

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
    let serving = || control::connect(&mount).ok().map(|daemon| daemon.pid);
    let pid = serving();
    let daemon = pid.and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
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
    if let Some(daemon) = daemon {
        let has_ended = |patience: Option<&Timespec>| {
            retry_on_intr(|| poll(&mut [PollFd::new(&daemon, PollFlags::IN)], patience))
                .map(|ready| ready > 0)
        };
        // Only the daemon knows of mounts in other namespaces, and of detached ones.
        if !has_ended(Some(&PASSING_USE))? && serving() == pid {
            let image = mount.image.display();
            eprintln!("annealfs: {name} is unmounted, but {image} is still in use through another mount");
        } else {
            has_ended(None)?;
        }
    }
    synced.with_context(|| {
        format!("{name} is unmounted, but its last changes may be lost; see the daemon's log")
    })
}

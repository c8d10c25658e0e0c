//! `annealfs umount`, and the helper through which umount(8) waits for an image file's daemon.

use crate::fuse::mounts::{self, Listed};
use crate::fuse::{self, control};
use anyhow::{Context, Result, anyhow, bail};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

/// A sandbox that is starting holds a copy of every mount for a moment.
const PASSING_USE: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };
/// umount(8)'s exit code.
const FAILURE: u8 = 32;

/// Unmount, and return once all is durable and the daemon has gone
#[derive(Debug, clap::Args)]
pub struct Options {
    /// The mount point
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
}

/// A mount that is about to go.
struct Leaving {
    mount: Listed,
    daemon: Option<(Pid, OwnedFd)>,
    /// Whether the daemon can be asked once the mount is gone.
    has_socket: bool,
    synced: io::Result<()>,
}

impl Leaving {
    fn new(mount: Listed) -> Self {
        let (pid, has_socket) =
            control::connect(&mount).map_or((None, false), |it| (it.pid, !it.is_relayed()));
        let daemon = pid.and_then(|pid| Some((pid, pidfd_open(pid, PidfdFlags::empty()).ok()?)));
        // A daemon cannot report a failure once it is unmounted, so it is asked first.
        let synced = File::open(&mount.directory).map_or(Ok(()), |root| root.sync_all());
        // This makes the daemon end its own use of the mount.
        let _ = rustix::fs::statfs(&mount.directory);
        Self { mount, daemon, has_socket, synced }
    }

    /// Waits for the daemon to end, and returns `false` if it has another mount to serve.
    fn await_daemon(&self) -> Result<bool> {
        let Some((pid, daemon)) = &self.daemon else { return Ok(true) };
        let has_ended = |patience: Option<&Timespec>| {
            retry_on_intr(|| poll(&mut [PollFd::new(daemon, PollFlags::IN)], patience)).map(|ready| ready > 0)
        };
        let is_serving = || {
            !self.has_socket || control::connect_directly(&self.mount).is_some_and(|it| it.pid == Some(*pid))
        };
        let is_listed =
            mounts::all()?.iter().any(|it| it.device == self.mount.device && it.image == self.mount.image);
        // Only the daemon knows of mounts in other namespaces, and of detached ones.
        if (is_listed || !has_ended(Some(&PASSING_USE))?) && is_serving() {
            return Ok(false);
        }
        Ok(has_ended(None)?)
    }

    fn outcome(self) -> Result<()> {
        let name = self.mount.directory.display();
        self.synced.with_context(|| {
            format!("{name} is unmounted, but its last changes may be lost; see the daemon's log")
        })
    }
}

pub fn run(Options { directory }: &Options) -> Result<()> {
    let name = directory.display();
    let Some(mount) = mounts::at(directory)? else {
        match mounts::under(directory)?.is_empty() {
            true => bail!("{name} is not an annealfs mount point"),
            false => bail!("another filesystem is mounted over {name}; unmount that first"),
        }
    };
    let unmount = |mount: &Listed, lazily| {
        fuse::unmount(&mount.directory, lazily).map_err(|error| match error.kind() {
            ErrorKind::ResourceBusy => {
                anyhow!("{name} is busy; close the files and unmount the filesystems in it first")
            }
            _ => anyhow::Error::new(error).context(format!("cannot unmount {name}")),
        })
    };
    if mount.is_dead() {
        // Its open files are lost already.
        return unmount(&mount, !mount.has_mounts_inside()?);
    }
    let leaving = Leaving::new(mount);
    unmount(&leaving.mount, false)?;
    if !leaving.await_daemon()? {
        eprintln!(
            "annealfs: {name} is unmounted, but {} is still in use through another mount",
            leaving.mount.image.display()
        );
    }
    leaving.outcome()
}

/// Runs as `umount.fuse.annealfs`: has umount(8) do the work with the same arguments, and then waits.
pub(super) fn helper() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().skip(1).collect();
    // Whoever forces it, detaches it or works in another namespace does not want to wait here.
    let is_hasty = arguments.iter().skip(1).any(|option| ["-f", "-l", "-N"].iter().any(|it| option == it));
    let mount = arguments.first().and_then(|directory| mounts::at(Path::new(directory)).ok()?);
    let leaving = mount.filter(|mount| !is_hasty && !mount.is_dead()).map(Leaving::new);
    let finished =
        Command::new("/bin/umount").arg("-i").args(&arguments).status().context("cannot run umount");
    let finished = finished.and_then(|status| match leaving.filter(|_| status.success()) {
        Some(leaving) => leaving.await_daemon().and(leaving.outcome()).map(|()| 0),
        None => Ok(status.code().map_or(FAILURE, |code| code as u8)),
    });
    finished.inspect_err(|error| eprintln!("umount.annealfs: {error:#}")).unwrap_or(FAILURE).into()
}

//! `annealfs umount`, and the helper through which umount(8) recalls walkers and waits for the daemon.

use crate::console::text::complain;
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
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::time::Duration;

/// A sandbox that is starting holds a copy of every mount for a moment.
const PASSING_USE: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };
/// A daemon that has not made all durable in this time is one for which `umount -f` is meant.
const BEFORE_FORCE: Duration = Duration::from_secs(10);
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
        let (pid, has_socket) = control::connect(&mount).map_or((None, false), |it| (it.pid, it.is_direct));
        let daemon = pid.and_then(|pid| Some((pid, pidfd_open(pid, PidfdFlags::empty()).ok()?)));
        // A daemon cannot report a failure once it is unmounted, so it is asked first.
        let synced = File::open(&mount.directory).map_or(Ok(()), |root| root.sync_all());
        // This recalls the walkers, which use any mount of the whole filesystem.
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
        let image = leaving.mount.image.display();
        complain(
            "annealfs",
            format!("{name} is unmounted, but {image} is still in use through another mount"),
        );
    }
    leaving.outcome()
}

/// Readies the mount at `directory` for its end, if its daemon answers within `patience`.
fn prepare(directory: PathBuf, patience: Duration) -> Option<Leaving> {
    let (sender, receiver) = crossbeam_channel::bounded(1);
    let ask =
        move || sender.send(mounts::at(&directory).ok()?.filter(|it| !it.is_dead()).map(Leaving::new)?).ok();
    std::thread::Builder::new().spawn(ask).ok().and_then(|_| receiver.recv_timeout(patience).ok())
}

fn unmount_with(arguments: &[OsString]) -> Result<u8> {
    let status =
        Command::new("/bin/umount").arg("-i").args(arguments).status().context("cannot run umount")?;
    Ok(status.code().map_or(FAILURE, |code| code as u8))
}

fn help(mut arguments: Vec<OsString>) -> Result<u8> {
    let [is_forced, is_lazy, is_elsewhere] =
        ["-f", "-l", "-N"].map(|flag| arguments.iter().skip(1).any(|option| option == flag));
    let patience = if is_forced { BEFORE_FORCE } else { Duration::MAX };
    // Whoever only detaches it, or works in another namespace, does not want to wait here.
    let directory = arguments.first().filter(|_| (is_forced || !is_lazy) && !is_elsewhere);
    let Some(leaving) = directory.and_then(|directory| prepare(directory.into(), patience)) else {
        return match unmount_with(&arguments)? {
            // The question that the daemon left open has kept the mount busy until the force ended it.
            1.. if is_forced => unmount_with(&arguments),
            code => Ok(code),
        };
    };
    // Force would cut off a daemon that works, even if the mount is busy and stays.
    arguments.retain(|option| option != "-f");
    match unmount_with(&arguments)? {
        // For a device the kernel has waited.
        0 if leaving.mount.holds_device || is_lazy => leaving.outcome().map(|()| 0),
        0 => leaving.await_daemon().and(leaving.outcome()).map(|()| 0),
        code => Ok(code),
    }
}

/// Runs as `umount.TYPE`, and has umount(8) do the work with the same arguments.
pub(super) fn helper() -> ExitCode {
    let finished = help(std::env::args_os().skip(1).collect());
    finished.inspect_err(|error| complain("umount.annealfs", error)).unwrap_or(FAILURE).into()
}

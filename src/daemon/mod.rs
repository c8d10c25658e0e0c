//! The life of a mount: open the image, serve it with its background threads, and close it.

pub mod background;
pub mod control;
pub mod input;
mod opening;
pub mod options;
mod process;
mod state;

use crate::console::image;
use crate::device::FileDevice;
use crate::fuse::control::Listener;
use crate::fuse::mounts::{self, Listed};
use crate::fuse::{self, Daemon as _, Flags, Session};
use anyhow::{Context, Result};
use opening::{Opening, spawn};
use options::MountOptions;
use rustix::event::{PollFd, PollFlags, poll};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use state::Daemon;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

/// How long programs get to close their files after a signal.
const GRACE: Duration = Duration::from_secs(2);

/// Mounts `image` at `directory`, a resolved path, calls `ready`, and returns after the unmount.
pub fn run(
    image: &Path,
    directory: &Path,
    options: &MountOptions,
    ready: impl FnOnce() -> io::Result<()>,
) -> Result<()> {
    process::prepare();
    let (mut options, name) = (options.clone(), || image.display().to_string());
    let file = Arc::new(open_image(image, &mut options.flags)?);
    file.claim().with_context(name)?;
    let opening = Opening::new(file.clone(), &options).with_context(name)?;
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let refused = || format!("cannot mount at {}", directory.display());
    let channel = mount(&file, &image.canonicalize()?, directory, &options.flags).with_context(refused)?;
    // Until it is greeted, the kernel does not wait for the daemon in an unmount.
    let listed = mounts::at(directory)?.context("something else was mounted over the new mount")?;
    let session =
        Session::new(channel, opening.filesystem.clone(), opening.adapter.clone(), directory, &options.flags);
    let session = session.inspect_err(|_| drop(fuse::unmount(directory, true))).with_context(refused)?;

    let daemon = Arc::new(Daemon::new(session.mount.clone(), &listed, opening, options));
    let served = daemon.clone();
    // The first answer says that commands are heard too.
    let started = start_threads(&daemon, &listed, signals);
    let serving = spawn("session", move || session.serve(served))?;
    started.and_then(|()| ready()).inspect_err(|_| unmount(&daemon))?;
    let served = serving.join().map_err(|_| anyhow::anyhow!("serving failed"))?;
    daemon.outcome().and(served.map_err(Into::into))
}

/// As mount(8) does, it mounts read-only what cannot be written.
fn open_image(image: &Path, flags: &mut Flags) -> Result<FileDevice> {
    let is_protected = |error: &io::Error| error.kind() == ErrorKind::ReadOnlyFilesystem;
    match image::open_device(image, !flags.read_only) {
        Err(error) if error.downcast_ref().is_some_and(is_protected) => {
            log::warn!("it is write-protected, so it is mounted read-only");
            flags.read_only = true;
            image::open_device(image, false)
        }
        other => other,
    }
}

fn mount(file: &FileDevice, source: &Path, directory: &Path, flags: &Flags) -> io::Result<OwnedFd> {
    if file.is_block_device() {
        file.yield_claim();
        match fuse::mount_device(source, directory, flags) {
            Ok(channel) => return Ok(channel),
            Err(error) => {
                log::debug!("cannot mount as fuseblk ({error}), so the kernel will not wait in an unmount")
            }
        }
        file.claim()?;
    }
    fuse::mount(source, directory, flags)
}

fn start_threads(daemon: &Arc<Daemon>, listed: &Listed, mut signals: Signals) -> io::Result<()> {
    let (listener, list) = (Listener::bind(listed)?, File::open(mounts::LIST)?);
    let ([asked, signalled, remounted], flags) = ([(); 3].map(|()| daemon.clone()), listed.flags.clone());
    spawn("control", move || {
        loop {
            let (stream, is_owner) = listener.accept();
            asked.clone().accept(stream, is_owner);
        }
    })?;
    spawn("signals", move || signals.forever().next().map(|_| stop(&signalled)))?;
    spawn("remounts", move || follow_remounts(&remounted, &list, flags))?;
    daemon.start_threads()
}

/// Keeps up with remounts that go straight to the kernel, as those of a shutdown do.
fn follow_remounts(daemon: &Daemon, list: &File, mut known: Flags) {
    while rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(list, PollFlags::PRI)], None)).is_ok() {
        let Some(Listed { flags, .. }) = daemon.mounts().into_iter().next() else { continue };
        let before = std::mem::replace(&mut known, flags.clone());
        let changed = daemon.change_flags(|own| match flags == before {
            // A remount to writable and back may have passed unseen.
            true => own.read_only |= flags.read_only && daemon.mounts().iter().any(|it| it.flags.read_only),
            false => *own = daemon.mounts().into_iter().next().map_or(flags, |mount| mount.flags),
        });
        if let Err(error) = changed {
            log::error!("{error:#}");
        }
    }
}

/// Detaches each of its mounts that can go without taking another filesystem along.
fn unmount(daemon: &Daemon) {
    daemon.mount.let_go();
    for mount in daemon.mounts().iter().rev() {
        let detached = process::as_outsider(|| {
            if !mount.is_on_top() {
                return Err(io::Error::other("something else is mounted over it"));
            }
            // Pages that were changed through a mapping are only in the kernel so far.
            let _ = File::open(&mount.directory).map(rustix::fs::syncfs);
            if mount.has_mounts_inside()? {
                return Err(io::Error::other("something else is mounted inside it"));
            }
            fuse::unmount(&mount.directory, true)
        });
        if let Err(error) = detached {
            log::error!("cannot unmount {}: {error}", mount.directory.display());
        }
    }
}

/// Unmounts on a signal. If the filesystem stays in use, it is closed all the same and the process ends.
fn stop(daemon: &Daemon) {
    unmount(daemon);
    std::thread::sleep(GRACE);
    if daemon.mount.is_attached() {
        log::warn!("stopping although the filesystem is still in use");
        std::process::exit(daemon.outcome().inspect_err(|error| log::error!("{error:#}")).is_err().into());
    }
}

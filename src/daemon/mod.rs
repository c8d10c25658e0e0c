//! The life of a mount: open the image, serve it with its background threads, and close it.

pub mod background;
pub mod control;
pub(crate) mod drives;
pub mod input;
mod opening;
pub mod options;
pub mod place;
mod process;
mod remounts;
pub mod root;
mod scope;
pub mod sleep;
mod ssd;
mod state;

use crate::console::drives::{Drive, Drives};
use crate::fuse::{self, Daemon as _, Deputy, Errand, Session, Walks, mounts};
use crate::system::procfs;
use anyhow::{Context, Result};
use opening::{Opening, spawn};
use options::MountOptions;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use state::Daemon;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

/// How long programs get to close their files after a signal.
const GRACE: Duration = Duration::from_secs(2);

/// Mounts `image` at `directory`, calls `ready`, and returns after the unmount. Call it from the
/// process's only thread.
pub fn run(
    image: &Path,
    directory: &Path,
    options: &MountOptions,
    ready: impl FnOnce() -> io::Result<()>,
) -> Result<()> {
    process::prepare();
    procfs::keep().context("cannot open /proc")?;
    // SAFETY: no thread has been started, and this one lasts.
    let deputy = Arc::new(unsafe { Deputy::start(Errand::run) }.context("cannot start the daemon")?);
    let served = serve(image, directory, options.clone(), &deputy, ready);
    deputy.dismiss();
    served
}

fn serve(
    image: &Path,
    directory: &Path,
    mut options: MountOptions,
    deputy: &Arc<Deputy>,
    ready: impl FnOnce() -> io::Result<()>,
) -> Result<()> {
    let (namespace, channel) = (options.namespace.as_deref(), fuse::open_channel()?);
    let found = place::within(namespace, || {
        let directory = place::resolve_directory(directory)?;
        if options.may_share && place::mount_again(image, &directory, &options.flags)? {
            return Ok(None);
        }
        let named = Drive::of(place::open_image(image, &mut options.flags)?, image)?;
        let drives = Drives::for_mount(
            named,
            (options.mirror.as_deref(), options.ssd.as_deref()),
            options.degraded,
            !options.flags.read_only,
        )?;
        Ok(Some((drives, directory)))
    })?;
    let Some((drives, directory)) = found else { return Ok(ready()?) };
    let opening = Opening::new(&drives, &options).with_context(|| image.display().to_string())?;
    let Drive { file, path: source } = drives.named;
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let refused = || format!("cannot mount at {}", directory.display());
    let (channel, listed) = place::within(namespace, || {
        let channel =
            place::mount(channel, &file, &source, &directory, &options.flags).with_context(refused)?;
        // Until it is greeted, the kernel does not wait for the daemon in an unmount.
        Ok((channel, mounts::at(&directory)?.context("something else was mounted over the new mount")?))
    })?;
    if let Err(error) = fuse::abort_at_death(deputy, &listed) {
        log::debug!("if the daemon is killed, its mount may need `umount -f`: {error}");
    }
    let walks =
        Arc::new(Walks::new(opening.adapter.learner().clone(), deputy.clone(), listed.device.clone()));
    walks.allow(options.walk);
    let connection = Arc::new(channel.try_clone()?);
    let session = Session::new(channel, opening.adapter.clone(), walks.clone(), &options.flags);
    let undo = |_: &_| drop(place::within(namespace, || Ok(fuse::unmount(&directory, true)?)));
    let session = session.inspect_err(undo).with_context(refused)?;

    let daemon = Arc::new(Daemon {
        mount: session.mount.clone(),
        connection,
        listed,
        opening,
        deputy: deputy.clone(),
        walks,
        options: options.into(),
        ending: <_>::default(),
        commands: <_>::default(),
    });
    let served = daemon.clone();
    // The first answer says that commands are heard too.
    let started = start_threads(&daemon, signals);
    let serving = spawn("session", move || session.serve(served))?;
    started.and_then(|()| ready()).inspect_err(|_| unmount(&daemon))?;
    let served = serving.join().map_err(|_| anyhow::anyhow!("serving failed"))?;
    daemon.outcome().and(served.map_err(Into::into))
}

fn start_threads(daemon: &Arc<Daemon>, mut signals: Signals) -> io::Result<()> {
    let (commands, asked, signalled) =
        (fuse::control::listen(&daemon.listed)?, daemon.clone(), daemon.clone());
    spawn("control", move || commands.for_each(|stream| asked.clone().accept(stream)))?;
    spawn("signals", move || signals.forever().next().map(|_| stop(&signalled)))?;
    spawn("remounts", remounts::follow(daemon.clone())?)?;
    daemon.opening.start_threads()
}

/// Detaches each of its mounts that can go without taking another filesystem along.
fn unmount(daemon: &Daemon) {
    daemon.walks.recall();
    for mount in daemon.mounts().into_iter().rev() {
        if let Err(error) = daemon.deputy.run(&Errand::Detach { device: mount.device, id: mount.id }) {
            log::error!("cannot unmount {}: {error}", mount.directory.display());
        }
    }
}

/// Unmounts on a signal. If the filesystem stays in use, it is closed all the same and the process ends.
fn stop(daemon: &Daemon) {
    unmount(daemon);
    std::thread::sleep(GRACE);
    if fuse::is_connected(&daemon.connection) {
        log::warn!("stopping although the filesystem is still in use");
        std::process::exit(daemon.outcome().inspect_err(|error| log::error!("{error:#}")).is_err().into());
    }
}

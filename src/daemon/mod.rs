//! The life of a mount: open the image, serve it with its background threads, and close it.

pub mod background;
pub mod control;
pub mod input;
pub mod options;

use crate::adapt::{self, Adapter};
use crate::console::image;
use crate::device::{Device, Emulated, FileDevice, Scheduled};
use crate::drive::Profile;
use crate::fs::Filesystem;
use crate::fuse::mounts::{self, Listed};
use crate::fuse::{self, Mount};
use crate::volume;
use anyhow::{Context, Result};
use options::MountOptions;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

/// How long programs get to close their files after a signal.
const GRACE: Duration = Duration::from_secs(2);

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    std::thread::Builder::new().name(name.into()).spawn(work)
}

/// The drive to plan and schedule for.
fn profile(options: &MountOptions) -> Profile {
    options.drive.clone().or_else(|| options.emulate.clone()).unwrap_or_default()
}

fn stack(file: Arc<FileDevice>, options: &MountOptions) -> Arc<dyn Device> {
    let mut device: Arc<dyn Device> = file;
    if let Some(profile) = &options.emulate {
        device = Arc::new(Emulated::new(device, profile));
    }
    if let Some(policy) = options.scheduler {
        device = Arc::new(Scheduled::new(device, policy, &profile(options)));
    }
    device
}

/// Mounts `image` at `directory`, a resolved path, calls `ready`, and returns after the unmount.
pub fn run(
    image: &Path,
    directory: &Path,
    options: &MountOptions,
    ready: impl FnOnce() -> io::Result<()>,
) -> Result<()> {
    // A thread that ended alone would leave requests unanswered and its locks in doubt.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let writable = !options.flags.read_only;
    let file = Arc::new(image::open_device(image, writable)?);
    let adapts = writable && options.adapt.unwrap_or_else(|| !file.is_solid_state());
    let volume_options = volume::Options {
        writable,
        logging: adapts,
        profile: profile(options),
        ..volume::Options::default()
    };
    tune_heap();
    let filesystem = Filesystem::open(stack(file.clone(), options), volume_options, options.cache_bytes);
    let filesystem = Arc::new(filesystem.with_context(|| image.display().to_string())?);
    filesystem.volume().start_prefetching()?;
    let settings =
        adapt::Settings { profile: profile(options), interval: adapts.then_some(options.interval) };
    let adapter = Arc::new(Adapter::new(filesystem.clone(), settings));

    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let mount =
        Mount::new(filesystem.clone(), adapter.clone(), &image.canonicalize()?, directory, &options.flags)
            .with_context(|| format!("cannot mount at {}", directory.display()))?;
    let started = start_threads(&filesystem, &adapter, directory, signals)
        .and_then(|threads| Ok(ready().map(|()| threads)?));
    let threads = started.inspect_err(|_| drop(fuse::unmount(directory, true)))?;

    let volume = filesystem.volume().clone();
    let served = mount.serve(move || {
        // Without it, others are refused for the moment that remains, where they could have waited.
        let _ = file.announce_leaving();
        volume.activity().close();
    });
    filesystem.volume().activity().close();
    threads.into_iter().for_each(|thread| drop(thread.join()));
    adapter.finish();
    filesystem.close()?;
    Ok(served?)
}

/// Returns the threads that must end before the filesystem is closed.
fn start_threads(
    filesystem: &Arc<Filesystem>,
    adapter: &Arc<Adapter>,
    directory: &Path,
    mut signals: Signals,
) -> Result<Vec<JoinHandle<()>>> {
    let listed = mounts::all()?.into_iter().rfind(|mount| mount.directory == directory);
    let listed = listed.context("the new mount is not in the kernel's list")?;
    let listener = fuse::control::Listener::bind(&listed)?;
    let [kept, controlled, signalled] = [(); 3].map(|()| filesystem.clone());
    let [asked, timed] = [(); 2].map(|()| adapter.clone());
    spawn("control", move || control::serve(&listener, &controlled, &asked))?;
    spawn("signals", move || {
        if signals.forever().next().is_some() {
            stop(&signalled, &listed);
        }
    })?;
    Ok(vec![spawn("upkeep", move || kept.keep_up())?, spawn("adapt", move || timed.run())?])
}

/// Unmounts on a signal. If files stay open, everything is made durable and the process ends.
fn stop(filesystem: &Filesystem, listed: &Listed) {
    if filesystem.is_attached() && mounts::all().is_ok_and(|mounts| mounts.contains(listed)) {
        // Pages that were changed through a mapping are only in the kernel so far.
        let _ = std::fs::File::open(&listed.directory).map(rustix::fs::syncfs);
        if let Err(error) = fuse::unmount(&listed.directory, true) {
            log::error!("cannot unmount {}: {error}", listed.directory.display());
        }
    }
    if filesystem.volume().activity().sleep(GRACE) {
        log::warn!("stopping although files are still open");
        std::process::exit(filesystem.sync().is_err().into());
    }
}

/// Keeps glibc's heap close to `cache=`. Any thread may fill the caches, so a heap for each would hold
/// them several times over, and large buffers that come and go between tree nodes would leave holes.
fn tune_heap() {
    #[cfg(target_env = "gnu")]
    for (setting, value) in
        [(libc::M_ARENA_MAX, 1), (libc::M_MMAP_THRESHOLD, 128 << 10), (libc::M_TRIM_THRESHOLD, 4 << 20)]
    {
        // SAFETY: the call takes integers only.
        unsafe { libc::mallopt(setting, value) };
    }
}

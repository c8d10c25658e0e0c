//! The open filesystem, with the threads that work on it in the background.

use super::drives::OpenDrives;
use super::options::MountOptions;
use crate::adapt::{self, Adapter};
use crate::console::drives::Drives;
use crate::drive::Profile;
use crate::fs::Filesystem;
use crate::volume::{self, Standing, shown};
use anyhow::Result;
use parking_lot::Mutex;
use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

pub(super) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    std::thread::Builder::new().name(name.into()).spawn(work)
}

pub(super) struct Opening {
    pub held: OpenDrives,
    pub filesystem: Arc<Filesystem>,
    pub adapter: Arc<Adapter>,
    is_solid_state: bool,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

/// The drive to plan and schedule for.
fn profile(options: &MountOptions) -> Profile {
    options.drive.clone().or_else(|| options.emulate.clone()).unwrap_or_default()
}

fn adapts(is_solid_state: bool, options: &MountOptions) -> bool {
    options.adapt.unwrap_or(!is_solid_state)
}

/// The time between rounds, if there are any.
fn interval(is_solid_state: bool, options: &MountOptions) -> Option<Duration> {
    (!options.flags.read_only && adapts(is_solid_state, options)).then_some(options.interval)
}

impl Opening {
    pub fn new(drives: &Drives, options: &MountOptions) -> Result<Self> {
        let is_solid_state = drives.all().all(|drive| drive.file.is_solid_state());
        let held = OpenDrives::new(drives, options.emulate.clone());
        let interval = interval(is_solid_state, options);
        let volume_options = volume::Options {
            writable: !options.flags.read_only,
            logging: interval.is_some(),
            profile: profile(options),
            scheduler: options.scheduler,
            ..volume::Options::default()
        };
        let filesystem = Arc::new(Filesystem::open(
            drives.wrapped(|file| held.wrap(file)),
            volume_options,
            options.cache_bytes,
        )?);
        for disk in filesystem.volume().disks().iter().filter(|disk| disk.standing != Standing::Whole) {
            let state = if disk.standing == Standing::Stale { "out of date" } else { "missing" };
            log::warn!("{} is {state}, so the mirror has one copy of everything", shown(&disk.path));
        }
        filesystem.store().set_discarding(options.discard);
        filesystem.volume().start_prefetching()?;
        let adapter = Arc::new(Adapter::new(
            filesystem.clone(),
            adapt::Settings { profile: profile(options), interval },
        ));
        adapter.learner().set_expectant(adapts(is_solid_state, options));
        Ok(Self { held, filesystem, adapter, is_solid_state, threads: Mutex::default() })
    }

    pub fn start_threads(&self) -> io::Result<()> {
        let (kept, timed) = (self.filesystem.clone(), self.adapter.clone());
        self.threads.lock().push(spawn("upkeep", move || kept.keep_up())?);
        self.threads.lock().push(spawn("adapt", move || timed.run())?);
        self.start_catching_up()
    }

    /// Has a stale disk of a mirror brought up to date in the background, and an SSD kept filled.
    pub fn start_catching_up(&self) -> io::Result<()> {
        let (adapter, mut threads) = (self.adapter.clone(), self.threads.lock());
        threads.retain(|thread| !thread.is_finished());
        if self.filesystem.volume().has_ssd() {
            let adapter = adapter.clone();
            threads.push(spawn("ssd", move || adapter.keep_ssd_filled())?);
        }
        if self.filesystem.volume().has_stale_disk() {
            threads.push(spawn("catch-up", move || adapter.catch_up_unasked())?);
        }
        Ok(())
    }

    pub fn end_threads(&self) {
        self.filesystem.volume().activity().close();
        drop(self.adapter.hold_rounds());
        self.threads.lock().drain(..).for_each(|thread| drop(thread.join()));
    }

    /// Goes from one mount's options to another's.
    pub fn change(&self, from: &MountOptions, to: &MountOptions) {
        if interval(self.is_solid_state, from) != interval(self.is_solid_state, to) {
            self.adapter.set_interval(interval(self.is_solid_state, to));
        }
        self.adapter.learner().set_expectant(adapts(self.is_solid_state, to));
        self.filesystem.store().set_discarding(to.discard);
    }

    pub fn thaw(&self) -> Result<()> {
        self.held.each(|drive| drive.file.make_writable())?;
        self.filesystem.thaw()?;
        Ok(self.start_catching_up()?)
    }
}

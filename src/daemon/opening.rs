//! One opening of the filesystem, with the threads that work on it in the background.

use super::options::MountOptions;
use crate::adapt::{self, Adapter};
use crate::device::{Device, Emulated, FileDevice, Scheduled};
use crate::drive::Profile;
use crate::fs::Filesystem;
use crate::volume;
use anyhow::Result;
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
    pub file: Arc<FileDevice>,
    pub filesystem: Arc<Filesystem>,
    pub adapter: Arc<Adapter>,
    threads: Vec<JoinHandle<()>>,
}

/// The drive to plan and schedule for.
fn profile(options: &MountOptions) -> Profile {
    options.drive.clone().or_else(|| options.emulate.clone()).unwrap_or_default()
}

/// The time between rounds, if there are any.
fn interval(file: &FileDevice, options: &MountOptions) -> Option<Duration> {
    let adapts = !options.flags.read_only && options.adapt.unwrap_or_else(|| !file.is_solid_state());
    adapts.then_some(options.interval)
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

impl Opening {
    pub fn new(file: Arc<FileDevice>, options: &MountOptions) -> Result<Self> {
        let interval = interval(&file, options);
        let volume_options = volume::Options {
            writable: !options.flags.read_only,
            logging: interval.is_some(),
            profile: profile(options),
            ..volume::Options::default()
        };
        let filesystem =
            Arc::new(Filesystem::open(stack(file.clone(), options), volume_options, options.cache_bytes)?);
        filesystem.store().set_discarding(options.discard);
        filesystem.volume().start_prefetching()?;
        let adapter = Arc::new(Adapter::new(
            filesystem.clone(),
            adapt::Settings { profile: profile(options), interval },
        ));
        Ok(Self { file, filesystem, adapter, threads: Vec::new() })
    }

    pub fn start_threads(&mut self) -> io::Result<()> {
        let (kept, timed) = (self.filesystem.clone(), self.adapter.clone());
        self.threads.push(spawn("upkeep", move || kept.keep_up())?);
        self.threads.push(spawn("adapt", move || timed.run())?);
        Ok(())
    }

    pub fn end_threads(&mut self) {
        self.filesystem.volume().activity().close();
        drop(self.adapter.hold_rounds());
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }

    /// Goes from one mount's options to another's, as far as that needs no new opening.
    pub fn change(&self, from: &MountOptions, to: &MountOptions) {
        if interval(&self.file, from) != interval(&self.file, to) {
            self.adapter.set_interval(interval(&self.file, to));
        }
        self.filesystem.store().set_discarding(to.discard);
    }

    /// Leaves the image clean and durable. It can still be read, and is never written again.
    pub fn close(&self) -> Result<()> {
        let closed = self.filesystem.close();
        let frozen = self.filesystem.volume().freeze();
        Ok(closed.and(frozen.map_err(Into::into))?)
    }
}

//! The connection to the kernel, from its first request to its last.

use super::flags::Flags;
use super::mount::{Daemon, Mount};
use super::operations::Operations;
use super::{destroy, workers};
use crate::adapt::Adapter;
use crate::fs::Filesystem;
use fuser::{Config, SessionACL};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

/// A filesystem that is mounted, and that is served once [`Session::serve`] is called.
pub struct Session {
    requests: fuser::Session<Operations>,
    pub mount: Arc<Mount>,
}

impl Session {
    /// Answers the kernel's greeting on the `channel` of a new mount at `directory`.
    pub fn new(
        channel: OwnedFd,
        filesystem: Arc<Filesystem>,
        adapter: Arc<Adapter>,
        directory: &Path,
        flags: &Flags,
    ) -> io::Result<Self> {
        let mount = Arc::new(Mount::new(channel.try_clone()?, filesystem, adapter, directory, flags.clone()));
        let mut config = Config::default();
        config.n_threads = Some(workers::THREADS);
        // The kernel keeps other users out unless `allow_other` is set.
        let requests = fuser::Session::from_fd(Operations(mount.clone()), channel, SessionACL::All, config)?;
        mount.notifier.get_or_init(|| requests.notifier());
        Ok(Self { requests, mount })
    }

    /// Serves requests until the filesystem is unmounted and `daemon` has shut down.
    pub fn serve(self, daemon: Arc<dyn Daemon>) -> io::Result<()> {
        let Self { requests, mount } = self;
        mount.daemon.get_or_init(|| daemon.clone());
        let (destroyed, dismissed) = (daemon.clone(), mount.workers.clone());
        destroy::before_answer(requests.as_fd().as_raw_fd(), move || {
            destroyed.shut_down();
            dismissed.dismiss();
        });
        let watched = mount.workers.clone();
        let watcher = std::thread::Builder::new().name("watcher".into()).spawn(move || {
            watched.colocation.guard();
            daemon.shut_down();
        })?;
        let served = requests.run();
        mount.workers.dismiss();
        watcher.join().map_err(|_| io::Error::other("the thread that watches the mount failed")).and(served)
    }
}

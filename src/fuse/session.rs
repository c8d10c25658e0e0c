//! The connection to the kernel, from its first request to its last.

use super::destroy;
use super::flags::Flags;
use super::mount::{Daemon, Mount};
use super::observer::{Observer, Walks};
use super::operations::Operations;
use super::server::Server;
use super::workers::{self, Workers};
use crate::adapt::Adapter;
use fuser::{Config, SessionACL};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::{Arc, OnceLock};

/// A filesystem that is mounted, and that is served once [`Session::serve`] is called.
pub struct Session {
    requests: fuser::Session<Operations>,
    pub mount: Arc<Mount>,
}

impl Session {
    /// Answers the kernel's greeting on the `channel` of a new mount.
    pub fn new(
        channel: OwnedFd,
        adapter: Arc<Adapter>,
        walks: Arc<Walks>,
        flags: &Flags,
    ) -> io::Result<Self> {
        let (workers, notifier) =
            (Arc::new(Workers::new(channel.try_clone()?)?), Arc::<OnceLock<_>>::default());
        let fs = adapter.filesystem().clone();
        let observer = Observer::new(adapter.learner().clone(), walks, workers.clone());
        let server = Server::new(fs, observer, flags.clone(), notifier.clone()).into();
        let mount = Arc::new(Mount { server, workers, daemon: OnceLock::new() });
        let mut config = Config::default();
        config.n_threads = Some(workers::THREADS);
        // The kernel keeps other users out unless `allow_other` is set.
        let requests = fuser::Session::from_fd(Operations(mount.clone()), channel, SessionACL::All, config)?;
        notifier.get_or_init(|| requests.notifier());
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

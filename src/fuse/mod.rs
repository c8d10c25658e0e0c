//! The adapter between the kernel and `fs`: mounting, the threads that serve, and the operations.

pub mod control;
mod convert;
mod escort;
mod kernel;
mod listings;
pub mod mounts;
mod observer;
mod operations;
mod privileges;
mod processes;
mod server;
mod workers;

pub use kernel::{Flags, check_available, unmount};

use crate::fs::Filesystem;
use fuser::{Config, Session, SessionACL};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::{Arc, OnceLock};

/// The request that fstrim(8) makes.
pub const FITRIM: u32 = 0xc018_5879;

/// A filesystem that is mounted, and that is served once [`Mount::serve`] is called.
pub struct Mount {
    session: Session<server::Server>,
    connection: Arc<OwnedFd>,
    workers: Arc<workers::Workers>,
}

/// Whether the kernel has ended the connection, which it does before `umount` returns.
fn has_ended(connection: &OwnedFd, patience: Option<&Timespec>) -> bool {
    let mut watched = [PollFd::new(connection, PollFlags::empty())];
    poll(&mut watched, patience).is_ok() && watched[0].revents().contains(PollFlags::ERR)
}

impl Mount {
    /// Mounts `filesystem` at `directory`, under the name `source`.
    pub fn new(
        filesystem: Arc<Filesystem>,
        adapter: Arc<crate::adapt::Adapter>,
        source: &Path,
        directory: &Path,
        flags: &Flags,
    ) -> io::Result<Self> {
        let channel = kernel::mount(source, directory, flags)?;
        let start = || {
            let connection = Arc::new(channel.try_clone()?);
            let watched = connection.clone();
            filesystem.store().attach(Box::new(move || !has_ended(&watched, Some(&Timespec::default()))));
            let (workers, notifier) =
                (Arc::new(workers::Workers::new(connection.clone())), Arc::new(OnceLock::new()));
            let notes_access = flags.relatime && !flags.read_only;
            let server = server::Server::new(
                filesystem,
                observer::Observer::new(adapter, directory),
                workers.clone(),
                notifier.clone(),
                notes_access,
            );
            let mut config = Config::default();
            config.n_threads = Some(workers::THREADS);
            // The kernel keeps other users out unless `allow_other` is set.
            let session = Session::from_fd(server, channel, SessionACL::All, config)?;
            notifier.get_or_init(|| session.notifier());
            Ok(Self { session, connection, workers })
        };
        start().inspect_err(|_| drop(unmount(directory, true)))
    }

    /// Serves requests until the filesystem is unmounted and the last one has ended. `unmounted`
    /// is called as soon as the kernel lets go.
    pub fn serve(self, unmounted: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let Self { session, connection, workers } = self;
        let watched = workers.clone();
        let watcher = std::thread::Builder::new().name("watcher".into()).spawn(move || {
            watched.escort.guard();
            // Polling any earlier would have the kernel wake this thread for every request.
            while !has_ended(&connection, None) {}
            unmounted();
        })?;
        session.run()?;
        workers.dismiss();
        watcher.join().map_err(|_| io::Error::other("the thread that watches the mount failed"))
    }
}

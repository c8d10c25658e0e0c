//! What every request goes through, and what the daemon may change under a live mount.

use super::control::relay::Relay;
use super::destroy;
use super::flags::Flags;
use super::processes::Call;
use super::server::{Server, Serving};
use super::workers::{self, Workers};
use crate::adapt::Adapter;
use crate::fs::Filesystem;
use crate::volume::Context;
use fuser::{Notifier, Request};
use parking_lot::{RwLock, RwLockWriteGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// A request in hand may wait for a later one, so those are held up for no longer than this at a time.
const HOLDING_UP: Duration = Duration::from_millis(100);

/// What a mount asks of the process that serves it.
pub trait Daemon: Send + Sync {
    /// The kernel is making the mount read-only, or has made it writable.
    fn set_read_only(&self, read_only: bool);

    /// A command has connected.
    fn accept(self: Arc<Self>, stream: UnixStream, is_owner: bool);

    /// The filesystem is unmounted. If the kernel waits, it does so until this returns.
    fn shut_down(&self);
}

pub struct Mount {
    /// Shared by the requests in hand.
    server: RwLock<Server>,
    directory: PathBuf,
    connection: Arc<OwnedFd>,
    pub(super) workers: Arc<Workers>,
    pub(super) notifier: Arc<OnceLock<Notifier>>,
    pub(super) relay: Relay,
    pub(super) daemon: OnceLock<Arc<dyn Daemon>>,
}

/// Whether the kernel has ended the connection, which it does before `umount` returns.
fn has_ended(connection: &OwnedFd) -> bool {
    let mut watched = [PollFd::new(connection, PollFlags::empty())];
    poll(&mut watched, Some(&Timespec::default())).is_ok() && watched[0].revents().contains(PollFlags::ERR)
}

fn attach(filesystem: &Filesystem, connection: Arc<OwnedFd>) {
    filesystem.store().attach(Box::new(move || !has_ended(&connection)));
}

impl Mount {
    pub(super) fn new(
        connection: OwnedFd,
        filesystem: Arc<Filesystem>,
        adapter: Arc<Adapter>,
        directory: &Path,
        flags: Flags,
    ) -> Self {
        let (connection, notifier) = (Arc::new(connection), Arc::<OnceLock<_>>::default());
        attach(&filesystem, connection.clone());
        Self {
            server: Server::new(filesystem, adapter, directory, flags, notifier.clone()).into(),
            directory: directory.into(),
            workers: Arc::new(Workers::new(connection.clone())),
            connection,
            notifier,
            relay: Relay::default(),
            daemon: OnceLock::new(),
        }
    }

    pub fn is_attached(&self) -> bool {
        !has_ended(&self.connection)
    }

    pub fn adapter(&self) -> Arc<Adapter> {
        self.server.read().adapter.clone()
    }

    /// Ends the daemon's own use of the mount, before it is unmounted or remounted.
    pub fn let_go(&self) {
        self.server.read().observer.let_go();
    }

    /// Runs `work` while no request is in hand, and goes by `flags` afterwards.
    pub fn between_requests<T>(&self, flags: &Flags, work: impl FnOnce() -> T) -> T {
        let mut server = self.exclusively();
        server.flags = flags.clone();
        work()
    }

    /// Serves from what `open` returns, which runs while no request is in hand.
    pub fn reopen<E>(
        &self,
        flags: &Flags,
        open: impl FnOnce() -> Result<(Arc<Filesystem>, Arc<Adapter>), E>,
    ) -> Result<(), E> {
        let mut server = self.exclusively();
        let (filesystem, adapter) = open()?;
        attach(&filesystem, self.connection.clone());
        server.flags = flags.clone();
        let earlier = server.switch_to(filesystem, adapter, &self.directory);
        // The earlier observer may have requests of its own to wait for.
        drop((server, earlier));
        Ok(())
    }

    pub(super) fn exclusively(&self) -> RwLockWriteGuard<'_, Server> {
        loop {
            match self.server.try_write_for(HOLDING_UP) {
                Some(server) => return server,
                None => std::thread::sleep(HOLDING_UP),
            }
        }
    }

    pub(super) fn accept(&self, stream: UnixStream, is_owner: bool) {
        if let Some(daemon) = self.daemon.get() {
            daemon.clone().accept(stream, is_owner);
        }
    }

    /// Runs a request, including its reply. This thread may be parked afterwards.
    pub(super) fn run(&self, request: &Request, work: impl FnOnce()) {
        self.workers.run(request.pid(), || destroy::answering(work));
    }

    /// Runs a request on its program's behalf.
    pub(super) fn handle(&self, request: &Request, work: impl FnOnce(&Serving)) {
        self.run(request, || self.on_behalf(request, work));
    }

    /// The kernel forgets in batches, so this thread is not parked with the rest of one in hand.
    pub(super) fn handle_part(&self, request: &Request, work: impl FnOnce(&Serving)) {
        self.workers.run_part(|| self.on_behalf(request, work));
    }

    /// Runs a request that changes something. The kernel tells of no remount, so this may be the first sign of one.
    pub(super) fn change(&self, request: &Request, work: impl FnOnce(&Serving)) {
        self.run(request, || {
            if self.server.read().flags.read_only {
                self.set_read_only(false);
            }
            self.on_behalf(request, work);
        });
    }

    /// Runs a request to make all durable, which is also the last before a remount to read-only.
    pub(super) fn synchronize(&self, request: &Request, work: impl FnOnce(&Serving)) {
        self.run(request, || {
            let call = self.server.read().call(request);
            if call == Some(Call::RemountReadOnly) {
                self.set_read_only(true);
            }
            self.on_behalf(request, work);
        });
    }

    fn set_read_only(&self, read_only: bool) {
        workers::step_aside();
        self.daemon.get().into_iter().for_each(|daemon| daemon.set_read_only(read_only));
    }

    fn on_behalf(&self, request: &Request, work: impl FnOnce(&Serving)) {
        let server = self.server.read();
        let context = Context {
            before_waiting: workers::step_aside,
            before_waiting_briefly: workers::step_aside_if_wanted,
            ..server.observer.context(request.pid())
        };
        work(&server.serving(context));
    }
}

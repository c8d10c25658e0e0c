//! What every request goes through, and what the daemon may change under a live mount.

use super::destroy;
use super::flags::Flags;
use super::server::{Server, Serving};
use super::workers::{self, Workers};
use crate::device::Class;
use crate::volume::Context;
use fuser::{INodeNo, Request};
use parking_lot::{RwLock, RwLockReadGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// A request in hand may wait for a later one, so those are held up for no longer than this at a time.
const HOLDING_UP: Duration = Duration::from_millis(100);

/// What a mount asks of the process that serves it. The kernel tells of no remount, so the first two are
/// the only signs of one that come in time.
pub trait Daemon: Send + Sync {
    /// The kernel has asked for a change, so the mount is writable. Returns whether the filesystem is too.
    fn make_writable(&self) -> bool;

    /// The kernel has asked for a sync, which is also the last request of a remount to read-only.
    fn before_sync(&self);

    /// A command has connected.
    fn accept(self: Arc<Self>, stream: UnixStream);

    /// The filesystem is unmounted. If the kernel waits, it does so until this returns.
    fn shut_down(&self);
}

pub struct Mount {
    /// Shared by the requests in hand.
    pub(super) server: RwLock<Server>,
    pub(super) workers: Arc<Workers>,
    pub(super) daemon: OnceLock<Arc<dyn Daemon>>,
}

/// Whether the kernel has yet to end the connection, which it does before `umount` returns.
pub fn is_connected(connection: &OwnedFd) -> bool {
    let mut watched = [PollFd::new(connection, PollFlags::empty())];
    poll(&mut watched, Some(&Timespec::default())).is_err() || !watched[0].revents().contains(PollFlags::ERR)
}

impl Mount {
    /// Runs `work` while no request is in hand. If it succeeds or they are read-only, `flags` hold afterwards.
    pub fn between_requests<E>(&self, flags: &Flags, work: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        let mut server = loop {
            match self.server.try_write_for(HOLDING_UP) {
                Some(server) => break server,
                None => std::thread::sleep(HOLDING_UP),
            }
        };
        let outcome = work();
        if outcome.is_ok() || flags.read_only {
            server.flags = flags.clone();
        }
        outcome
    }

    /// Makes the kernel drop the pages and attributes that it has cached of the mount.
    pub fn forget_cached(&self) {
        self.server.read().forget_cached();
    }

    /// Runs a request, including its reply. This thread may be parked afterwards.
    pub(super) fn run(&self, request: &Request, work: impl FnOnce()) {
        self.workers.run(request.pid(), || destroy::answering(work));
    }

    /// Runs a request on its program's behalf.
    pub(super) fn handle(&self, request: &Request, work: impl FnOnce(&Serving)) {
        self.run(request, || on_behalf(self.server.read(), request, Class::Wait, work));
    }

    /// The kernel forgets in batches, so this thread is not parked with the rest of one in hand.
    pub(super) fn handle_part(&self, request: &Request, work: impl FnOnce(&Serving)) {
        self.workers.run_part(|| on_behalf(self.server.read(), request, Class::Wait, work));
    }

    /// Runs a request that changes these inodes, and in a directory the name that is given with it.
    pub(super) fn change(
        &self,
        request: &Request,
        touched: &[(INodeNo, Option<&OsStr>)],
        work: impl FnOnce(&Serving),
    ) {
        self.run(request, || {
            let (mut server, mut may_write) = (self.server.read(), true);
            while server.flags.read_only && may_write {
                drop(server);
                workers::step_aside();
                may_write = self.daemon.get().is_some_and(|daemon| daemon.make_writable());
                server = self.server.read();
            }
            on_behalf(server, request, Class::Change, |it| {
                let was_sound = it.fs.volume().check_writable().is_ok();
                work(it);
                if was_sound && it.fs.volume().check_writable().is_err() {
                    // A change whose record could not be written has failed, and is seen all the same.
                    it.uncache(touched);
                }
            });
        });
    }

    /// Runs a request to make all durable.
    pub(super) fn synchronize(&self, request: &Request, work: impl FnOnce(&Serving)) {
        self.run(request, || {
            workers::step_aside();
            self.daemon.get().inspect(|daemon| daemon.before_sync());
            on_behalf(self.server.read(), request, Class::Wait, work);
        });
    }
}

fn on_behalf(server: RwLockReadGuard<Server>, request: &Request, class: Class, work: impl FnOnce(&Serving)) {
    let context = Context {
        class,
        before_waiting: workers::step_aside,
        before_waiting_briefly: workers::step_aside_if_wanted,
        ..server.observer.context(request.pid())
    };
    work(&server.serving(context));
}

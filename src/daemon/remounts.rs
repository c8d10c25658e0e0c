//! Keeps up with remounts and unmounts that go straight to the kernel, as those of a shutdown do.

use super::state::Daemon;
use crate::fuse::{self, Flags, mounts};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use std::io;
use std::sync::Arc;

/// While the daemon writes unasked, it looks at its mounts this often.
const PAUSE: Timespec = Timespec { tv_sec: 0, tv_nsec: 250_000_000 };

/// Returns the work for a thread of its own.
///
/// The list of mounts announces no remount by fsconfig(2), and none from another namespace. So whatever asks
/// whether the filesystem is still mounted, as all background work does, also has it looked at.
pub(super) fn follow(daemon: Arc<Daemon>) -> io::Result<impl FnOnce()> {
    let (list, nudges) = (
        mounts::watch(super::root::followed_process())?,
        Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?),
    );
    let (connection, nudged) = (daemon.connection.clone(), nudges.clone());
    daemon.opening.filesystem.store().attach(Box::new(move || {
        let _ = rustix::io::write(&*nudged, &1u64.to_ne_bytes());
        fuse::is_connected(&connection)
    }));
    Ok(move || {
        let mut known = daemon.listed.flags.clone();
        loop {
            let mut watched = [PollFd::new(&list, PollFlags::PRI), PollFd::new(&*nudges, PollFlags::IN)];
            if poll(&mut watched[..1], Some(&PAUSE)) == Ok(0) {
                let _ = poll(&mut watched, None);
            }
            let _ = rustix::io::read(&*nudges, &mut [0; 8]);
            look(&daemon, &mut known);
        }
    })
}

fn look(daemon: &Daemon, known: &mut Flags) {
    let first = || daemon.mounts().into_iter().next().map(|mount| mount.flags);
    let Some(flags) = first() else { return daemon.walks.recall() };
    let has_changed = std::mem::replace(known, flags.clone()) != flags;
    if has_changed || flags.read_only {
        // It is read again under the daemon's lock. A remount to writable and back may have passed unseen,
        // and one to read-only is listed only after the daemon has followed it.
        daemon.change_flags(|own| match first() {
            Some(listed) if has_changed => *own = listed,
            listed => own.read_only |= listed.is_some_and(|it| it.read_only),
        });
    }
}

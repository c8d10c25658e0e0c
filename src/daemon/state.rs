//! A live mount's daemon. It alone makes the filesystem read-only and writable, and shuts it down.
//!
//! It learns of a remount from the helper, from the kernel's requests, or from the list of mounts. Going
//! read-only gives up nothing that the way back needs, so being wrong for a moment costs only time.

use super::control::{self, Commands};
use super::drives::{Change, News};
use super::opening::Opening;
use super::options::MountOptions;
use crate::fuse::mounts::{self, Listed};
use crate::fuse::{self, Deputy, Errand, Flags, Mount, Walks};
use crate::system::udev;
use anyhow::{Context, Result};
use parking_lot::Mutex;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

#[derive(Default)]
pub(super) struct Ending {
    has_begun: AtomicBool,
    /// How it went.
    outcome: Mutex<Option<Result<()>>>,
}

pub(super) struct Daemon {
    pub mount: Arc<Mount>,
    pub connection: Arc<OwnedFd>,
    /// Its first mount. All have the same device number.
    pub listed: Listed,
    pub opening: Opening,
    pub deputy: Arc<Deputy>,
    pub walks: Arc<Walks>,
    /// Held throughout each change of state.
    pub options: Mutex<MountOptions>,
    pub ending: Ending,
    pub commands: Commands,
}

impl Daemon {
    fn is_mounted(&self) -> bool {
        !self.ending.has_begun.load(SeqCst) && fuse::is_connected(&self.connection)
    }

    /// Its mounts in the namespace that it follows, the oldest first. Once it is unmounted, another may have its number.
    pub fn mounts(&self) -> Vec<Listed> {
        let all = mounts::seen_by(super::root::followed_process()).unwrap_or_default();
        all.into_iter().filter(|mount| mount.device == self.listed.device && self.is_mounted()).collect()
    }

    /// Goes by the flags that `edit` leaves, and returns whether it could.
    pub fn change_flags(&self, edit: impl FnOnce(&mut Flags)) -> bool {
        let present = &mut *self.options.lock();
        let mut wanted = present.clone();
        edit(&mut wanted.flags);
        self.change(present, wanted).inspect_err(|error| log::error!("{error:#}")).is_ok()
            && self.is_mounted()
    }

    fn change(&self, present: &mut MountOptions, wanted: MountOptions) -> Result<()> {
        if !self.is_mounted() {
            return Ok(());
        }
        let (was_read_only, flags) = (present.flags.read_only, &wanted.flags);
        if was_read_only && !flags.read_only {
            // A scrub would go on reading by a map that an upgrade replaces.
            let _no_round = self.opening.adapter.hold_rounds();
            self.mount.between_requests(flags, || self.opening.thaw()).context("cannot make it writable")?;
        }
        let before = std::mem::replace(present, wanted);
        self.opening.change(&before, present);
        self.walks.allow(present.walk);
        match (was_read_only, present.flags.read_only) {
            (false, true) => self.freeze(&present.flags),
            _ if present.flags == before.flags => Ok(()),
            _ => self.mount.between_requests(&present.flags, || Ok(())),
        }
    }

    fn freeze(&self, flags: &Flags) -> Result<()> {
        self.opening.adapter.finish();
        let _no_round = self.opening.adapter.hold_rounds();
        let flags = Flags { read_only: true, ..flags.clone() };
        Ok(self.mount.between_requests(&flags, || self.opening.filesystem.freeze())?)
    }

    /// Shuts down, unless that is done, and says how it went.
    pub fn outcome(&self) -> Result<()> {
        fuse::Daemon::shut_down(self);
        self.ending.outcome.lock().replace(Ok(())).unwrap_or(Ok(()))
    }
}

impl control::Served for Daemon {
    fn adapter(&self) -> Arc<crate::adapt::Adapter> {
        self.opening.adapter.clone()
    }

    fn forget_cached(&self) {
        self.mount.forget_cached();
    }

    fn change_disks(&self, change: &Change, send: &(dyn Fn(News) -> bool + Sync)) {
        self.opening.held.change(&self.opening.adapter, change, send);
        // What an interrupted command has left goes on.
        if self.is_mounted()
            && let Err(error) = self.opening.start_catching_up()
        {
            log::error!("the mirror could not be made whole: {error}");
        }
    }

    fn remount(&self, written: &[String], flags: Option<Flags>) -> Result<Vec<String>> {
        let present = &mut *self.options.lock();
        let (options, refused) = present.changed_by(written)?;
        flags
            .map_or(Ok(()), |flags| self.change(present, MountOptions { flags, ..options }))
            .map(|()| refused)
    }
}

impl fuse::Daemon for Daemon {
    fn make_writable(&self) -> bool {
        self.change_flags(|flags| flags.read_only = false)
    }

    fn before_sync(&self) {
        let ask = || self.deputy.run(&Errand::AskIfReadOnly { device: self.listed.device.clone() });
        let is_writable = !self.options.lock().flags.read_only;
        if is_writable && ask().unwrap_or(false) {
            self.change_flags(|flags| flags.read_only = true);
        }
    }

    fn accept(self: Arc<Self>, stream: UnixStream) {
        if self.is_mounted() {
            self.commands.answer(stream, self.clone());
        }
    }

    fn shut_down(&self) {
        // The kernel waits for the daemon of a device, unless the connection was ended by force. Then the
        // device may be somebody else's already, so the journal is flushed and left to the next mount.
        let is_forced = self.listed.holds_device && !fuse::is_connected(&self.connection);
        if !self.ending.has_begun.swap(true, SeqCst) && is_forced {
            let flushed = self.opening.filesystem.volume().freeze();
            log::warn!(
                "it was unmounted by force: {}",
                flushed.map_or_else(|it| it.to_string(), |()| "all is kept".into())
            );
        }
        let (options, outcome) = (self.options.lock(), &mut *self.ending.outcome.lock());
        if outcome.is_none() {
            // Without it, others are refused for the moment that remains, where they could have waited.
            let _ = self.opening.held.each(|drive| drive.file.announce_leaving());
            self.opening.end_threads();
            let closed = self.freeze(&options.flags);
            *outcome =
                Some(closed.and(self.opening.held.each(|drive| drive.file.release()).map_err(Into::into)));
            drop(options);
            // Root's umount(8) runs no helper for an absolute path, so this cannot be left to one.
            if self.listed.holds_device {
                udev::settle();
            }
        }
    }
}

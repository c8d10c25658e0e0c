//! A live mount's daemon: going read-only, becoming writable again, and shutting down.

use super::control::{self, Commands};
use super::opening::Opening;
use super::options::MountOptions;
use crate::fuse::mounts::{self, Listed};
use crate::fuse::{self, Flags, Mount};
use anyhow::{Context, Result};
use parking_lot::Mutex;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

struct State {
    opening: Opening,
    options: MountOptions,
    /// How shutting down went.
    outcome: Option<Result<()>>,
}

pub(super) struct Daemon {
    pub mount: Arc<Mount>,
    /// The number of the filesystem's device, which all its mounts have.
    device: String,
    state: Mutex<State>,
    is_leaving: AtomicBool,
    commands: Commands,
}

impl Daemon {
    pub fn new(mount: Arc<Mount>, listed: &Listed, opening: Opening, options: MountOptions) -> Self {
        let state = Mutex::new(State { opening, options, outcome: None });
        Self {
            mount,
            device: listed.device.clone(),
            state,
            is_leaving: false.into(),
            commands: <_>::default(),
        }
    }

    pub fn start_threads(&self) -> std::io::Result<()> {
        self.state.lock().opening.start_threads()
    }

    fn is_mounted(&self) -> bool {
        !self.is_leaving.load(SeqCst) && self.mount.is_attached()
    }

    /// Its mounts in this namespace, the oldest first. Once it is unmounted, another may have its number.
    pub fn mounts(&self) -> Vec<Listed> {
        let all = mounts::all().unwrap_or_default();
        all.into_iter().filter(|mount| mount.device == self.device && self.is_mounted()).collect()
    }

    /// Goes by the flags that `edit` leaves.
    pub fn change_flags(&self, edit: impl FnOnce(&mut Flags)) -> Result<()> {
        let state = &mut *self.state.lock();
        let mut options = state.options.clone();
        edit(&mut options.flags);
        self.change(state, options)
    }

    fn change(&self, state: &mut State, options: MountOptions) -> Result<()> {
        if state.outcome.is_some() {
            return Ok(());
        }
        if state.options.flags.read_only && !options.flags.read_only {
            return self.reopen(state, options).context("cannot make it writable");
        }
        let before = std::mem::replace(&mut state.options, options);
        state.opening.change(&before, &state.options);
        if state.options.flags.read_only && !before.flags.read_only {
            return self.close(state);
        }
        if state.options.flags != before.flags {
            self.mount.between_requests(&state.options.flags, || ());
        }
        Ok(())
    }

    fn close(&self, State { opening, options, .. }: &State) -> Result<()> {
        self.mount.let_go();
        opening.adapter.finish();
        let _no_round = opening.adapter.hold_rounds();
        self.mount.between_requests(&options.flags, || opening.close())
    }

    /// Opens the filesystem anew, which recovers and upgrades it as any writable mount does.
    fn reopen(&self, state: &mut State, options: MountOptions) -> Result<()> {
        let (earlier, mut opened) = (state.opening.file.clone(), None);
        self.mount.let_go();
        // A scrub would go on reading by the old map.
        let adapter = state.opening.adapter.clone();
        let no_round = adapter.hold_rounds();
        self.mount.reopen(&options.flags, || {
            let opening = opened.insert(match earlier.is_writable() {
                true => Opening::new(earlier.clone(), &options)?,
                false => earlier.reopen_writable(|file| Opening::new(Arc::new(file), &options))?,
            });
            anyhow::Ok((opening.filesystem.clone(), opening.adapter.clone()))
        })?;
        drop(no_round);
        state.options = options;
        std::mem::replace(&mut state.opening, opened.context("nothing was opened")?).end_threads();
        if !earlier.is_writable() {
            earlier.release()?;
        }
        Ok(state.opening.start_threads()?)
    }

    /// How shutting down went.
    pub fn outcome(&self) -> Result<()> {
        fuse::Daemon::shut_down(self);
        self.state.lock().outcome.replace(Ok(())).unwrap_or(Ok(()))
    }
}

impl control::Served for Daemon {
    fn adapter(&self) -> Arc<crate::adapt::Adapter> {
        self.mount.adapter()
    }

    fn remount(&self, written: &[String], flags: Option<Flags>) -> Result<Vec<String>> {
        let state = &mut *self.state.lock();
        let (options, refused) = state.options.changed_by(written)?;
        flags.map_or(Ok(()), |flags| self.change(state, MountOptions { flags, ..options })).map(|()| refused)
    }
}

impl fuse::Daemon for Daemon {
    fn set_read_only(&self, read_only: bool) {
        if let Err(error) = self.change_flags(|flags| flags.read_only = read_only) {
            log::error!("{error:#}");
        }
    }

    fn accept(self: Arc<Self>, stream: UnixStream, is_owner: bool) {
        if self.is_mounted() {
            self.commands.answer(stream, is_owner, self.clone());
        }
    }

    fn shut_down(&self) {
        self.is_leaving.store(true, SeqCst);
        let state = &mut *self.state.lock();
        if state.outcome.is_none() {
            // Without it, others are refused for the moment that remains, where they could have waited.
            let _ = state.opening.file.announce_leaving();
            state.opening.end_threads();
            let closed = self.close(state);
            let released = state.opening.file.release();
            state.outcome = Some(closed.and(released.map_err(Into::into)));
        }
    }
}

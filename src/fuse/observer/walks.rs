//! Sends a walker ahead of each program that begins its habit.
//!
//! A walker is a process of its own, so it never waits for an answer that only its own, dying,
//! process could give. It goes through a detached clone of the mount, so it never makes `umount`
//! fail as busy. The clone is made while the program's request is unanswered, and so while the program
//! itself keeps the mount busy.
//!
//! `umount` does not wait for a filesystem that a clone keeps alive. So there is a clone only while
//! every change is durable: it is made after a flush, and a change is flushed before it is answered,
//! and a second ends the walk. Walkers are also recalled when their program ends, when any mount
//! changes, and at each `statfs`, which umount(8) calls first.

use crate::adapt::Adapter;
use crate::ahead::Following;
use crate::fuse::workers::step_aside;
use crate::walker;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags, statx};
use rustix::io::Errno;
use rustix::mount::{OpenTreeFlags, open_tree};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

/// More would only take turns at the disk.
const MOST_WALKS: usize = 8;
/// A walker's reads may still arrive after it has ended.
const REMEMBERED_WALKERS: usize = 2 * MOST_WALKS;
const MOST_REMEMBERED_STARTS: usize = 256;
/// Changes that each need a flush of their own soon cost more than a walk gains.
const MOST_FLUSHES: u64 = 1;
/// How often a walk looks for a reason to end.
const TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 2_000_000 };
/// A walker may be waiting for a lock of the very program that recalls it.
const RECALL_PATIENCE: Duration = Duration::from_secs(2);

/// One start of one habit.
#[derive(Default)]
struct Start {
    /// The blocks of the habit that have been walked.
    walked: u64,
    is_walking: bool,
    has_flushed: bool,
}

#[derive(Default)]
struct State {
    /// By chain and process.
    starts: FxHashMap<(u32, u32), Start>,
    /// The latest walkers' processes, each with its chain.
    walkers: VecDeque<(u32, u32)>,
    clones: usize,
    recalls: u64,
    /// Set if this user may not clone mounts.
    is_barred: bool,
}

pub(super) struct Walks {
    adapter: Arc<Adapter>,
    directory: PathBuf,
    /// The mount's device number. Something else may come to be mounted at `directory`.
    device: Option<(u32, u32)>,
    state: Mutex<State>,
    ended: Condvar,
}

/// It asks the daemon nothing.
fn device(root: &OwnedFd) -> Option<(u32, u32)> {
    let status = statx(root, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::empty()).ok()?;
    Some((status.stx_dev_major, status.stx_dev_minor))
}

impl Walks {
    pub fn new(adapter: Arc<Adapter>, directory: &Path) -> Self {
        let device = rustix::fs::open(directory, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
            .ok()
            .and_then(|root| device(&root));
        Self { adapter, device, directory: directory.into(), state: Mutex::default(), ended: Condvar::new() }
    }

    /// The chain that `process` walks, if it is a walker.
    pub fn chain_of(&self, process: u32) -> Option<u32> {
        self.state.lock().walkers.iter().find(|walker| walker.0 == process).map(|walker| walker.1)
    }

    /// Returns once no clone of the mount is left.
    pub fn recall(&self) {
        let mut state = self.state.lock();
        state.recalls += 1;
        if state.clones > 0 {
            step_aside();
            self.ended.wait_while_for(&mut state, |state| state.clones > 0, RECALL_PATIENCE);
        }
    }

    /// Called while a request of the program is unanswered.
    pub fn follow(self: &Arc<Self>, following: Following) {
        let (filesystem, key) = (self.adapter.filesystem(), (following.chain, following.process));
        let mut state = self.state.lock();
        if state.starts.len() >= MOST_REMEMBERED_STARTS {
            state.starts.retain(|_, start| start.is_walking);
        }
        // A program's habits share many steps. Two walkers would take those twice, and listings that
        // overlap are dropped from the kernel's cache.
        let is_led = state.starts.iter().any(|(&(_, process), start)| process == key.1 && start.is_walking);
        let (is_free, recalls) = (!is_led && !state.is_barred && state.clones < MOST_WALKS, state.recalls);
        let start = state.starts.entry(key).or_default();
        // Each walker costs a process, so the next waits until the program has used half of the lead.
        if !is_free || following.reach <= start.walked || 2 * following.passed < start.walked {
            return;
        }
        let blocks = start.walked..following.reach;
        let (walks, thread) = (self.clone(), std::thread::Builder::new().name("walk".into()));
        filesystem.volume().set_write_through(true);
        if filesystem.store().has_unsynced() {
            // It is due within seconds anyway. The program's next request may then find all durable.
            if !std::mem::replace(&mut start.has_flushed, true) {
                _ = thread.spawn(move || walks.adapter.filesystem().sync());
            }
            return filesystem.volume().set_write_through(state.clones > 0);
        }
        start.is_walking = true;
        state.clones += 1;
        drop(state);

        step_aside();
        let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
        let clone = open_tree(rustix::fs::CWD, &self.directory, flags);
        self.state.lock().is_barred = matches!(clone, Err(Errno::PERM | Errno::NOSYS));
        let clone = clone.ok().filter(|clone| device(clone).is_some_and(|it| Some(it) == self.device));
        let walk = |clone| {
            thread.spawn(move || {
                let outcome = walks.walk(key, clone, blocks.clone(), recalls);
                let walked =
                    match outcome.inspect_err(|error| log::debug!("a habit could not be walked: {error}")) {
                        Ok(Outcome::Paused) => blocks.end,
                        Ok(Outcome::Recalled) => blocks.start,
                        Ok(Outcome::Over) | Err(_) => u64::MAX,
                    };
                walks.end(key, walked);
            })
        };
        if clone.map(walk).is_none_or(|thread| thread.is_err()) {
            self.end(key, u64::MAX);
        }
    }

    /// Notes that a clone is gone, and how far its habit has been walked.
    fn end(&self, key: (u32, u32), walked: u64) {
        let state = &mut *self.state.lock();
        state.starts.entry(key).and_modify(|start| (start.is_walking, start.walked) = (false, walked));
        state.clones -= 1;
        self.adapter.filesystem().volume().set_write_through(state.clones > 0);
        self.ended.notify_all();
    }

    fn walk(
        &self,
        (chain, process): (u32, u32),
        clone: OwnedFd,
        blocks: Range<u64>,
        recalls: u64,
    ) -> io::Result<Outcome> {
        let pidfd = |process: u32| {
            let pid = Pid::from_raw(process as i32).ok_or(Errno::SRCH)?;
            pidfd_open(pid, PidfdFlags::empty())
        };
        let (volume, program) = (self.adapter.filesystem().volume(), pidfd(process)?);
        let (flushes, mounts) = (volume.flushes(), File::open("/proc/thread-self/mountinfo")?);
        let Some(packed) = self.adapter.steps_to_walk(chain, process) else { return Ok(Outcome::Over) };
        let mut steps = File::from(rustix::fs::memfd_create("habit", rustix::fs::MemfdFlags::CLOEXEC)?);
        steps.write_all(&packed).and_then(|()| steps.rewind())?;
        let mut command = walker::command(clone, steps, blocks);
        let mut child = command.spawn()?;
        drop(command);
        {
            let walkers = &mut self.state.lock().walkers;
            walkers.truncate(REMEMBERED_WALKERS - 1);
            walkers.push_front((child.id(), chain));
        }
        let mut outcome = None;
        if let Ok(own) = pidfd(child.id()) {
            // The walker starts when its standard error is closed, now that its requests will be known as its own.
            drop(child.stderr.take());
            while outcome.is_none() {
                let [walker, started] = [&own, &program].map(|process| PollFd::new(process, PollFlags::IN));
                let mut watched = [walker, started, PollFd::new(&mounts, PollFlags::PRI)];
                _ = poll(&mut watched, Some(&TICK));
                let [has_walked, has_ended, has_remounted] = watched.map(|it| !it.revents().is_empty());
                if has_walked {
                    return Ok(if child.wait()?.code() == Some(walker::PAUSED.into()) {
                        Outcome::Paused
                    } else {
                        Outcome::Over
                    });
                }
                if has_ended || volume.flushes() > flushes + MOST_FLUSHES {
                    outcome = Some(Outcome::Over);
                } else if has_remounted || self.state.lock().recalls != recalls {
                    outcome = Some(Outcome::Recalled);
                }
            }
        }
        child.kill().and_then(|()| child.wait())?;
        Ok(outcome.unwrap_or(Outcome::Over))
    }
}

enum Outcome {
    /// It has gone as far as it was sent.
    Paused,
    Recalled,
    /// The habit has ended, or walking it no longer pays.
    Over,
}

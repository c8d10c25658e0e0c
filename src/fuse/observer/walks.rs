//! Sends a walker ahead of each program that begins its habit.
//!
//! An unmount is safe whatever a walker is doing, and whatever has been written. On a device, whose last
//! unmount must wait for the daemon, a walker uses the mount itself, so the unmount is either refused or the
//! last. No unmount of an image file waits, so there it uses a clone. Walkers are recalled when their
//! program ends, when the last mount goes, and by a `statfs` of the root, which umount(8) or its helper calls first.

use crate::adapt::Adapter;
use crate::ahead::Following;
use crate::fuse::errands::{Deputy, Errand};
use crate::fuse::workers::{self, Workers};
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// More would only take turns at the disk.
const MOST_WALKS: usize = 8;
/// A walker's reads may still arrive after it has ended.
const REMEMBERED_WALKERS: usize = 2 * MOST_WALKS;
const MOST_REMEMBERED_STARTS: usize = 256;
/// How often a walk looks whether it is recalled.
const TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 2_000_000 };
/// A walker may be waiting for a lock of the very program that recalls it.
const RECALL_PATIENCE: Duration = Duration::from_secs(10);

/// One start of one habit.
#[derive(Default)]
struct Start {
    /// The blocks of the habit that have been walked.
    walked: u64,
    is_walking: bool,
}

#[derive(Default)]
struct State {
    /// By chain and process.
    starts: FxHashMap<(u32, u32), Start>,
    /// The latest walkers' processes, each with its chain.
    walkers: VecDeque<(u32, u32)>,
    walks: usize,
    recalls: u64,
    is_allowed: bool,
}

pub struct Walks {
    adapter: Arc<Adapter>,
    deputy: Arc<Deputy>,
    /// The filesystem's device number.
    device: String,
    state: Mutex<State>,
    ended: Condvar,
}

impl Walks {
    pub fn new(adapter: Arc<Adapter>, deputy: Arc<Deputy>, device: String) -> Self {
        Self { adapter, deputy, device, state: Mutex::default(), ended: Condvar::new() }
    }

    pub fn allow(&self, is_allowed: bool) {
        self.state.lock().is_allowed = is_allowed;
    }

    /// The chain that `process` walks, if it is a walker.
    pub(super) fn chain_of(&self, process: u32) -> Option<u32> {
        self.state.lock().walkers.iter().find(|walker| walker.0 == process).map(|walker| walker.1)
    }

    /// Returns once no walker holds the mount.
    pub fn recall(&self) {
        let mut state = self.state.lock();
        state.recalls += 1;
        if state.walks > 0 {
            workers::step_aside();
            self.ended.wait_while_for(&mut state, |state| state.walks > 0, RECALL_PATIENCE);
        }
    }

    pub(super) fn follow(self: &Arc<Self>, following: Following, workers: &Workers) {
        let (key, mut state) = ((following.chain, following.process), self.state.lock());
        if state.starts.len() >= MOST_REMEMBERED_STARTS {
            state.starts.retain(|_, start| start.is_walking);
        }
        // A program's habits share many steps. Two walkers would take those twice, and listings that
        // overlap are dropped from the kernel's cache.
        let is_led = state.starts.iter().any(|(&(_, process), start)| process == key.1 && start.is_walking);
        let (is_free, recalls) = (!is_led && state.is_allowed && state.walks < MOST_WALKS, state.recalls);
        let start = state.starts.entry(key).or_default();
        // Each walker costs a process, so the next waits until the program has used half of the lead.
        if !is_free || following.reach <= start.walked || 2 * following.passed < start.walked {
            return;
        }
        let (walks, blocks) = (self.clone(), start.walked..following.reach);
        start.is_walking = true;
        state.walks += 1;
        drop(state);
        workers.start(move || {
            let walked = walks.walk(key, blocks, recalls);
            let walked = walked.inspect_err(|error| log::debug!("a habit could not be walked: {error}"));
            let state = &mut *walks.state.lock();
            state.starts.insert(key, Start { walked: walked.unwrap_or(u64::MAX), is_walking: false });
            state.walks -= 1;
            walks.ended.notify_all();
        });
    }

    /// Returns how far the habit has been walked, or `u64::MAX` if it needs no other walker.
    fn walk(&self, (chain, process): (u32, u32), blocks: Range<u64>, recalls: u64) -> io::Result<u64> {
        let program = pidfd_open(Pid::from_raw(process as i32).ok_or(Errno::SRCH)?, PidfdFlags::empty())?;
        let Some(packed_steps) = self.adapter.steps_to_walk(chain, process) else { return Ok(u64::MAX) };
        let walker = self.deputy.hire()?;
        let mut state = self.state.lock();
        state.walkers.truncate(REMEMBERED_WALKERS - 1);
        state.walkers.push_front((walker.pid, chain));
        drop(state);
        // Only now will its requests be known as its own.
        walker.begin(&Errand::Walk { device: self.device.clone(), packed_steps, blocks: blocks.clone() })?;
        loop {
            let mut watched = [PollFd::new(&walker, PollFlags::IN), PollFd::new(&program, PollFlags::IN)];
            _ = poll(&mut watched, Some(&TICK));
            let [has_walked, has_ended] = watched.map(|it| !it.revents().is_empty());
            if has_walked {
                return Ok(if walker.outcome()? { blocks.end } else { u64::MAX });
            } else if has_ended || self.state.lock().recalls != recalls {
                walker.kill();
                return Ok(if has_ended { u64::MAX } else { blocks.start });
            }
        }
    }
}

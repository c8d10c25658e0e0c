//! Sends a walker ahead of each program that begins its habit.
//!
//! A walker goes all the way, so the disk streams while the program computes. That delays any read that
//! the habit does not have, so a few such reads call it back, until the program is seen in its habit again.
//!
//! An unmount is safe whatever a walker is doing, and whatever has been written. On a device, whose last
//! unmount must wait for the daemon, a walker uses the mount itself, so the unmount is either refused or the
//! last. No unmount of an image file waits, so there it uses a clone. Walkers are recalled when their
//! program ends, when the last mount goes, and by a `statfs` of the root, which umount(8) or its helper calls first.

use crate::adapt::Learner;
use crate::address::BLOCK_BYTES;
use crate::ahead::{Claimants, Following};
use crate::fuse::errands::{Deputy, Errand};
use crate::fuse::workers::{self, Workers};
use crate::lineage::Processes;
use crate::system::procfs;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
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

/// A start may read elsewhere this much more often than in its habit, and a walker needs that much trust to set out.
const FIRST_TRUST: i32 = 6;
/// The kernel must keep all that is walked, so the lead is at most one part in this many of the memory to spare.
const MEMORY_SHARE: u64 = 2;

/// A chain and a process.
type Key = (u32, u32);

/// One start of one habit.
struct Start {
    /// The blocks of the habit that have been walked, and how many the program must pass before more are.
    walked: u64,
    due: u64,
    trust: i32,
    is_walking: bool,
    is_noted: bool,
}

/// How far a walker came.
enum Reached {
    Block(u64),
    /// It was called back on the way.
    Unknown,
    /// The habit needs no other walker.
    End,
}

fn longest_lead() -> u64 {
    let memory = procfs::text("meminfo");
    let kib = memory
        .lines()
        .find_map(|line| line.strip_prefix("MemAvailable:")?.split_whitespace().next()?.parse().ok());
    kib.unwrap_or(1u64 << 18) * 1024 / BLOCK_BYTES / MEMORY_SHARE
}

#[derive(Default)]
struct State {
    starts: FxHashMap<Key, Start>,
    /// The latest walkers' processes, each with its chain.
    walkers: VecDeque<(u32, u32)>,
    walks: usize,
    recalls: u64,
    is_allowed: bool,
}

pub struct Walks {
    learner: Arc<Learner>,
    deputy: Arc<Deputy>,
    /// The filesystem's device number.
    device: String,
    state: Mutex<State>,
    ended: Condvar,
}

impl Walks {
    pub fn new(learner: Arc<Learner>, deputy: Arc<Deputy>, device: String) -> Self {
        Self { learner, deputy, device, state: Mutex::default(), ended: Condvar::new() }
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

    /// Notes that a request has sent the head elsewhere than along the chain that it is `following`, if any.
    pub(super) fn doubt(&self, claimants: Claimants, following: Option<Following>) {
        for (&(chain, process), start) in &mut self.state.lock().starts {
            if claimants.iter().any(|it| it.0 == process) && following.is_none_or(|it| it.chain != chain) {
                start.trust = (start.trust - 1).max(-FIRST_TRUST);
            }
        }
    }

    pub(super) fn follow(
        self: &Arc<Self>,
        following: Following,
        processes: &Arc<Processes>,
        workers: &Workers,
    ) {
        let Following { chain, process, passed } = following;
        let (key, mut state) = ((chain, process), self.state.lock());
        if state.starts.len() >= MOST_REMEMBERED_STARTS {
            state.starts.retain(|_, start| start.is_walking);
        }
        // A program's habits share many steps. Two walkers would take those twice, and listings that
        // overlap are dropped from the kernel's cache.
        let is_led = state.starts.iter().any(|(other, start)| other.1 == process && start.is_walking);
        let (is_free, recalls) = (!is_led && state.is_allowed && state.walks < MOST_WALKS, state.recalls);
        let fresh = Start { walked: 0, due: 0, trust: FIRST_TRUST, is_walking: false, is_noted: false };
        let start = state.starts.entry(key).or_insert(fresh);
        start.trust = start.trust.saturating_add(1);
        if !is_free || start.trust < FIRST_TRUST || passed < start.due {
            return;
        }
        let (walks, processes, first) = (self.clone(), processes.clone(), start.walked);
        let is_noted = std::mem::replace(&mut start.is_noted, true);
        start.is_walking = true;
        state.walks += 1;
        drop(state);
        workers.start(move || {
            let reached = walks.learner.steps_to_walk(chain).map_or(Ok(Reached::End), |steps| {
                if !is_noted {
                    walks.learner.note_walk(chain, process);
                }
                let reached = walks.walk(key, steps, first..passed + longest_lead(), &processes, recalls);
                walks.learner.note_end_of_walk(chain, process);
                reached
            });
            let reached = reached.inspect_err(|error| log::debug!("a habit could not be walked: {error}"));
            let state = &mut *walks.state.lock();
            state.starts.entry(key).and_modify(|start| {
                start.is_walking = false;
                match reached.unwrap_or(Reached::End) {
                    // Each walker costs a process, so the next waits until the program has used half of the lead.
                    Reached::Block(end) => (start.walked, start.due) = (end, passed.midpoint(end)),
                    Reached::Unknown => {}
                    Reached::End => start.due = u64::MAX,
                }
            });
            state.walks -= 1;
            walks.ended.notify_all();
        });
    }

    fn walk(
        &self,
        key: Key,
        packed_steps: Vec<u8>,
        blocks: Range<u64>,
        processes: &Processes,
        recalls: u64,
    ) -> io::Result<Reached> {
        // An application lasts as long as any of its processes.
        let living = || {
            [key.1].into_iter().chain(processes.members(key.1)).find_map(|process| {
                let handle = pidfd_open(Pid::from_raw(process as i32)?, PidfdFlags::empty()).ok()?;
                (poll(&mut [PollFd::new(&handle, PollFlags::IN)], Some(&Timespec::default())) == Ok(0))
                    .then_some(handle)
            })
        };
        let Some(mut program) = living() else { return Ok(Reached::Unknown) };
        let (walker, end) = (self.deputy.hire()?, blocks.end);
        let mut state = self.state.lock();
        state.walkers.truncate(REMEMBERED_WALKERS - 1);
        state.walkers.push_front((walker.pid, key.0));
        drop(state);
        // Only now will its requests be known as its own.
        walker.begin(&Errand::Walk { device: self.device.clone(), packed_steps, blocks })?;
        loop {
            let mut watched = [PollFd::new(&walker, PollFlags::IN), PollFd::new(&program, PollFlags::IN)];
            _ = poll(&mut watched, Some(&TICK));
            let [has_walked, has_ended] = watched.map(|it| !it.revents().is_empty());
            if has_walked {
                return Ok(if walker.outcome()? { Reached::Block(end) } else { Reached::End });
            }
            let state = self.state.lock();
            let is_wanted =
                state.recalls == recalls && state.starts.get(&key).is_some_and(|start| start.trust >= 0);
            drop(state);
            match if has_ended { living() } else { Some(program) } {
                Some(handle) if is_wanted => program = handle,
                _ => break,
            }
        }
        walker.kill();
        Ok(Reached::Unknown)
    }
}

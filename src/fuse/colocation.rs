//! Serving one busy program on its own core.
//!
//! A program that waits for each answer lets its core fall asleep, and waking that costs more than
//! most requests do. So the listening thread visits that core in the idle scheduling class, which
//! makes the kernel wake the program right there. The two then take turns, and no core spins.
//!
//! A thread of that class starves beside any other work. So no visit begins while every core has other
//! work, and a guard makes every change of class, shares no lock with the visitor, and ends the visit as
//! soon as a tick passes with no request served.

use crate::system::procfs;
use rustix::thread::{CpuSet, Pid, gettid, sched_getaffinity, sched_setaffinity};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(1);
/// A program is visited after this many quick requests in a row.
const STREAK: u32 = 64;
/// A visit that stalls before this many requests doubles the streak that the next one takes.
const WORTHWHILE_REQUESTS: u32 = 256;
const LONGEST_STREAK: u32 = 1 << 14;

pub(super) struct Colocation {
    /// The thread that made the last requests, and how many it has made in a row.
    caller: AtomicU32,
    streak: AtomicU32,
    /// No streak is long enough unless the guard is at its post.
    needed_streak: AtomicU32,
    /// The thread that is visiting or has asked to, or 0.
    visitor: AtomicI32,
    is_dismissed: AtomicBool,
    guard: OnceLock<Thread>,
}

fn set_class(thread: Pid, class: libc::c_int) -> bool {
    // SAFETY: all zeros is a valid `sched_param`, and it outlives the call.
    unsafe { libc::sched_setscheduler(thread.as_raw_nonzero().get(), class, &std::mem::zeroed()) == 0 }
}

/// Whether a thread can come back from the idle class, which takes privilege. One that has nothing
/// else to do finds out.
fn may_return() -> bool {
    // SAFETY: the call takes an integer only.
    let is_ordinary = unsafe { libc::sched_getscheduler(0) } == libc::SCHED_OTHER;
    let there_and_back =
        || [libc::SCHED_IDLE, libc::SCHED_OTHER].iter().all(|&class| set_class(gettid(), class));
    is_ordinary
        && thread::Builder::new().spawn(there_and_back).is_ok_and(|probe| probe.join().unwrap_or(false))
}

/// Whether the program and the listener can have a core to themselves.
fn has_spare_core(cores: &CpuSet) -> bool {
    let load = procfs::text("loadavg");
    let runnable =
        load.split_whitespace().nth(3).and_then(|field| field.split('/').next()?.parse::<u32>().ok());
    // The guard is among those, and so is at least one of the two.
    runnable.is_some_and(|runnable| runnable.saturating_sub(2) < cores.count())
}

/// The core on which the thread last ran.
fn core_of(thread: u32) -> Option<usize> {
    const FIELD_AFTER_NAME: usize = 36;
    let stat = procfs::text(&format!("{thread}/task/{thread}/stat"));
    stat.rsplit(')').next()?.split_whitespace().nth(FIELD_AFTER_NAME)?.parse().ok()
}

impl Colocation {
    pub(super) fn new() -> Self {
        Self {
            caller: 0.into(),
            streak: 0.into(),
            needed_streak: u32::MAX.into(),
            visitor: 0.into(),
            is_dismissed: false.into(),
            guard: OnceLock::new(),
        }
    }

    /// Notes that the only listener has answered a quick request of the thread `caller`, and returns
    /// whether it visits that thread's core.
    pub(super) fn follow(&self, caller: u32) -> bool {
        if self.caller.swap(caller, SeqCst) != caller {
            self.leave();
        }
        let is_due = self.streak.fetch_add(1, SeqCst) > self.needed_streak.load(SeqCst);
        if is_due && self.visitor.load(SeqCst) == 0 {
            self.visitor.store(gettid().as_raw_nonzero().get(), SeqCst);
            self.ring();
        }
        is_due
    }

    /// Ends the streak and any visit, because there is work that another core should share.
    pub(super) fn leave(&self) {
        self.streak.store(0, SeqCst);
        if self.visitor.swap(0, SeqCst) != 0 {
            self.ring();
        }
    }

    pub(super) fn dismiss(&self) {
        self.is_dismissed.store(true, SeqCst);
        self.ring();
    }

    fn ring(&self) {
        self.guard.get().into_iter().for_each(Thread::unpark);
    }

    /// Watches over each visit until dismissed, and sleeps between them.
    pub(super) fn guard(&self) {
        self.guard.get_or_init(thread::current);
        let mut needed = if may_return() { STREAK } else { u32::MAX };
        while !self.is_dismissed.load(SeqCst) {
            self.needed_streak.store(needed, SeqCst);
            match Pid::from_raw(self.visitor.load(SeqCst)).map(|visitor| self.watch(visitor)) {
                None => thread::park(),
                Some((WORTHWHILE_REQUESTS.., _)) => needed = STREAK,
                Some((_, true)) => needed = needed.saturating_mul(2).min(LONGEST_STREAK),
                Some((_, false)) => {}
            }
        }
    }

    /// Carries out one visit, and returns how many requests were served in it and whether it had to be cut short.
    fn watch(&self, visitor: Pid) -> (u32, bool) {
        let Some(cores) = sched_getaffinity(None).ok().filter(has_spare_core) else {
            self.leave();
            return (0, true);
        };
        let (first, mut place) = (self.streak.load(SeqCst), None);
        let mut seen = first;
        let is_wanted = || self.visitor.load(SeqCst) == visitor.as_raw_nonzero().get();
        while let Some(core) =
            core_of(self.caller.load(SeqCst)).filter(|&core| core < CpuSet::MAX_CPU && cores.is_set(core))
        {
            let (mut only, mut others) = (CpuSet::new(), cores);
            only.set(core);
            others.unset(core);
            // On that core the guard would drive the program away each time that it woke.
            let settle = || {
                sched_setaffinity(None, &others).is_ok()
                    && sched_setaffinity(Some(visitor), &only).is_ok()
                    && set_class(visitor, libc::SCHED_IDLE)
            };
            if place.replace(core) != Some(core) && !settle() {
                break;
            }
            let start = Instant::now();
            thread::park_timeout(TICK);
            let has_ticked = start.elapsed() >= TICK;
            let streak = self.streak.load(SeqCst);
            if !is_wanted() || (has_ticked && streak <= seen) {
                break;
            }
            seen = seen.max(streak);
        }
        // These fail only if the thread has ended.
        let _ = (set_class(visitor, libc::SCHED_OTHER), sched_setaffinity(Some(visitor), &cores));
        let _ = sched_setaffinity(None, &cores);
        let is_cut_short = is_wanted();
        self.leave();
        (seen - first, is_cut_short)
    }
}

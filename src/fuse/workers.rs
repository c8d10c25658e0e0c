//! How many threads listen to the kernel.
//!
//! Many threads are needed to keep a disk's queue full, but if all of them listened, each request
//! would wake a cold one. So most are parked, and one is called in whenever the last listening
//! thread is about to wait for the disk. No request waits behind another's seek.

use super::colocation::Colocation;
use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::cell::{Cell, OnceCell};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A drive's queue holds 32 requests.
pub(super) const THREADS: usize = 40;
/// A busy program sends its next request within this time, and waking for it would take as long.
const LINGER: Duration = Duration::from_micros(60);
const MOST_SKIPS: u32 = 127;

type Chore = Box<dyn FnOnce() + Send>;

struct State {
    /// The members that are neither parked nor waiting for the disk.
    awake: usize,
    /// The last parked is called first.
    parked: Vec<Arc<Condvar>>,
    is_dismissed: bool,
}

pub(super) struct Workers {
    state: Mutex<State>,
    most_awake: usize,
    lingers: bool,
    connection: OwnedFd,
    chores: crossbeam_channel::Sender<Chore>,
    pub colocation: Colocation,
}

/// A thread that has served a request. One always listens or is about to, so when the connection
/// ends, a member ends too and calls in the rest.
struct Member {
    workers: Arc<Workers>,
    bell: Arc<Condvar>,
}

impl Drop for Member {
    fn drop(&mut self) {
        self.workers.dismiss();
    }
}

thread_local! {
    static CREW: OnceCell<Member> = const { OnceCell::new() };
    /// How many requests not to linger after, and how many after the next miss.
    static BACKOFF: Cell<(u32, u32)> = const { Cell::new((0, 0)) };
    static HAS_STEPPED_ASIDE: Cell<bool> = const { Cell::new(false) };
}

/// Lets another thread listen for the rest of this request.
pub(super) fn step_aside() {
    CREW.with(|crew| {
        let Some(Member { workers, .. }) = crew.get().filter(|_| !HAS_STEPPED_ASIDE.replace(true)) else {
            return;
        };
        workers.colocation.leave();
        let mut state = workers.state.lock();
        state.awake -= 1;
        if state.awake == 0
            && let Some(bell) = state.parked.pop()
        {
            state.awake += 1;
            bell.notify_one();
        }
    });
}

/// Announces a request that is worth overlapping with its program's own work.
pub(super) fn share_cores() {
    CREW.with(|crew| crew.get().iter().for_each(|member| member.workers.colocation.leave()));
}

/// Before a wait that is hardly longer than waking a thread: steps aside only if a request is waiting.
pub(super) fn step_aside_if_wanted() {
    if CREW.with(|crew| crew.get().is_some_and(|member| member.workers.has_request())) {
        step_aside();
    }
}

impl Workers {
    pub(super) fn new(connection: OwnedFd) -> std::io::Result<Self> {
        let (chores, due) = crossbeam_channel::unbounded::<Chore>();
        std::thread::Builder::new().name("chores".into()).spawn(move || {
            for chore in due {
                // If no thread can be had, the chore is done here.
                let (theirs, ours) = crossbeam_channel::bounded::<Chore>(1);
                let (_, waiting) = (theirs.send(chore), ours.clone());
                if std::thread::Builder::new().spawn(move || waiting.try_iter().for_each(|it| it())).is_err()
                {
                    ours.try_iter().for_each(|it| it());
                }
            }
        })?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let state = Mutex::new(State { awake: 0, parked: Vec::new(), is_dismissed: false });
        Ok(Self {
            state,
            most_awake: (cores / 4).clamp(1, 4),
            lingers: cores > 1,
            colocation: Colocation::new(),
            connection,
            chores,
        })
    }

    /// Runs `chore` in a new thread. No listener starts one itself, which would inherit the idle class and
    /// the single core of a visit, and keep them.
    pub(super) fn start(&self, chore: impl FnOnce() + Send + 'static) {
        let _ = self.chores.send(Box::new(chore));
    }

    /// Runs part of a request, and returns whether this thread stepped aside for it.
    pub(super) fn run_part(self: &Arc<Self>, part: impl FnOnce()) -> bool {
        let enlist = || {
            self.state.lock().awake += 1;
            Member { workers: self.clone(), bell: Arc::default() }
        };
        CREW.with(|crew| _ = crew.get_or_init(enlist));
        part();
        let has_waited = HAS_STEPPED_ASIDE.replace(false);
        if has_waited {
            self.state.lock().awake += 1;
        }
        has_waited
    }

    /// Runs a request of the thread `caller`, including its reply, and returns when this thread should listen again.
    pub(super) fn run(self: &Arc<Self>, caller: u32, request: impl FnOnce()) {
        let has_waited = self.run_part(request);
        CREW.with(|crew| {
            let Some(Member { bell, .. }) = crew.get() else { return };
            let mut state = self.state.lock();
            if state.awake > self.most_awake && !state.is_dismissed {
                state.awake -= 1;
                state.parked.push(bell.clone());
                bell.wait(&mut state);
            } else if state.awake == 1 && self.lingers && !has_waited {
                drop(state);
                if !self.colocation.follow(caller) {
                    self.linger();
                }
            }
        });
    }

    fn has_request(&self) -> bool {
        poll(&mut [PollFd::new(&self.connection, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
    }

    /// Polls for the next request. After each miss it sleeps through twice as many requests as
    /// before, so little is spent on a slow program or on a machine with no core to spare.
    fn linger(&self) {
        let (skips, penalty) = BACKOFF.get();
        if skips > 0 {
            return BACKOFF.set((skips - 1, penalty));
        }
        let start = Instant::now();
        while !self.has_request() {
            // Polling takes the lock that the kernel needs to queue a request.
            (0..16).for_each(|_| std::hint::spin_loop());
            if start.elapsed() > LINGER {
                return BACKOFF.set((penalty, (2 * penalty + 1).min(MOST_SKIPS)));
            }
        }
        BACKOFF.set((0, penalty / 2));
    }

    /// Calls in every parked thread, so that it finds the connection ended.
    pub(super) fn dismiss(&self) {
        let mut state = self.state.lock();
        state.is_dismissed = true;
        self.colocation.dismiss();
        state.awake += state.parked.len();
        for bell in state.parked.drain(..) {
            bell.notify_one();
        }
    }
}

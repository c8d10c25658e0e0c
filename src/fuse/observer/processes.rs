//! Which process a thread belongs to, and what that is called.
//!
//! Only files of /proc that take no lock of the process are read: it may be in the middle of an
//! `exec` that waits for this daemon.

use crate::ahead::{Asker, program_tag};
use crate::learn::Process;
use crate::system::{Caller, procfs};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

const MOST_REMEMBERED: usize = 1024;
/// A thread's number may have gone to another after so long without a request.
const FORGOTTEN: Duration = Duration::from_secs(5);
/// A process is checked for having become another program at each of its first requests, and then ever
/// more seldom.
const FIRST_REQUESTS: u32 = 32;
const DEEPEST_DESCENT: usize = 64;

/// A thread's process, and that one's parent.
pub(super) struct Lineage {
    pub processes: [Process; 2],
    pub asker: Asker,
    /// The teacher that it descends from, if it does.
    pub teacher: Option<u32>,
    executable: Option<PathBuf>,
}

struct Known {
    lineage: Arc<Lineage>,
    requests: u32,
    last: Instant,
}

#[derive(Default)]
pub(super) struct Processes(Mutex<FxHashMap<u32, Known>>);

fn name(process: u32) -> Arc<str> {
    procfs::text(&format!("{process}/comm")).trim_end().into()
}

fn executable(process: u32) -> Option<PathBuf> {
    procfs::link(&format!("{process}/exe"))
}

/// The process of a thread, and its parent.
fn family(thread: u32) -> [u32; 2] {
    let caller = Caller::of(thread);
    [caller.process().unwrap_or(thread), caller.parent().unwrap_or(0)]
}

impl Lineage {
    fn new(processes: [Process; 2], teacher: Option<u32>) -> Arc<Self> {
        let asker =
            Asker::Program(processes.each_ref().map(|process| (process.id, program_tag(&process.name))));
        Arc::new(Self { asker, teacher, executable: executable(processes[0].id), processes })
    }

    /// A program keeps the name that it was started under, whatever title it gives itself.
    fn renewed(self: &Arc<Self>) -> Arc<Self> {
        let [own, parent] = &self.processes;
        let may_have_changed = own.name == parent.name || executable(own.id) != self.executable;
        match may_have_changed.then(|| name(own.id)).filter(|name| *name != own.name && !name.is_empty()) {
            Some(name) => Self::new([Process { id: own.id, name }, parent.clone()], self.teacher),
            None => self.clone(),
        }
    }
}

impl Processes {
    /// What is known of `thread` already.
    pub fn known(&self, thread: u32) -> Option<Arc<Lineage>> {
        self.0.lock().get(&thread).map(|known| known.lineage.clone())
    }

    /// Counts a request of `thread`.
    pub fn of(&self, thread: u32, teacher: Option<u32>) -> Arc<Lineage> {
        let now = Instant::now();
        let count = |known: &mut Known| {
            (known.requests, known.last) = (known.requests.saturating_add(1), now);
            (known.lineage.clone(), known.requests)
        };
        let known = self.0.lock().get_mut(&thread).filter(|known| now - known.last < FORGOTTEN).map(count);
        let (lineage, requests) = match known {
            Some((lineage, requests)) if requests > FIRST_REQUESTS && !requests.is_power_of_two() => {
                return lineage;
            }
            Some((lineage, requests)) => (lineage.renewed(), requests),
            None => match family(thread) {
                // Its threads make no `exec` that leaves them alive.
                [process, _]
                    if process != thread
                        && let Some(lineage) = self.known(process) =>
                {
                    (lineage.renewed(), FIRST_REQUESTS)
                }
                [process, parent] => {
                    let mut ancestors =
                        std::iter::successors(Some(parent), |&it| (it > 1).then(|| family(it)[1]))
                            .take(DEEPEST_DESCENT);
                    let teacher = teacher.filter(|&teacher| ancestors.any(|ancestor| ancestor == teacher));
                    (Lineage::new([process, parent].map(|id| Process { id, name: name(id) }), teacher), 0)
                }
            },
        };
        let mut all = self.0.lock();
        if all.len() >= MOST_REMEMBERED {
            all.clear();
        }
        all.insert(thread, Known { lineage: lineage.clone(), requests, last: now });
        lineage
    }
}

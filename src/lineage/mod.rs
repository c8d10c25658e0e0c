//! Remembers, for each thread that makes requests, on whose account it does.

mod applications;
mod relative;

use crate::ahead::{Asker, program_tag};
use crate::learn::{Actor, Process};
use applications::{Application, Applications};
use parking_lot::Mutex;
use relative::{Relative, is_launcher};
use rustc_hash::FxHashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

const MOST_REMEMBERED: usize = 2048;
/// A thread's number may have gone to another after so long without a request.
const FORGOTTEN: Duration = Duration::from_secs(5);
/// A process is checked for having become another program at each of its first requests, and then at
/// one in this many.
const FIRST_REQUESTS: u32 = 32;
const DEEPEST_DESCENT: usize = 64;

/// A thread's process, and what that is part of.
pub struct Lineage {
    own: Relative,
    application: Arc<Application>,
    launcher: Process,
    pub asker: Asker,
    /// The teacher that it descends from, if it does.
    pub teacher: Option<u32>,
    /// The name under which it was run, before it became this program.
    alias: Option<Arc<str>>,
    /// Whether it is still a copy of its parent, under the name of that or of the thread that forked it.
    is_fork: bool,
    executable: Option<PathBuf>,
}

struct Known {
    lineage: Arc<Lineage>,
    requests: u32,
    last: Instant,
}

pub struct Processes {
    threads: Mutex<FxHashMap<u32, Known>>,
    applications: Applications,
}

impl Lineage {
    pub fn process(&self) -> u32 {
        self.own.id
    }

    /// For one step.
    pub fn actor(&self, is_read: bool) -> Actor {
        let root = &self.application.root;
        Actor {
            application: Process { id: root.id, name: root.name.clone() },
            alias: self.alias.clone().filter(|_| self.own.id == root.id && self.own.name == root.name),
            user: root.user,
            launcher: self.launcher.clone(),
            is_shell: is_launcher(&root.name),
            is_launching: self.application.note_step(is_read),
        }
    }

    /// A program keeps the name that it was started under, whatever title it gives itself.
    fn is_outdated(&self) -> bool {
        let own = &self.own;
        // A shell that becomes a script keeps its executable.
        let may_have_changed =
            self.is_fork || is_launcher(&own.name) || relative::executable(own.id) != self.executable;
        may_have_changed
            .then(|| relative::name(own.id))
            .is_some_and(|name| name != own.name && !name.is_empty())
            || (self.application.has_booted() && !own.is_init())
    }
}

impl Default for Processes {
    fn default() -> Self {
        Self { threads: Mutex::default(), applications: Applications::new() }
    }
}

impl Processes {
    /// What is known of `thread` already.
    pub fn known(&self, thread: u32) -> Option<Arc<Lineage>> {
        self.threads.lock().get(&thread).map(|known| known.lineage.clone())
    }

    /// The processes that have been seen to belong to the application that `root` began.
    pub fn members(&self, root: u32) -> Vec<u32> {
        let threads = self.threads.lock();
        threads
            .values()
            .filter(|it| it.lineage.application.root.id == root)
            .map(|it| it.lineage.own.id)
            .collect()
    }

    /// The application of an ancestor that has made requests. It may have become another program since.
    fn application_of(&self, it: &Relative, teacher: Option<u32>) -> Option<Arc<Application>> {
        let mut lineage =
            self.known(it.id).filter(|known| known.own.user == it.user || known.own.parent == it.parent)?;
        if lineage.own.name != it.name && lineage.is_outdated() {
            lineage = self.trace(it.clone(), teacher, Some(&lineage));
            self.threads.lock().entry(it.id).and_modify(|known| known.lineage = lineage.clone());
        }
        Some(lineage.application.clone())
    }

    fn trace(&self, own: Relative, teacher: Option<u32>, earlier: Option<&Lineage>) -> Arc<Lineage> {
        let (mut application, launcher, parent_name) =
            self.applications.trace(&own, &|it| self.application_of(it, teacher));
        // An init that runs itself anew is not booting again.
        if let Some(earlier) = earlier.filter(|it| it.own.is_init() && own.is_init()) {
            application = earlier.application.clone();
        }
        let above = std::iter::successors(Some(own.parent), |&it| (it > 1).then(|| Relative::of(it).parent));
        let teacher =
            teacher.filter(|&teacher| above.take(DEEPEST_DESCENT).any(|ancestor| ancestor == teacher));
        let root = &application.root;
        let names = [(root.id, &root.name), (own.id, &own.name), (launcher.id, &launcher.name)];
        let claimants = std::array::from_fn(|index| {
            let (id, name) = names[index / 2];
            (id, program_tag(name, (index % 2 == 0).then_some(root.user)))
        });
        let executable = relative::executable(own.id);
        let is_fork = own.name == parent_name
            || (!is_launcher(&parent_name) && executable == relative::executable(own.parent));
        let was_program = |it: &&Lineage| !it.is_fork && !is_launcher(&it.own.name);
        let alias =
            earlier.filter(was_program).map(|it| it.alias.clone().unwrap_or_else(|| it.own.name.clone()));
        Arc::new(Lineage {
            asker: Asker::Program(claimants),
            own,
            application,
            launcher,
            teacher,
            alias,
            is_fork,
            executable,
        })
    }

    /// Counts a request of `thread`.
    pub fn of(&self, thread: u32, teacher: Option<u32>) -> Arc<Lineage> {
        let now = Instant::now();
        let count = |known: &mut Known| {
            (known.requests, known.last) = (known.requests.wrapping_add(1), now);
            (known.lineage.clone(), known.requests)
        };
        let recent =
            self.threads.lock().get_mut(&thread).filter(|known| now - known.last < FORGOTTEN).map(count);
        let (lineage, requests) = match recent {
            Some((lineage, requests))
                if (requests > FIRST_REQUESTS && requests % FIRST_REQUESTS != 0)
                    || !lineage.is_outdated() =>
            {
                return lineage;
            }
            Some((lineage, _)) => (self.trace(Relative::of(thread), teacher, Some(&lineage)), 0),
            None => {
                let own = Relative::of(thread);
                // Its threads make no `exec` that leaves them alive.
                let requests = if own.id == thread { 0 } else { FIRST_REQUESTS };
                let is_same = |it: &Arc<Lineage>| it.own.parent == own.parent || it.own.name == own.name;
                match self.known(own.id).filter(is_same) {
                    Some(lineage) if !lineage.is_outdated() => (lineage, requests),
                    earlier => (self.trace(own, teacher, earlier.as_deref()), requests),
                }
            }
        };
        let mut all = self.threads.lock();
        if all.len() >= MOST_REMEMBERED {
            let mut times: Vec<Instant> = all.values().map(|known| known.last).collect();
            let median = *times.select_nth_unstable(MOST_REMEMBERED / 2).1;
            all.retain(|_, known| known.last > median);
        }
        let first = all.get(&lineage.own.id).map_or(0, |known| known.requests);
        all.insert(lineage.own.id, Known { lineage: lineage.clone(), requests: first, last: now });
        all.insert(thread, Known { lineage: lineage.clone(), requests, last: now });
        lineage
    }
}

//! Which application a process belongs to. It is a guess, and a wrong one costs only speed.
//!
//! | A process | Belongs to |
//! |---|---|
//! | Descends from an init that is booting from this volume | The boot |
//! | Descends from a program that is launching, or is a fork of its parent | That one's application |
//! | Was run by systemd | Its service |
//! | Lies in the private directory of a program that is launching | That one's application |
//! | Any other, and every job of an interactive shell | An application of its own |

use super::relative::{self, Relative, is_launcher};
use crate::learn::{PAUSE_S, Process};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// What an application does this soon after its first request is part of its start.
const LAUNCH: Duration = Duration::from_secs(30);
/// A boot ends with the first pause, or after this long.
const LONGEST_BOOT: Duration = Duration::from_secs(180);
const DEEPEST_DESCENT: usize = 64;
const MOST_SERVICES: usize = 256;
const MOST_LAUNCHES: usize = 4;

pub(super) struct Application {
    /// Its first process, with the application's name.
    pub root: Relative,
    /// Not set for one that was running before it was seen.
    launched: Option<Instant>,
    kind: Kind,
}

enum Kind {
    Program,
    Service,
    /// With the time of its latest step, once the init has read from this volume.
    Boot(Mutex<Option<Instant>>),
}

impl Application {
    fn new(root: Relative, is_new: bool, kind: Kind) -> Arc<Self> {
        Arc::new(Self { root, launched: is_new.then(Instant::now), kind })
    }

    pub fn is_launching(&self) -> bool {
        match &self.kind {
            Kind::Boot(last) => {
                let is_brisk = last.lock().is_none_or(|last| last.elapsed().as_secs_f64() < PAUSE_S);
                is_brisk && self.launched.is_some_and(|it| it.elapsed() < LONGEST_BOOT)
            }
            Kind::Program | Kind::Service => self.launched.is_some_and(|it| it.elapsed() < LAUNCH),
        }
    }

    fn is_booting(&self) -> bool {
        matches!(&self.kind, Kind::Boot(last) if last.lock().is_some()) && self.is_launching()
    }

    /// Whether its processes, other than the init, must be looked at anew.
    pub fn has_booted(&self) -> bool {
        matches!(self.kind, Kind::Boot(_)) && !self.is_launching()
    }

    /// Notes a step, and returns whether that is part of the launch.
    pub fn note_step(&self, is_read: bool) -> bool {
        let is_launching = self.is_launching();
        if let (Kind::Boot(last), true) = (&self.kind, is_launching) {
            let mut last = last.lock();
            *last = (is_read || last.is_some()).then(Instant::now);
        }
        is_launching
    }
}

pub(super) struct Applications {
    /// The latest process when the mount was made.
    at_mount: u32,
    services: Mutex<FxHashMap<Arc<str>, Arc<Application>>>,
    /// The latest programs that were launched.
    launches: Mutex<VecDeque<Arc<Application>>>,
}

/// Gives the application of a process that has made requests.
pub(super) type Known<'a> = &'a dyn Fn(&Relative) -> Option<Arc<Application>>;

impl Applications {
    pub fn new() -> Self {
        Self { at_mount: relative::latest(), services: Mutex::default(), launches: Mutex::default() }
    }

    /// The application of `own`, its launcher, and the name of its parent.
    pub fn trace(&self, own: &Relative, known: Known) -> (Arc<Application>, Process, Arc<str>) {
        let latest = relative::latest();
        let is_young = |it: &Relative| relative::is_young(it.id, latest, self.at_mount);
        // The line goes up to the first process that cannot have been launched with this one.
        let mut line = vec![own.clone()];
        while let [.., child] = &line[..]
            && child.parent != 0
            && line.len() < DEEPEST_DESCENT
            && !child.is_init()
            && (line.len() == 1 || is_young(child) || child.name == own.name)
        {
            let parent = Relative::of(child.parent);
            let is_job = child.is_leader && parent.is_shell();
            let application = known(&parent).filter(|it| !is_job && own.may_serve(&it.root));
            let is_fork = line.iter().all(|it| it.name == parent.name) && !is_launcher(&own.name);
            let takes_in = |it: &Arc<Application>| match it.kind {
                Kind::Boot(_) => it.is_booting(),
                Kind::Service => is_fork || it.is_launching(),
                Kind::Program if is_fork => it.launched.is_some() || is_daemon(&it.root),
                Kind::Program => it.is_launching() && !is_launcher(&it.root.name),
            };
            line.push(parent);
            if let Some(application) = application.filter(|it| !own.is_init() && takes_in(it)) {
                return (application, launcher(&line, is_young), line[1].name.clone());
            } else if is_job {
                break;
            }
        }
        let parent_name = line.get(1).map(|parent| parent.name.clone()).unwrap_or_default();
        (self.begin(&line, is_young), launcher(&line, is_young), parent_name)
    }

    /// The application of the first of `line`, whose known ancestors do not take it in.
    fn begin(&self, line: &[Relative], is_young: impl Fn(&Relative) -> bool) -> Arc<Application> {
        let own = &line[0];
        if own.is_init() {
            return Application::new(
                Relative { name: "boot".into(), ..own.clone() },
                true,
                Kind::Boot(None.into()),
            );
        }
        let is_same = |it: &&Relative| it.name == own.name && !is_launcher(&own.name) && own.may_serve(it);
        // An old interpreter that runs another is no server, unless it has left the shell behind.
        let forks = line.iter().take_while(is_same).count().max(1);
        let forks = match is_daemon(&line[forks - 1]) {
            true => forks,
            false => line[..forks].iter().take_while(|it| is_young(it)).count().max(1),
        };
        let root = &line[forks - 1];
        if let [below @ .., main, init] = line
            && init.is_init()
            && let Some(name) = main.service()
        {
            let is_main = below.iter().chain([main]).skip(forks).all(|it| is_launcher(&it.name));
            let mut services = self.services.lock();
            let running = services.get(&name).filter(|it| it.is_launching() || (is_main && !is_young(main)));
            if let Some(running) = running.filter(|it| own.may_serve(&it.root)) {
                return running.clone();
            } else if is_main {
                if services.len() >= MOST_SERVICES {
                    services.clear();
                }
                let service = Application::new(
                    Relative { name: name.clone(), ..main.clone() },
                    is_young(main),
                    Kind::Service,
                );
                services.insert(name, service.clone());
                return service;
            }
        }
        self.adopting(own).unwrap_or_else(|| {
            let program = Application::new(root.clone(), is_young(root), Kind::Program);
            if program.is_launching() && !is_launcher(&root.name) {
                let mut launches = self.launches.lock();
                launches.truncate(MOST_LAUNCHES - 1);
                launches.push_front(program.clone());
            }
            program
        })
    }

    /// The application of a helper that has shed its parents, as one that reports crashes does.
    fn adopting(&self, own: &Relative) -> Option<Arc<Application>> {
        let home = |process| relative::executable(process)?.parent().map(std::path::Path::to_owned);
        let is_private = |it: &std::path::PathBuf| {
            !["bin", "sbin", "libexec", "games"].iter().any(|name| it.ends_with(name))
        };
        let (directory, launches) = (home(own.id).filter(is_private)?, self.launches.lock().clone());
        let others = launches.into_iter().filter(|it| it.root.id != own.id && it.root.user == own.user);
        others.filter(|it| it.is_launching()).find(|it| home(it.root.id).as_ref() == Some(&directory))
    }
}

fn is_daemon(process: &Relative) -> bool {
    process.is_leader && process.parent != 0 && Relative::of(process.parent).is_first
}

/// The topmost of the young shells and wrappers that lead to the first of `line`, or else its parent.
fn launcher(line: &[Relative], is_young: impl Fn(&Relative) -> bool) -> Process {
    let above = line[1..].iter().take_while(|it| is_launcher(&it.name) && is_young(it)).last();
    let top = above.or(is_launcher(&line[0].name).then(|| &line[0])).or(line.get(1)).unwrap_or(&line[0]);
    Process { id: top.id, name: top.name.clone() }
}

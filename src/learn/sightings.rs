//! Cuts what applications ask for into sightings: a launch each, or one burst of later work.

use super::sighting::{Added, FEWEST_STEPS};
use super::{MOST_STEPS, Sighting, Step};
use crate::ahead::HomeCost;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

/// A burst has ended once this long passes with hardly a step,
pub const PAUSE_S: f64 = 5.0;
/// which is fewer than so many. A server's trickle of requests holds no burst open.
const TRICKLE_STEPS: usize = 8;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Process {
    pub id: u32,
    pub name: Arc<str>,
}

/// On whose account a request is made.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Actor {
    /// The process that began the application.
    pub application: Process,
    /// What a person ran, if that was a script which has since become this program.
    pub alias: Option<Arc<str>>,
    pub user: u32,
    /// The shell that ran it. Its short commands are taken together, and so is what shells themselves ask for.
    pub launcher: Process,
    pub is_shell: bool,
    /// Whether it has only just begun.
    pub is_launching: bool,
}

struct Burst {
    actor: Actor,
    sighting: Sighting,
    first_s: f64,
    /// When its latest steps were taken.
    recent_s: VecDeque<f64>,
    /// Whether it is a scan that has outgrown a habit. The rest of that is passed over.
    is_endless: bool,
}

impl Burst {
    fn has_ended(&self, now_s: f64, is_trace: bool) -> bool {
        let is_brisk = is_trace || self.is_endless || self.recent_s.len() < TRICKLE_STEPS;
        let since_s = if is_brisk { self.recent_s.back() } else { self.recent_s.front() };
        since_s.is_none_or(|since_s| (now_s - since_s).abs() >= PAUSE_S)
    }
}

struct Walk {
    /// The application or the launcher.
    id: u32,
    chain: u32,
    /// Endless while it lasts.
    time_s: Range<f64>,
}

#[derive(Default)]
pub struct Sightings {
    open: FxHashMap<u32, Burst>,
    closed: Vec<Burst>,
    /// The walks that no sighting has yet.
    walks: Vec<Walk>,
    /// What the sightings that were last taken glanced at, however short they were.
    pub glances: Vec<Vec<Step>>,
    bytes: usize,
    /// A trace does not say when processes begin, so each of its bursts is taken for a launch.
    is_trace: bool,
}

impl Sightings {
    pub(super) fn of_trace() -> Self {
        Self { is_trace: true, ..Self::default() }
    }

    /// About how much memory they take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether more steps of this application would be passed over.
    pub fn is_saturated(&mut self, application: u32, time_s: f64) -> bool {
        let endless =
            self.open.get_mut(&application).filter(|it| it.is_endless && !it.has_ended(time_s, true));
        endless.map(|burst| burst.recent_s = [time_s].into()).is_some()
    }

    /// Adds a step. The directory that it lists, or in which it begins to read a file, has so many `entries`.
    pub fn note(&mut self, actor: &Actor, time_s: f64, step: Step, entries: u64, cost: HomeCost) {
        let (id, is_trace) = (actor.application.id, self.is_trace);
        let is_over = |burst: &Burst| {
            burst.has_ended(time_s, is_trace)
                || (burst.sighting.is_full() && !burst.is_endless)
                || (burst.sighting.is_launch && !actor.is_launching)
        };
        if self.open.get(&id).is_some_and(is_over) {
            self.closed.extend(self.open.remove(&id));
        }
        let burst = self.open.entry(id).or_insert_with(|| {
            self.bytes += size_of::<Burst>() * 2;
            let (actor, recent_s) = (actor.clone(), [time_s].into());
            Burst { actor, sighting: Sighting::default(), first_s: time_s, recent_s, is_endless: false }
        });
        let (before, sighting) = (burst.sighting.bytes(), &mut burst.sighting);
        sighting.note_entries(&step, entries);
        let added = sighting.push(step);
        self.bytes += sighting.bytes() - before;
        if added != Added::Stream || is_trace {
            sighting.cost += cost;
        }
        if added == Added::Step || is_trace {
            burst.recent_s.drain(..(burst.recent_s.len() + 1).saturating_sub(TRICKLE_STEPS));
            burst.recent_s.push_back(time_s);
        }
        burst.is_endless = burst.is_endless || (sighting.is_full() && (is_trace || sighting.is_scan()));
        // A process that has just run another program has another name, and may be another's.
        sighting.is_launch |= actor.is_launching;
        sighting.last_s = time_s;
        sighting.alias = sighting.alias.take().or_else(|| actor.alias.clone());
        burst.actor.clone_from(actor);
    }

    /// Notes when the step that was last added for this application was being served.
    pub fn note_serving(&mut self, id: u32, time_s: Range<f64>) {
        if let Some(burst) = self.open.get_mut(&id).filter(|it| it.sighting.busy_s.len() < MOST_STEPS) {
            self.bytes += size_of_val(&time_s);
            burst.sighting.busy_s.push(time_s);
        }
    }

    /// Notes that the habit with this chain is being walked ahead of an application or a launcher.
    pub fn note_walk(&mut self, id: u32, chain: u32, time_s: f64) {
        self.walks.push(Walk { id, chain, time_s: time_s..f64::INFINITY });
        self.bytes += size_of_val(&self.walks[0]);
    }

    pub fn note_end_of_walk(&mut self, id: u32, chain: u32, time_s: f64) {
        if let Some(walk) = self.walks.iter_mut().rfind(|walk| (walk.id, walk.chain) == (id, chain)) {
            walk.time_s.end = time_s;
        }
    }

    fn attach_walks(&mut self, burst: &mut Burst) {
        let (id, times) = (burst.actor.application.id, burst.first_s - 1.0..burst.sighting.last_s + 1.0);
        for walk in self.walks.extract_if(.., |walk| walk.id == id && times.contains(&walk.time_s.start)) {
            burst.sighting.walked.push(walk.chain);
            burst.sighting.busy_s.push(walk.time_s);
        }
    }

    /// Takes the sightings that had ended by `time_s`, or all, in the order in which they began.
    pub fn take(&mut self, time_s: Option<f64>) -> Vec<Sighting> {
        let (mut ended, is_trace) = (std::mem::take(&mut self.closed), self.is_trace);
        let has_ended = |burst: &Burst| time_s.is_none_or(|now_s| burst.has_ended(now_s, is_trace));
        ended.extend(self.open.extract_if(|_, burst| has_ended(burst)).map(|(_, burst)| burst));
        self.bytes = self.open.values().map(|burst| burst.sighting.bytes()).sum();
        ended.sort_by(|a, b| a.first_s.total_cmp(&b.first_s));
        ended.iter_mut().for_each(|burst| burst.sighting.finish());
        // A backup pauses at each large file, and what it reads between two of them is as much a scan.
        let scanners = ended.iter().filter(|it| it.sighting.is_scan()).map(|it| it.actor.application.id);
        let scanners: FxHashSet<u32> = scanners.collect();
        let others = ended.iter().filter(|it| !is_trace && !scanners.contains(&it.actor.application.id));
        self.glances = others.map(|it| it.sighting.glances()).filter(|steps| !steps.is_empty()).collect();

        // A launch is one sighting, however often it pauses.
        let (mut bursts, mut launches) = (Vec::<Burst>::new(), FxHashMap::default());
        for mut burst in ended {
            if !burst.actor.is_shell {
                self.attach_walks(&mut burst);
            }
            let may_join = burst.sighting.is_launch
                && !is_trace
                && !burst.sighting.is_browsing()
                && !burst.sighting.is_scan();
            match may_join.then(|| *launches.entry(burst.actor.application.id).or_insert(bursts.len())) {
                Some(index) if index < bursts.len() => {
                    bursts[index].sighting.absorb(burst.sighting);
                    bursts[index].actor = burst.actor;
                }
                _ => bursts.push(burst),
            }
        }
        let mut taken = self.pool(bursts);
        let oldest_s = self.open.values().map(|burst| burst.first_s - 1.0).fold(f64::INFINITY, f64::min);
        self.walks.retain(|walk| walk.time_s.start >= oldest_s);
        taken.retain(Sighting::is_telling);
        taken.into_iter().flat_map(|it| if it.is_launch { vec![it] } else { it.passes() }).collect()
    }

    /// Puts each launcher's short commands together, as those of a script should be.
    fn pool(&mut self, bursts: Vec<Burst>) -> Vec<Sighting> {
        let (mut taken, mut pools) = (Vec::<Burst>::new(), FxHashMap::<(u32, u32), usize>::default());
        for mut burst in bursts {
            let Burst { actor, sighting, .. } = &burst;
            let is_short = sighting.steps.len() < FEWEST_STEPS && sighting.walked.is_empty();
            if sighting.is_launch && (is_short || actor.is_shell) {
                let key = (actor.launcher.id, actor.user);
                let goes_on =
                    |&index: &usize| self.is_trace || burst.first_s - taken[index].sighting.last_s < PAUSE_S;
                if let Some(index) = pools.get(&key).copied().filter(goes_on) {
                    taken[index].sighting.absorb(burst.sighting);
                    continue;
                }
                pools.insert(key, taken.len());
                (burst.actor.application, burst.sighting.alias) = (burst.actor.launcher.clone(), None);
            }
            taken.push(burst);
        }
        let name = |mut burst: Burst| {
            self.attach_walks(&mut burst);
            (burst.sighting.program, burst.sighting.user) = (burst.actor.application.name, burst.actor.user);
            burst.sighting
        };
        taken.into_iter().map(name).collect()
    }
}

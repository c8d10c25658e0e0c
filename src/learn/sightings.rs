//! Cuts what processes ask for into sightings: one start of one program each, as far as can be told.

use super::{Ask, MOST_STEPS, Step};
use crate::ahead::HomeCost;
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// A process that asks for nothing for this long has finished starting.
const PAUSE_S: f64 = 5.0;
/// Processes with fewer steps are taken together under their parent, as the commands of a script should be.
const FEWEST_STEPS: usize = 16;
/// The kernel reads ahead in several requests at once, so a read may continue one of this many before it.
const REORDERING: usize = 4;
/// What a step takes in memory, its path aside.
const STEP_BYTES: usize = 80;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Process {
    pub id: u32,
    pub name: Arc<str>,
}

#[derive(Debug, Default)]
pub struct Sighting {
    pub program: Arc<str>,
    pub steps: Vec<Step>,
    pub cost: HomeCost,
    /// The chain of the habit that was walked ahead of it, which hides the steps of that habit.
    pub walked: Option<u32>,
    pub last_s: f64,
    first_s: f64,
    parent: Process,
}

impl Sighting {
    pub fn push(&mut self, step: Step) {
        for earlier in self.steps.iter_mut().rev().take(REORDERING).filter(|it| it.path == step.path) {
            match (&mut earlier.ask, &step.ask) {
                (Ask::Read { blocks, to_end }, Ask::Read { blocks: more, to_end: ends })
                    if more.start <= blocks.end && blocks.start <= more.end =>
                {
                    (*blocks, *to_end) =
                        (blocks.start.min(more.start)..blocks.end.max(more.end), *to_end || *ends);
                    return;
                }
                (before, now) if before == now => return,
                _ => {}
            }
        }
        self.steps.extend((self.steps.len() < MOST_STEPS).then_some(step));
    }

    /// Whether a habit could halve the disk's time for it. A backup, a scan and a warm start lack that.
    /// A start that was walked ahead looks warm.
    fn is_telling(&self) -> bool {
        self.steps.len() >= FEWEST_STEPS / 2
            && (self.cost.overhead_ms > self.cost.transfer_ms || self.walked.is_some())
    }

    fn absorb(&mut self, other: Self) {
        other.steps.into_iter().for_each(|step| self.push(step));
        self.cost += other.cost;
        (self.walked, self.last_s) = (self.walked.or(other.walked), self.last_s.max(other.last_s));
    }
}

#[derive(Default)]
pub struct Sightings {
    open: FxHashMap<u32, Sighting>,
    closed: Vec<Sighting>,
    bytes: usize,
}

impl Sightings {
    /// About how much memory they take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether more steps of this process would be passed over.
    pub fn is_saturated(&mut self, process: u32, time_s: f64) -> bool {
        let full = self
            .open
            .get_mut(&process)
            .filter(|it| it.steps.len() == MOST_STEPS && time_s - it.last_s < PAUSE_S);
        full.map(|sighting| sighting.last_s = time_s).is_some()
    }

    /// Adds a step of `process`, and returns the sighting that it belongs to.
    pub fn note(&mut self, [process, parent]: &[Process; 2], time_s: f64, step: Step) -> &mut Sighting {
        let sighting = self.open.entry(process.id).or_default();
        if (time_s - sighting.last_s).abs() >= PAUSE_S || sighting.steps.is_empty() {
            let fresh = Sighting { first_s: time_s, parent: parent.clone(), ..Sighting::default() };
            self.closed.extend(Some(std::mem::replace(sighting, fresh)).filter(|old| !old.steps.is_empty()));
            self.bytes += 4 * STEP_BYTES;
        }
        let (before, bytes) = (sighting.steps.len(), STEP_BYTES + step.path.len());
        sighting.push(step);
        self.bytes += (sighting.steps.len() - before) * bytes;
        (sighting.program, sighting.last_s) = (process.name.clone(), time_s);
        sighting
    }

    /// Notes that the habit with this chain is being walked ahead of `process`.
    pub fn note_walk(&mut self, process: u32, chain: u32) {
        self.open.entry(process).and_modify(|sighting| _ = sighting.walked.get_or_insert(chain));
    }

    /// Takes the sightings that had ended by `time_s`, or all, in the order in which they began.
    pub fn take(&mut self, time_s: Option<f64>) -> Vec<Sighting> {
        let has_ended =
            |sighting: &Sighting| time_s.is_none_or(|now_s| (now_s - sighting.last_s).abs() >= PAUSE_S);
        let mut ended = std::mem::take(&mut self.closed);
        ended.extend(self.open.extract_if(|_, sighting| has_ended(sighting)).map(|(_, sighting)| sighting));
        self.bytes =
            self.open.values().flat_map(|it| &it.steps).map(|step| STEP_BYTES + step.path.len()).sum();
        ended.sort_by(|a, b| a.first_s.total_cmp(&b.first_s));
        let (mut taken, mut pools) = (Vec::<Sighting>::new(), FxHashMap::default());
        for sighting in ended {
            if sighting.steps.len() >= FEWEST_STEPS {
                taken.push(sighting);
                continue;
            }
            let pool = *pools.entry(sighting.parent.id).or_insert_with(|| {
                taken.push(Sighting { program: sighting.parent.name.clone(), ..Sighting::default() });
                taken.len() - 1
            });
            taken[pool].absorb(sighting);
        }
        taken.retain(Sighting::is_telling);
        taken
    }
}

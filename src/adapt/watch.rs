//! Watches programs start, and turns what it sees into habits.

use super::Adapter;
use crate::fs::Filesystem;
use crate::fs::habit::{Demand, Paths};
use crate::learn::{Process, Sighting, Sightings};
use rustc_hash::FxHashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// Sightings are turned into habits once they take this much memory, and ignored at twice that.
const CROWDED_BYTES: usize = 12 << 20;
/// A build starts its compiler thousands of times, and an unmount waits for what is learned from that.
const MOST_STARTS_AT_ONCE: usize = 32;
/// So many processes have their paths remembered.
const MOST_PROCESSES: usize = 64;

/// The start that `annealfs learn` is showing.
#[derive(Default)]
pub(super) struct Lesson {
    /// The process whose descendants count.
    pub teacher: u32,
    pub sighting: Sighting,
    /// How many steps each program has taken in it.
    pub steps: FxHashMap<Arc<str>, usize>,
}

#[derive(Default)]
pub(super) struct Watch {
    sightings: Sightings,
    paths: FxHashMap<u32, Paths>,
    /// The chain that is being walked ahead of each process.
    walked: FxHashMap<u32, u32>,
    pub lesson: Option<Lesson>,
}

impl Adapter {
    /// The process whose descendants are showing a start, if any is.
    pub fn teacher(&self) -> Option<u32> {
        Some(self.teacher.load(SeqCst)).filter(|&process| process != 0)
    }

    /// Ends a lesson whose command was killed, and returns whether one is going on.
    fn has_lesson(&self) -> bool {
        let mut watch = self.watch.lock();
        let is_gone =
            |lesson: &mut Lesson| !std::path::Path::new(&format!("/proc/{}", lesson.teacher)).exists();
        if watch.lesson.take_if(is_gone).is_some() {
            self.teacher.store(0, SeqCst);
        }
        watch.lesson.is_some()
    }

    /// Notes what the first of `lineage`, whose parent is the second, has asked for, and `served` has answered.
    /// Returns whether the caller must see to [`Adapter::relieve`].
    pub fn saw(&self, served: &Filesystem, lineage: &[Process; 2], is_pupil: bool, demand: Demand) -> bool {
        let (cost, process, now_s) = (served.volume().take_cost(), lineage[0].id, self.now_s());
        // The kernel asks for attributes again after every read, so they matter only where it was made to forget.
        if !is_pupil && (!self.volume.is_logging() || matches!(demand, Demand::Attributes(_))) {
            return false;
        }
        let mut watch = self.watch.lock();
        let bytes = watch.sightings.bytes();
        if !is_pupil && (bytes > 2 * CROWDED_BYTES || watch.sightings.is_saturated(process, now_s)) {
            return false;
        }
        let mut paths = watch.paths.remove(&process).unwrap_or_default();
        drop(watch);
        let Some(step) = paths.step(&served.unobserved(), demand) else { return false };

        let watch = &mut *self.watch.lock();
        if watch.paths.len() >= MOST_PROCESSES {
            watch.paths.clear();
        }
        watch.paths.insert(process, paths);
        if let Some(lesson) = watch.lesson.as_mut().filter(|_| is_pupil) {
            *lesson.steps.entry(lineage[0].name.clone()).or_default() += 1;
            lesson.sighting.push(step);
            return false;
        }
        let sighting = watch.sightings.note(lineage, now_s, step);
        sighting.cost += cost;
        sighting.walked =
            sighting.walked.or_else(|| lineage.iter().find_map(|it| watch.walked.get(&it.id).copied()));
        bytes > CROWDED_BYTES && !self.is_digesting.swap(true, SeqCst)
    }

    /// Makes room for more sightings.
    pub fn relieve(&self) {
        self.digest(true);
        self.is_digesting.store(false, SeqCst);
    }

    /// The packed steps of the habit that has `chain`, if they should be walked ahead of `process`.
    pub fn steps_to_walk(&self, chain: u32, process: u32) -> Option<Vec<u8>> {
        let memory = self.memory();
        let habit = memory.library.habits.iter().find(|habit| habit.chain == chain)?;
        let is_left_alone = self.has_lesson() || (habit.wants_checking() && self.volume.is_logging());
        let packed = (!is_left_alone).then(|| habit.packed.clone())?;
        drop(memory);
        let watch = &mut *self.watch.lock();
        if watch.walked.len() >= MOST_PROCESSES {
            watch.walked.clear();
        }
        watch.walked.entry(process).or_insert(chain);
        watch.sightings.note_walk(process, chain);
        Some(packed)
    }

    /// Takes the sightings that have ended, or `all`, into the habits.
    pub(super) fn digest(&self, all: bool) {
        let _alone = self.digesting.lock();
        let sightings = {
            let watch = &mut *self.watch.lock();
            watch.paths.clear();
            watch.sightings.take((!all).then(|| self.now_s()))
        };
        if sightings.is_empty() {
            return;
        }
        // Programs that start meanwhile must not wait for this.
        let mut library = self.memory().library.clone();
        let mut counts = FxHashMap::<Arc<str>, usize>::default();
        for sighting in sightings {
            let count = counts.entry(sighting.program.clone()).or_default();
            *count += 1;
            if *count <= MOST_STARTS_AT_ONCE {
                library.learn(sighting);
            }
        }
        library.fit(self.now_s(), 2 * self.habit_room_bytes());
        let mut memory = self.memory();
        (memory.library, memory.has_news) = (library, true);
    }

    /// Runs `work` on a copy of the habits, which then replaces them unless that fails or `keeps` is unset.
    pub(super) fn with_library<T, E>(
        &self,
        keeps: bool,
        work: impl FnOnce(&mut crate::learn::Library) -> Result<T, E>,
    ) -> Result<T, E> {
        let _alone = self.digesting.lock();
        let mut library = self.memory().library.clone();
        let result = work(&mut library)?;
        let mut memory = self.memory();
        if keeps && memory.library != library {
            (memory.library, memory.has_news) = (library, true);
        }
        Ok(result)
    }
}

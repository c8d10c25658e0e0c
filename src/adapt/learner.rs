//! Watches programs start, and turns what it sees into habits.

use super::memory::{Keeper, LibraryChange};
use super::now_s;
use crate::ahead::HomeCost;
use crate::fs::Filesystem;
use crate::fs::habit::{Asked, Paths};
use crate::learn::{Actor, Sighting, Sightings};
use crate::volume::Volume;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

/// Sightings are turned into habits once they take this much memory, and ignored at twice that.
const CROWDED_BYTES: usize = 12 << 20;
/// A build starts its compiler thousands of times, and an unmount waits for what is learned from that.
const MOST_STARTS_AT_ONCE: usize = 32;
/// So many applications have their paths remembered.
const MOST_APPLICATIONS: usize = 64;

/// The start that `annealfs learn` is showing.
#[derive(Default)]
pub(super) struct Lesson {
    /// The process whose descendants count.
    teacher: u32,
    pub sighting: Sighting,
    /// How many steps each program has taken in it.
    pub steps: FxHashMap<Arc<str>, usize>,
}

#[derive(Default)]
struct Watch {
    sightings: Sightings,
    paths: FxHashMap<u32, Paths>,
    lesson: Option<Lesson>,
    /// Whether starts are learned although nothing is logged.
    is_expectant: bool,
}

/// What a mount tells of its programs. It needs no turn, and moves nothing.
pub struct Learner {
    volume: Arc<Volume>,
    keeper: Arc<Keeper>,
    watch: Mutex<Watch>,
    /// Whether [`Learner::relieve`] has been asked for.
    is_digesting: AtomicBool,
    /// The process that is showing a start, or 0.
    teacher: AtomicU32,
}

impl Learner {
    pub(super) fn new(volume: Arc<Volume>, keeper: Arc<Keeper>) -> Self {
        Self { volume, keeper, watch: Mutex::default(), is_digesting: false.into(), teacher: 0.into() }
    }

    /// Reads the habits now if any is laid down, so that the first program to start need not wait for that,
    /// or if there is an SSD, so that the disk need not wake for it.
    pub fn prepare(&self) {
        if self.volume.has_ssd() || !self.volume.current_placement().hot.runs().is_empty() {
            drop(self.keeper.memory());
        }
    }

    /// Watches the descendants of `teacher`, in place of any earlier lesson.
    pub(super) fn begin_lesson(&self, teacher: u32) {
        self.watch.lock().lesson = Some(Lesson { teacher, ..Lesson::default() });
        self.teacher.store(teacher, SeqCst);
    }

    /// Gives `None` if another has begun meanwhile.
    pub(super) fn end_lesson(&self, teacher: u32) -> Option<Lesson> {
        let mut lesson = self.watch.lock().lesson.take_if(|lesson| lesson.teacher == teacher)?;
        self.teacher.store(0, SeqCst);
        lesson.sighting.finish();
        Some(lesson)
    }

    /// Has starts watched on a read-only mount too. A system boots from one, and makes it writable on the way.
    pub fn set_expectant(&self, is_expectant: bool) {
        self.watch.lock().is_expectant = is_expectant;
    }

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

    /// Notes what `actor` has asked for, and `served` has answered at this `cost`, in the time `taken`.
    /// Returns whether the caller must see to [`Learner::relieve`].
    pub fn saw(
        &self,
        served: &Filesystem,
        actor: &Actor,
        is_pupil: bool,
        asked: Asked,
        cost: HomeCost,
        taken: Duration,
    ) -> bool {
        let (process, now_s) = (actor.application.id, now_s(&self.volume));
        let mut watch = self.watch.lock();
        if !(is_pupil || watch.is_expectant || self.volume.is_logging()) {
            return false;
        }
        let bytes = watch.sightings.bytes();
        if !is_pupil && (bytes > 2 * CROWDED_BYTES || watch.sightings.is_saturated(process, now_s)) {
            return false;
        }
        let mut paths = watch.paths.remove(&process).unwrap_or_default();
        drop(watch);
        let served = served.unobserved();
        let entries = match asked {
            Asked::Listing(directory) => served.inode(directory).map_or(0, |inode| inode.size),
            Asked::Read { file, ref bytes } if bytes.start == 0 => {
                served.inode(file).and_then(|file| served.inode(file.parent)).map_or(0, |above| above.size)
            }
            _ => 0,
        };
        let Some(step) = paths.step(&served, asked) else { return false };

        let watch = &mut *self.watch.lock();
        if watch.paths.len() >= MOST_APPLICATIONS {
            watch.paths.clear();
        }
        watch.paths.insert(process, paths);
        if let Some(lesson) = watch.lesson.as_mut().filter(|_| is_pupil) {
            *lesson.steps.entry(actor.application.name.clone()).or_default() += 1;
            lesson.sighting.push(step);
            return false;
        }
        watch.sightings.note(actor, now_s, step, entries, cost);
        watch.sightings.note_serving(process, now_s - taken.as_secs_f64()..now_s);
        bytes > CROWDED_BYTES && !self.is_digesting.swap(true, SeqCst)
    }

    /// Makes room for more sightings.
    pub fn relieve(&self) {
        self.digest(true);
        self.is_digesting.store(false, SeqCst);
    }

    /// The packed steps of the habit that has `chain`, if they should be walked.
    pub fn steps_to_walk(&self, chain: u32) -> Option<Vec<u8>> {
        let memory = self.keeper.memory();
        let habit = memory.library.habits.iter().find(|habit| habit.chain == chain)?;
        let is_left_alone = self.has_lesson() || (habit.wants_checking() && self.volume.is_logging());
        (!is_left_alone).then(|| habit.packed.clone())
    }

    /// Notes that `process` has begun the habit that has `chain`, and will not be seen to take its steps.
    pub fn note_walk(&self, chain: u32, process: u32) {
        let Watch { sightings, is_expectant, .. } = &mut *self.watch.lock();
        if (*is_expectant || self.volume.is_logging()) && sightings.bytes() <= 2 * CROWDED_BYTES {
            sightings.note_walk(process, chain, now_s(&self.volume));
        }
    }

    pub fn note_end_of_walk(&self, chain: u32, process: u32) {
        self.watch.lock().sightings.note_end_of_walk(process, chain, now_s(&self.volume));
    }

    /// Takes the sightings that have ended into the habits, unless that would have to wait.
    pub(super) fn digest_if_free(&self) {
        if let Some(change) = self.keeper.try_change_library() {
            self.digest_into(change, false);
        }
    }

    /// Takes the sightings that have ended, or `all`, into the habits.
    pub(super) fn digest(&self, all: bool) {
        self.digest_into(self.keeper.change_library(), all);
    }

    fn digest_into(&self, change: LibraryChange, all: bool) {
        let (sightings, glances) = {
            let watch = &mut *self.watch.lock();
            watch.paths.clear();
            let sightings = watch.sightings.take((!all).then(|| now_s(&self.volume)));
            (sightings, std::mem::take(&mut watch.sightings.glances))
        };
        if !glances.is_empty() && self.volume.has_ssd() {
            change.learn_glances(glances);
        }
        if sightings.is_empty() {
            return;
        }
        let (mut library, mut counts) = (change.copy(), FxHashMap::<(Arc<str>, u32), usize>::default());
        for sighting in sightings {
            let count = counts.entry((sighting.program.clone(), sighting.user)).or_default();
            *count += 1;
            if *count <= MOST_STARTS_AT_ONCE {
                library.learn(sighting);
            }
        }
        library.fit(now_s(&self.volume), 2 * self.keeper.habit_room_bytes());
        change.keep(library);
    }
}

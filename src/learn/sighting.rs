//! One burst of what an application asks for, and what kind of work it looks like.

use super::coverage::Coverage;
use super::{Ask, LONGEST_READ_BLOCKS, MOST_STEPS, MOST_TEXT_BYTES, Path, Step};
use crate::ahead::HomeCost;
use rustc_hash::{FxHashMap, FxHashSet};
use std::ops::Range;
use std::sync::Arc;

/// Fewer steps tell nothing by themselves.
pub(super) const FEWEST_STEPS: usize = 16;
/// A burst that loses the disk less time than this found nearly everything cached.
const LEAST_OVERHEAD_MS: f64 = 30.0;
/// The kernel reads ahead in several requests at once, so a step may continue any of this many before it.
const REORDERING: usize = 4;
/// What a step takes in memory, its path aside.
const STEP_BYTES: usize = 160;
/// Programs read their own files in parts, or those are small. Whole files that are larger are documents.
const DOCUMENT_BLOCKS: u64 = 32;
const LARGEST_PROGRAM_BLOCKS: u64 = 16 * LONGEST_READ_BLOCKS;
/// So many reads of one file, or listings, are more than chance.
const MANY: usize = 8;

#[derive(Debug, Default)]
pub struct Sighting {
    pub program: Arc<str>,
    /// A better name for its habit.
    pub alias: Option<Arc<str>>,
    pub user: u32,
    pub steps: Vec<Step>,
    pub cost: HomeCost,
    /// The chains of the habits that were walked ahead of it, which hides their steps.
    pub walked: Vec<u32>,
    /// Whether the application began with it.
    pub is_launch: bool,
    pub last_s: f64,
    /// When its requests were being served, or a walker was at work for it.
    pub(super) busy_s: Vec<Range<f64>>,
    path_bytes: usize,
    /// The latest steps that read each file.
    reads: FxHashMap<Path, Vec<usize>>,
    /// How many entries each listed directory has.
    entries: FxHashMap<Path, u64>,
    /// The same for each directory in which a file was read.
    siblings: FxHashMap<Path, u64>,
}

/// What a request added to a sighting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Added {
    Step,
    /// It continued or repeated a step.
    Part,
    /// It continued a long sequential read.
    Stream,
}

fn directory_of(path: &[u8]) -> &[u8] {
    &path[..path.iter().rposition(|&byte| byte == b'/').unwrap_or(0)]
}

fn is_library(path: &[u8]) -> bool {
    path[directory_of(path).len()..].split(|&byte| byte == b'.').skip(1).any(|suffix| suffix == b"so")
}

impl Sighting {
    /// About how much memory it takes.
    pub(super) fn bytes(&self) -> usize {
        self.steps.len() * STEP_BYTES + self.path_bytes + size_of_val(&self.busy_s[..])
    }

    pub(super) fn is_full(&self) -> bool {
        self.steps.len() >= MOST_STEPS || self.path_bytes >= MOST_TEXT_BYTES
    }

    /// Notes how many entries the directory has that `step` lists, or reads a file of.
    pub(super) fn note_entries(&mut self, step: &Step, entries: u64) {
        match step.ask {
            _ if self.is_full() => {}
            Ask::List => _ = self.entries.insert(step.path.clone(), entries),
            Ask::Read { .. } if entries > 0 && !self.siblings.contains_key(directory_of(&step.path)) => {
                self.path_bytes += step.path.len();
                self.siblings.insert(directory_of(&step.path).into(), entries);
            }
            _ => {}
        }
    }

    pub fn push(&mut self, step: Step) -> Added {
        if let Some(blocks) = self.continue_read(&step) {
            return if blocks > LONGEST_READ_BLOCKS { Added::Stream } else { Added::Part };
        } else if self.steps.iter().rev().take(REORDERING).any(|earlier| *earlier == step) {
            return Added::Part;
        } else if !self.is_full() {
            if step.is_read() {
                let latest = self.reads.entry(step.path.clone()).or_default();
                latest.drain(..(latest.len() + 1).saturating_sub(REORDERING));
                latest.push(self.steps.len());
            }
            self.path_bytes +=
                step.path.len() + if let Ask::Link(target) = &step.ask { target.len() } else { 0 };
            self.steps.push(step);
        }
        Added::Step
    }

    /// Joins a read to the latest ones of its file that it touches, and returns how long that makes the first.
    /// So a stream stays one step, whatever comes between its reads. The others are left empty.
    fn continue_read(&mut self, step: &Step) -> Option<u64> {
        let Ask::Read { blocks: new, to_end } = &step.ask else { return None };
        let (mut all, mut ends, mut first) = (new.clone(), *to_end, None);
        let recent = self.steps.len().saturating_sub(REORDERING);
        self.reads.get_mut(&step.path)?.retain(|&index| match &mut self.steps[index].ask {
            // What was read long ago is being read again.
            Ask::Read { blocks, .. }
                if index < recent && blocks.start <= new.start && new.end <= blocks.end =>
            {
                false
            }
            Ask::Read { blocks, to_end } if new.start <= blocks.end && blocks.start <= new.end => {
                (all, ends) = (all.start.min(blocks.start)..all.end.max(blocks.end), ends || *to_end);
                (*blocks, *to_end) = (0..0, false);
                *first.get_or_insert(index) == index
            }
            _ => true,
        });
        self.steps[first?].ask = Ask::Read { blocks: all.clone(), to_end: ends };
        Some(all.end - all.start)
    }

    /// Leaves streams out. A long read of a library, or of a file that is also read all over, is part of a program.
    pub fn finish(&mut self) {
        self.steps.retain(|step| step.ask != Ask::Read { blocks: 0..0, to_end: false });
        let mut counts = FxHashMap::<Path, usize>::default();
        let reads = self.steps.iter().filter(|step| matches!(step.ask, Ask::Read { .. }));
        reads.for_each(|step| *counts.entry(step.path.clone()).or_default() += 1);
        for step in std::mem::take(&mut self.steps) {
            match &step.ask {
                Ask::Read { blocks, .. } if blocks.end - blocks.start > LONGEST_READ_BLOCKS => {
                    let is_program = !step.path.is_empty()
                        && (counts[&step.path] >= MANY || is_library(&step.path))
                        && blocks.end - blocks.start <= LARGEST_PROGRAM_BLOCKS;
                    let firsts =
                        blocks.clone().step_by(LONGEST_READ_BLOCKS as usize).take_while(|_| is_program);
                    self.steps.extend(firsts.map(|first| {
                        let blocks = first..blocks.end.min(first + LONGEST_READ_BLOCKS);
                        Step { path: step.path.clone(), ask: Ask::Read { blocks, to_end: false } }
                    }));
                }
                _ => self.steps.push(step),
            }
        }
        self.reads = FxHashMap::default();
    }

    pub(super) fn absorb(&mut self, other: Self) {
        self.steps.extend(other.steps.into_iter().take(MOST_STEPS.saturating_sub(self.steps.len())));
        self.entries.extend(other.entries);
        self.siblings.extend(other.siblings);
        self.walked.extend(other.walked);
        self.busy_s.extend(other.busy_s);
        self.cost += other.cost;
        self.last_s = self.last_s.max(other.last_s);
    }

    /// For how long it kept the filesystem reading, if that is known. What overlaps counts once.
    pub(super) fn busy_ms(&self) -> Option<f32> {
        let (mut times, mut sum_s, mut until_s) = (self.busy_s.clone(), 0.0, f64::MIN);
        times.sort_by(|a, b| a.start.total_cmp(&b.start));
        for time in times {
            sum_s += (time.end - time.start.max(until_s)).max(0.0);
            until_s = until_s.max(time.end);
        }
        Some((1000.0 * sum_s) as f32).filter(|time_ms| time_ms.is_normal())
    }

    /// Whether a habit could save the disk time on it. A start that was walked ahead looks warm.
    pub(super) fn is_telling(&self) -> bool {
        let HomeCost { overhead_ms, transfer_ms } = self.cost;
        !self.walked.is_empty()
            || (self.steps.len() >= FEWEST_STEPS / 2
                && overhead_ms > LEAST_OVERHEAD_MS.max(transfer_ms / 2.0))
    }

    /// Cuts it where it begins to ask for the same again, as a server does that never pauses.
    pub(super) fn passes(mut self) -> Vec<Self> {
        let (mut seen, mut repeats, mut cuts) = (Coverage::default(), Vec::new(), Vec::new());
        for (index, step) in self.steps.iter().enumerate() {
            repeats.extend((!seen.add(step, 0)).then_some(index));
            if let Some(&first) =
                repeats.iter().rev().nth(FEWEST_STEPS).filter(|&first| index - first < 4 * FEWEST_STEPS)
            {
                (seen, repeats) = (Coverage::of(&self.steps[first..=index]), Vec::new());
                cuts.push(first);
            }
        }
        let mut passes = Vec::new();
        for cut in cuts.into_iter().rev() {
            let (program, steps) = (self.program.clone(), self.steps.split_off(cut));
            passes.push(Self { program, steps, user: self.user, last_s: self.last_s, ..Self::default() });
        }
        passes.push(self);
        passes.reverse();
        passes
    }

    /// Whether it mostly reads documents, such as photographs, which the next time will be others.
    pub(super) fn is_browsing(&self) -> bool {
        let (mut reads, mut documents) = (0, 0);
        for step in &self.steps {
            let Ask::Read { blocks, to_end } = &step.ask else { continue };
            reads += 1;
            documents += usize::from(blocks.start == 0 && *to_end && blocks.end > DOCUMENT_BLOCKS);
        }
        4 * documents > 3 * reads
    }

    /// Whether it reads nearly every file to its end, in one directory after another.
    fn reads_everything(&self) -> bool {
        let (mut reads, mut whole, mut turns, mut latest) = (0, 0, 0, None);
        for step in &self.steps {
            let Ask::Read { blocks, to_end } = &step.ask else { continue };
            let directory = Some(directory_of(&step.path));
            reads += 1;
            whole += u64::from(blocks.start == 0 && *to_end);
            turns += usize::from(std::mem::replace(&mut latest, directory) != directory);
        }
        let files = self.siblings.values().fold(0, |sum: u64, &it| sum + it.min(1 << 32));
        whole >= MANY as u64
            && 5 * whole >= 4 * reads
            && 3 * whole >= 2 * files
            && turns <= 3 * self.siblings.len()
    }

    /// Its short reads at either end of a file, unless it reads everything.
    pub(super) fn glances(&self) -> Vec<Step> {
        let is_sweep = self.reads_everything();
        self.steps.iter().filter(|step| !is_sweep && step.glance().is_some()).cloned().collect()
    }

    /// Whether it goes through a tree as `find` or a backup does. Where the kernel has the names cached,
    /// only the reads show that.
    pub(super) fn is_scan(&self) -> bool {
        (self.siblings.len() >= MANY && self.reads_everything() && !self.knows_names())
            || self.follows_listings()
    }

    /// Whether it often asks for a name in a directory that it has not listed, as a program does.
    fn knows_names(&self) -> bool {
        let is_known = |it: &&Step| it.ask == Ask::Look && !self.entries.contains_key(directory_of(&it.path));
        2 * self.steps.iter().filter(is_known).count() > self.steps.iter().filter(|it| it.is_read()).count()
    }

    /// Whether it knows no name until a listing gives it, takes one directory after another, and reads
    /// either nothing or everything.
    fn follows_listings(&self) -> bool {
        let (mut listed, mut found) = (FxHashSet::<&[u8]>::default(), FxHashSet::<&[u8]>::default());
        let (mut led, mut reads, mut turns, mut latest) = (0, 0, 0, &b""[..]);
        for step in &self.steps {
            let directory = directory_of(&step.path);
            if listed.contains(directory) {
                found.insert(&step.path);
                led += 1;
            }
            turns += usize::from(std::mem::replace(&mut latest, directory) != directory);
            match step.ask {
                Ask::List => _ = listed.insert(&step.path),
                Ask::Read { .. } => reads += 1,
                _ => {}
            }
        }
        let takes_all = 3 * found.len() as u64
            >= 2 * self.entries.values().fold(0, |sum: u64, &it| sum + it.min(1 << 32));
        listed.len() >= MANY
            && 5 * led >= 4 * self.steps.len()
            && (10 * reads <= self.steps.len() || (takes_all && turns <= 4 * listed.len()))
    }
}

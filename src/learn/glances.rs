//! Small files, and the ends of large ones, that are read again: what media servers and file managers open.

use super::{Ask, Habit, Step};
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

/// More takes longer to read than to reach, so the disk is at no loss with it.
const LONGEST_GLANCE_BLOCKS: u64 = 512;
const MOST_REMEMBERED: usize = 1 << 17;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Glances {
    /// A hash of each that was seen, the latest last.
    seen: Vec<u32>,
    /// Those that were seen again, and wait for their copies.
    pub again: Habit,
}

impl Step {
    /// What stands for it, if it is a short read at the start or the end of its file.
    pub(super) fn glance(&self) -> Option<u32> {
        let Ask::Read { blocks, to_end } = &self.ask else { return None };
        let is_glance = (blocks.start == 0 || *to_end) && blocks.end - blocks.start <= LONGEST_GLANCE_BLOCKS;
        is_glance.then(|| xxhash_rust::xxh3::xxh3_64_with_seed(&self.path, blocks.start.min(1)) as u32)
    }
}

impl Glances {
    /// Takes in what was glanced at on each of some occasions.
    pub fn learn(&mut self, occasions: Vec<Vec<Step>>) {
        let (mut seen, mut again): (FxHashSet<u32>, _) = (self.seen.iter().copied().collect(), Vec::new());
        for steps in occasions {
            let mut own = FxHashSet::default();
            for (hash, step) in steps.into_iter().filter_map(|step| Some((step.glance()?, step))) {
                match (own.insert(hash), seen.insert(hash)) {
                    (true, true) => self.seen.push(hash),
                    (true, false) => again.push(step),
                    (false, _) => {}
                }
            }
        }
        self.seen.drain(..self.seen.len().saturating_sub(MOST_REMEMBERED));
        if !again.is_empty() {
            again.extend(self.again.steps());
            self.again = Habit::shown(String::new(), "", again);
        }
    }

    /// Forgets the older half. Returns `false` if there was nothing to forget.
    pub fn shrink(&mut self) -> bool {
        let (steps, had_any) = (self.again.steps(), !self.seen.is_empty());
        self.seen.drain(..self.seen.len().div_ceil(2));
        self.again.set_steps(&steps[..steps.len() / 2]);
        had_any || !steps.is_empty()
    }
}

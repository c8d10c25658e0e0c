//! What has no good copy left.

use crate::address::Block;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

const MOST_FILES: usize = 1000;
const MOST_NODES: usize = 64;
const MOST_RUNS: usize = 8;
const LONGEST_PATH_BYTES: usize = 4096;

/// What has happened to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Loss {
    /// Some of its blocks cannot be read.
    Data,
    /// A node that describes it is lost.
    Metadata,
    /// A repair has given up parts of it, so it reads without an error and is not whole.
    Repaired,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DamagedFile {
    pub loss: Loss,
    /// Runs of the file's blocks, in order, that take in all the lost ones that are known.
    pub blocks: Vec<Range<u64>>,
    /// Its path, if the tree cannot tell that from its number. Else empty.
    pub path: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Damage {
    /// By inode number.
    pub files: BTreeMap<u64, DamagedFile>,
    /// Both copies of each node that is lost.
    pub nodes: BTreeSet<[Block; 2]>,
    /// Whether more is damaged than the lists hold.
    pub has_more: bool,
}

impl DamagedFile {
    fn add_blocks(&mut self, blocks: Range<u64>) {
        let runs = &mut self.blocks;
        runs.insert(runs.partition_point(|run| run.start < blocks.start), blocks);
        let gap = |runs: &[Range<u64>], at: usize| runs[at].start.saturating_sub(runs[at - 1].end);
        while let Some(at) = (1..runs.len()).min_by_key(|&at| gap(runs, at))
            && (gap(runs, at) == 0 || runs.len() > MOST_RUNS)
        {
            let joined = runs.remove(at);
            runs[at - 1].end = joined.end.max(runs[at - 1].end);
        }
    }
}

impl Damage {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Adds to what is known of a file. `blocks` and `path` may be empty.
    pub fn add_file(&mut self, ino: u64, loss: Loss, blocks: Range<u64>, path: &str) {
        if self.files.len() >= MOST_FILES && !self.files.contains_key(&ino) {
            self.has_more = true;
            return;
        }
        let blank = DamagedFile { loss, blocks: Vec::new(), path: String::new() };
        let file = self.files.entry(ino).or_insert(blank);
        file.loss = loss;
        if !path.is_empty() {
            file.path = path[..path.floor_char_boundary(LONGEST_PATH_BYTES)].into();
        }
        if !blocks.is_empty() {
            file.add_blocks(blocks);
        }
    }

    pub fn add_node(&mut self, copies: [Block; 2]) {
        // Any one of them tells that a repair is due.
        self.nodes.extend((self.nodes.len() < MOST_NODES).then_some(copies));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lists_stay_small_and_forget_no_block() {
        let (mut damage, lost) = (Damage::default(), (0..500).map(|it| it * 7919 % 10_007));
        lost.clone().for_each(|block| damage.add_file(1, Loss::Data, block..block + 1, ""));
        let runs = &damage.files[&1].blocks;
        assert!(runs.len() == MOST_RUNS && runs.windows(2).all(|pair| pair[0].end < pair[1].start));
        assert!(lost.into_iter().all(|block| runs.iter().any(|run| run.contains(&block))));
        (0..2000).for_each(|ino| damage.add_file(ino, Loss::Data, 0..1, ""));
        assert!(damage.files.len() == MOST_FILES && damage.has_more);
    }
}

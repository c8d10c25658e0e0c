//! Choosing blocks. All of this lives in memory; the bitmaps change when a transaction commits.
//!
//! Each purpose takes its blocks from a window of its own, a free run that others stay out of. So
//! small files are packed in the order of their creation, metadata lies in clusters beside them,
//! and large files that are written at the same time do not interleave.

use super::bitmap::{self, Bitmap, GROUP_BLOCKS, REGION_GROUPS};
use crate::fs::tree::{Nodes, Step};
use crate::layout::{Block, Span};
use std::collections::BTreeMap;

/// The lengths of free run that are looked for, the best first.
const CLASSES: [u64; 7] = [GROUP_BLOCKS, 1024, 256, 64, 16, 4, 1];
const MOST_WINDOWS: usize = 32;
const NODE_WINDOW_BLOCKS: u64 = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Nodes,
    Mirrors,
    SmallFiles,
    /// The growth of the large file with this inode number.
    LargeFile(u64),
}

pub struct Allocator {
    area: Span,
    /// The least recently opened first.
    windows: Vec<(Purpose, Span)>,
    /// Blocks that are free in the bitmaps and must not be handed out: those being written, and
    /// those that recovery could still need. No span crosses a group.
    held: BTreeMap<Block, u64>,
    held_blocks: u64,
    /// For each class, a group below which there is no such run.
    lowest: [u64; CLASSES.len()],
}

impl Allocator {
    pub fn new(area: Span) -> Self {
        let lowest = [area.start.0 / GROUP_BLOCKS; CLASSES.len()];
        Self { area, windows: Vec::new(), held: BTreeMap::new(), held_blocks: 0, lowest }
    }

    pub fn held_blocks(&self) -> u64 {
        self.held_blocks
    }

    pub fn hold(&mut self, span: Span) {
        for (_, part) in bitmap::groups(span) {
            self.held_blocks += part.len;
            self.held_blocks -= self.held.insert(part.start, part.len).unwrap_or(0);
        }
    }

    /// Ends a hold on blocks that the bitmaps now show as used.
    pub fn confirm(&mut self, span: Span) {
        for (_, part) in bitmap::groups(span) {
            self.held_blocks -= self.held.remove(&part.start).unwrap_or(0);
        }
    }

    /// Ends a hold on blocks that are free.
    pub fn release(&mut self, span: Span) {
        self.confirm(span);
        match self.windows.iter_mut().find(|(_, window)| window.start == span.end() && !window.is_empty()) {
            Some((_, window)) if span.start.0 / GROUP_BLOCKS == window.start.0 / GROUP_BLOCKS => {
                *window = Span::between(span.start, window.end());
            }
            _ => self.reconsider(span),
        }
    }

    fn reconsider(&mut self, span: Span) {
        self.lowest = self.lowest.map(|group| group.min(span.start.0 / GROUP_BLOCKS));
    }

    /// The bitmap of `group`, with held blocks shown as used.
    pub fn occupied(&self, tree: &impl Nodes, group: u64) -> Step<Bitmap> {
        let (mut bitmap, whole) = (Bitmap::load(tree, group)?, bitmap::group_span(group));
        for (&start, &len) in self.held.range(whole.start..whole.end()) {
            bitmap.set(Span::new(start, len), true);
        }
        Ok(bitmap)
    }

    /// The runs of `group` that may be handed out.
    fn free_runs(&self, tree: &impl Nodes, group: u64) -> Step<Vec<Span>> {
        let mut bitmap = self.occupied(tree, group)?;
        for part in self.windows.iter().filter_map(|(_, window)| window.overlap(bitmap::group_span(group))) {
            bitmap.set(part, true);
        }
        Ok(bitmap.runs(group, false).filter_map(|run| run.overlap(self.area)).collect())
    }

    /// Holds and returns all that is free in `group`, windows included.
    pub fn hold_free(&mut self, tree: &impl Nodes, group: u64) -> Step<Vec<Span>> {
        self.windows.retain(|(_, window)| window.start.0 / GROUP_BLOCKS != group);
        let runs = self.free_runs(tree, group)?;
        runs.iter().for_each(|&run| self.hold(run));
        Ok(runs)
    }

    /// Holds and returns from one to `most` consecutive blocks, at `goal` if possible.
    pub fn take(
        &mut self,
        tree: &impl Nodes,
        purpose: Purpose,
        goal: Option<Block>,
        most: u64,
    ) -> Step<Option<Span>> {
        let open = |wanted: &dyn Fn(Purpose, Span) -> bool| {
            self.windows.iter().position(|&(owner, window)| !window.is_empty() && wanted(owner, window))
        };
        let continuing = |owner, window: Span| owner == Purpose::SmallFiles && Some(window.start) == goal;
        let index = match open(&|owner, _| owner == purpose).or_else(|| open(&continuing)) {
            Some(index) => index,
            None if self.open_window(tree, purpose, goal, most)? => self.windows.len() - 1,
            None => return Ok(None),
        };
        let window = &mut self.windows[index].1;
        let taken = Span::new(window.start, most.min(window.len));
        *window = Span::between(taken.end(), window.end());
        self.hold(taken);
        Ok(Some(taken))
    }

    fn open_window(
        &mut self,
        tree: &impl Nodes,
        purpose: Purpose,
        goal: Option<Block>,
        blocks: u64,
    ) -> Step<bool> {
        self.windows.retain(|(_, window)| !window.is_empty());
        if self.windows.len() >= MOST_WINDOWS {
            let (_, oldest) = self.windows.remove(0);
            self.reconsider(oldest);
        }
        let (wanted, longest) = match purpose {
            Purpose::Nodes | Purpose::Mirrors => (16, NODE_WINDOW_BLOCKS.min(self.area.len / 64)),
            Purpose::SmallFiles => (blocks.max(64), GROUP_BLOCKS),
            Purpose::LargeFile(_) => (GROUP_BLOCKS, GROUP_BLOCKS),
        };
        let mut run = match goal.filter(|&goal| self.area.contains(goal)) {
            Some(goal) => self.run_from(tree, goal)?.filter(|run| run.len >= blocks),
            None => None,
        };
        if run.is_none() {
            run = self.first_fit(tree, wanted)?;
        }
        if run.is_none() {
            // All that is free lies in other windows.
            self.windows.clear();
            self.reconsider(self.area);
            run = self.first_fit(tree, wanted)?;
        }
        let Some(run) = run else { return Ok(false) };
        self.windows.push((purpose, Span::new(run.start, run.len.min(longest.max(1)))));
        Ok(true)
    }

    fn run_from(&self, tree: &impl Nodes, start: Block) -> Step<Option<Span>> {
        let runs = self.free_runs(tree, start.0 / GROUP_BLOCKS)?;
        Ok(runs.into_iter().find(|run| run.contains(start)).map(|run| Span::between(start, run.end())))
    }

    /// The lowest free run of about `wanted` blocks, or failing that of the next smaller class.
    fn first_fit(&mut self, tree: &impl Nodes, wanted: u64) -> Step<Option<Span>> {
        let groups = self.area.end().0.div_ceil(GROUP_BLOCKS);
        for (class, &length) in CLASSES.iter().enumerate().filter(|&(_, &length)| length <= wanted) {
            while self.lowest[class] < groups {
                let region = self.lowest[class] / REGION_GROUPS;
                let summary = bitmap::summary(tree, region)?;
                for group in self.lowest[class]..groups.min((region + 1) * REGION_GROUPS) {
                    if u64::from(summary[(group % REGION_GROUPS) as usize].get()) + length <= GROUP_BLOCKS
                        && let Some(run) =
                            self.free_runs(tree, group)?.into_iter().find(|run| run.len >= length)
                    {
                        return Ok(Some(run));
                    }
                    self.lowest[class] = group + 1;
                }
            }
        }
        Ok(None)
    }
}

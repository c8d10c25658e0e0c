//! Finding a free run. The summaries say which groups are worth a look.

use super::bitmap::{self, GROUP_BLOCKS, REGION_GROUPS};
use crate::address::Span;
use crate::fs::tree::{Attempt, Nodes};

/// About what passes the head in one turn, on any drive of this century. Reading it takes as long as
/// a seek does, so it is the measure of what is short and what is long. The allocator needs no more
/// of the drive than that, which keeps a layout good when an image moves to another.
pub const TRACK_BLOCKS: u64 = 256;
/// A seek adds a quarter to reading this. While space is scarce, such runs are kept for the files that need them.
const LONG_RUN_BLOCKS: u64 = 4 * TRACK_BLOCKS;

/// The lengths of free run that a first fit looks for, the best first. Each has a cursor of its own.
const CLASSES: [u64; 7] = [GROUP_BLOCKS, LONG_RUN_BLOCKS, TRACK_BLOCKS, 64, 16, 4, 1];
/// A best fit is looked for in this many regions, and among this many of their groups. That bounds
/// its hold on the tree to a few leaves, whatever the size of the volume.
const SEARCHED_REGIONS: u64 = 16;
const SEARCHED_GROUPS: usize = 8;

/// Gives the runs of a group that may be handed out.
pub(super) type FreeRuns<'a> = &'a dyn Fn(u64) -> Attempt<Vec<Span>>;

/// How well a run of `len` serves for `wanted` blocks. Lower is better: a hole that fits, the closest
/// first; one that holds half; a long run; a crumb.
fn rank(len: u64, wanted: u64) -> (u8, u64) {
    match len >= wanted {
        true => (if len < LONG_RUN_BLOCKS { 0 } else { 2 }, len),
        false => (if len >= wanted / 2 && len < LONG_RUN_BLOCKS { 1 } else { 3 }, GROUP_BLOCKS - len),
    }
}

#[derive(Clone, Copy)]
pub(super) struct Search {
    area: Span,
    /// The first of the regions in which a best fit is looked for.
    rover: u64,
    /// For each class, a group below which there is no such run.
    lowest: [u64; CLASSES.len()],
}

impl Search {
    pub fn new(area: Span) -> Self {
        Self { area, rover: 0, lowest: [area.start.0 / GROUP_BLOCKS; CLASSES.len()] }
    }

    /// Notes that `span` may have become free.
    pub fn reconsider(&mut self, span: Span) {
        self.lowest = self.lowest.map(|group| group.min(span.start.0 / GROUP_BLOCKS));
    }

    /// The lowest free run of about `wanted` blocks, or failing that of the next smaller class.
    pub fn first_fit(
        &mut self,
        tree: &impl Nodes,
        free_runs: FreeRuns,
        wanted: u64,
    ) -> Attempt<Option<Span>> {
        let groups = self.area.end().0.div_ceil(GROUP_BLOCKS);
        for (class, &length) in CLASSES.iter().enumerate().filter(|&(_, &length)| length <= wanted) {
            while self.lowest[class] < groups {
                let region = self.lowest[class] / REGION_GROUPS;
                let summary = bitmap::summary(tree, region)?;
                for group in self.lowest[class]..groups.min((region + 1) * REGION_GROUPS) {
                    if u64::from(summary[(group % REGION_GROUPS) as usize].get()) + length <= GROUP_BLOCKS
                        && let Some(run) = free_runs(group)?.into_iter().find(|run| run.len >= length)
                    {
                        return Ok(Some(run));
                    }
                    self.lowest[class] = group + 1;
                }
            }
        }
        Ok(None)
    }

    /// The run that ranks best, among the groups whose longest runs do.
    pub fn best_fit(&mut self, tree: &impl Nodes, free_runs: FreeRuns, wanted: u64) -> Attempt<Option<Span>> {
        let regions = self.area.end().0.div_ceil(GROUP_BLOCKS * REGION_GROUPS);
        let mut groups = Vec::new();
        for region in
            (self.rover..).take(regions.min(SEARCHED_REGIONS) as usize).map(|region| region % regions)
        {
            let longest =
                bitmap::summary(tree, region)?.map(|short| GROUP_BLOCKS.saturating_sub(short.get().into()));
            let usable = |&(len, group): &(u64, u64)| {
                len > 0 && bitmap::group_span(group).overlap(self.area).is_some()
            };
            let own = longest.into_iter().zip(region * REGION_GROUPS..).filter(usable);
            groups.extend(own.map(|(len, group)| (rank(len, wanted), group)));
        }
        if groups.len() > SEARCHED_GROUPS {
            groups.select_nth_unstable(SEARCHED_GROUPS);
            groups.truncate(SEARCHED_GROUPS);
        }
        let mut runs = Vec::new();
        for (_, group) in groups {
            runs.extend(free_runs(group)?);
        }
        let best = runs.into_iter().min_by_key(|run| (rank(run.len, wanted), run.start));
        if best.is_none_or(|run| !(wanted..LONG_RUN_BLOCKS).contains(&run.len)) {
            self.rover = (self.rover + SEARCHED_REGIONS) % regions;
        }
        Ok(best)
    }
}

//! Choosing blocks. All of this lives in memory; the bitmaps change when a transaction commits.
//!
//! Each purpose takes its blocks from a window of its own, a free run that others stay out of. So
//! small files are packed in the order of their creation, metadata lies in clusters beside them,
//! and large files that are written at the same time do not interleave.
//!
//! While space is plentiful, a window opens in the lowest long run. Once it is scarce, a window takes
//! the shortest hole that serves, so that long runs stay whole for large files.

use super::bitmap::{self, Bitmap, GROUP_BLOCKS};
use super::search::{Search, TRACK_BLOCKS};
use super::windows::{MOST_WINDOWS, Purpose, Window, Windows};
use crate::address::{Block, Span};
use crate::fs::tree::{Attempt, Nodes};
use std::collections::{BTreeMap, VecDeque};

/// Half of what is read around a node, so that such a read brings mostly nodes.
const NODE_CLUSTER_BLOCKS: u64 = 16;
/// Small files are not started in a run that is read in less time than a switch of tracks.
const SMALL_FILES_RUN_BLOCKS: u64 = TRACK_BLOCKS / 4;
/// A file that another has cut off is likely to grow on beside it. It gets room for this many times its
/// size, so that it lies in a few long runs.
const GROWTH: u64 = 16;
/// A seek is nothing beside reading this, which is 1 GiB.
const LONGEST_TERRITORY_BLOCKS: u64 = 64 * GROUP_BLOCKS;

/// With less than a third free, holes must be used, or the long runs would all go to small files.
pub fn is_scarce(free_blocks: u64, area: Span) -> bool {
    free_blocks < area.len / 3
}

/// While so much is free that territories make no dent in it, long runs need no sparing either.
fn is_tight(free_blocks: u64, area: Span) -> bool {
    is_scarce(free_blocks, area) && free_blocks < 16 * LONGEST_TERRITORY_BLOCKS
}

pub struct Allocator {
    area: Span,
    windows: Windows,
    takes: u64,
    /// Where the latest takes for small files ended, the last one first.
    small_ends: VecDeque<Block>,
    /// Blocks that are free in the bitmaps and must not be handed out: those being written, and
    /// those that recovery could still need. No span crosses a group.
    held: BTreeMap<Block, u64>,
    held_blocks: u64,
    search: Search,
}

impl Allocator {
    pub fn new(area: Span) -> Self {
        Self {
            area,
            windows: Windows::default(),
            takes: 0,
            small_ends: VecDeque::new(),
            held: BTreeMap::new(),
            held_blocks: 0,
            search: Search::new(area),
        }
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
            while let Some((&start, &len)) = self.held.range(..part.end()).next_back()
                && let Some(ended) = Span::new(start, len).overlap(part)
            {
                self.held.remove(&start);
                self.held_blocks -= ended.len;
                let rests = [Span::between(start, ended.start), Span::between(ended.end(), start + len)];
                self.held
                    .extend(rests.into_iter().filter(|rest| !rest.is_empty()).map(|it| (it.start, it.len)));
            }
        }
    }

    /// Ends a hold on blocks that are free.
    pub fn release(&mut self, span: Span) {
        self.confirm(span);
        match self
            .windows
            .0
            .iter_mut()
            .map(|window| &mut window.span)
            .find(|window| window.start == span.end() && !window.is_empty())
        {
            Some(window) if span.start.0 / GROUP_BLOCKS == window.start.0 / GROUP_BLOCKS => {
                *window = Span::between(span.start, window.end());
            }
            _ => self.search.reconsider(span),
        }
    }

    /// The bitmap of `group`, with held blocks shown as used.
    pub fn occupied(&self, tree: &impl Nodes, group: u64) -> Attempt<Bitmap> {
        let (mut bitmap, whole) = (Bitmap::load(tree, group)?, bitmap::group_span(group));
        for (&start, &len) in self.held.range(whole.start..whole.end()) {
            bitmap.set(Span::new(start, len), true);
        }
        Ok(bitmap)
    }

    /// The runs of `group` that may be handed out.
    fn free_runs(&self, tree: &impl Nodes, group: u64) -> Attempt<Vec<Span>> {
        let mut bitmap = self.occupied(tree, group)?;
        for part in
            self.windows.0.iter().filter_map(|window| window.territory().overlap(bitmap::group_span(group)))
        {
            bitmap.set(part, true);
        }
        Ok(bitmap.runs(group, false).filter_map(|run| run.overlap(self.area)).collect())
    }

    /// Holds and returns all that is free in `group`, windows included.
    pub fn hold_free(&mut self, tree: &impl Nodes, group: u64) -> Attempt<Vec<Span>> {
        self.close_where(|window| window.territory().overlap(bitmap::group_span(group)).is_some());
        let runs = self.free_runs(tree, group)?;
        runs.iter().for_each(|&run| self.hold(run));
        Ok(runs)
    }

    /// Holds `span` if all of it is free, whose window it may be in.
    pub fn take_exactly(&mut self, tree: &impl Nodes, span: Span) -> Attempt<bool> {
        if !self.area.encloses(span) {
            return Ok(false);
        }
        for (group, part) in bitmap::groups(span) {
            if self.occupied(tree, group)?.set(part, true) != part.len {
                return Ok(false);
            }
        }
        self.close_where(|window| window.span.overlap(span).is_some());
        self.hold(span);
        Ok(true)
    }

    /// Holds and returns from one to `most` consecutive blocks, at `goal` if possible. `free` is how
    /// many blocks the bitmaps show as free.
    pub fn take(
        &mut self,
        tree: &impl Nodes,
        purpose: Purpose,
        goal: Option<Block>,
        most: u64,
        free: u64,
    ) -> Attempt<Option<Span>> {
        let (purpose, index) = self.window_for(purpose, goal, free);
        let index = match index {
            Some(index) => index,
            None => {
                if !self.open_window(tree, purpose, goal, most, free)? {
                    // All that is free lies in other windows.
                    self.close_all_windows();
                    self.search.reconsider(self.area);
                    if !self.open_window(tree, purpose, goal, most, free)? {
                        return Ok(None);
                    }
                }
                self.windows.0.len() - 1
            }
        };
        self.takes += 1;
        let window = &mut self.windows.0[index];
        let (Span { start, len }, count) = (window.span, most.min(window.span.len));
        let (taken, left) = match purpose {
            Purpose::Backwards { .. } => (start + (len - count), start),
            _ => (start, start + count),
        };
        (window.span, window.used) = (Span::new(left, len - count), self.takes);
        let taken = Span::new(taken, count);
        if purpose == Purpose::SmallFiles {
            self.small_ends.truncate(MOST_WINDOWS - 1);
            self.small_ends.push_front(taken.end());
        }
        self.hold(taken);
        Ok(Some(taken))
    }

    /// The purpose to go by, and the open window that serves it.
    fn window_for(&self, purpose: Purpose, goal: Option<Block>, free: u64) -> (Purpose, Option<usize>) {
        let own = self.windows.position(|window| window.owner.shares_window_with(purpose));
        let small = self.windows.position(|window| window.owner == Purpose::SmallFiles);
        let is_last = small.is_some_and(|small| Some(self.windows.0[small].span.start) == goal);
        let open = |index: Option<usize>| index.filter(|&index| !self.windows.0[index].span.is_empty());
        let is_cut_off = || self.small_ends.iter().skip(1).any(|&end| Some(end) == goal);
        match purpose {
            // It leaves the small files only if one of them has just cut it off.
            _ if purpose.is_undecided() && own.is_none() && (is_tight(free, self.area) || !is_cut_off()) => {
                (Purpose::SmallFiles, open(small))
            }
            Purpose::Zone { ino, first, blocks } if own.is_none() && self.spare_territory(free) < blocks => {
                self.window_for(Purpose::LargeFile { ino, blocks: first + blocks }, goal, free)
            }
            Purpose::Zone { .. } => (purpose, open(own)),
            _ => (purpose, open(own).or(open(small).filter(|_| is_last))),
        }
    }

    /// Territories may take a quarter of what is free, while that is plenty.
    fn spare_territory(&self, free: u64) -> u64 {
        if is_tight(free, self.area) { 0 } else { (free / 4).saturating_sub(self.windows.reached_blocks()) }
    }

    fn open_window(
        &mut self,
        tree: &impl Nodes,
        purpose: Purpose,
        goal: Option<Block>,
        blocks: u64,
        free: u64,
    ) -> Attempt<bool> {
        let is_tight = is_tight(free, self.area);
        let spent = self.windows.position(|window| window.owner.shares_window_with(purpose));
        let spent = spent.map(|index| self.windows.0.remove(index));
        let territory = spent.as_ref().map(Window::territory).filter(|rest| !rest.is_empty());
        let goal = territory.map(|rest| rest.start).or(goal);
        let freed = self.windows.prune(self.takes, is_tight);
        freed.into_iter().chain(territory).for_each(|span| self.search.reconsider(span));
        // Nodes take a track at a time, so that they lie among their data; less on a tiny volume.
        let (wanted, longest) = match purpose {
            Purpose::Nodes | Purpose::Mirrors => (NODE_CLUSTER_BLOCKS, TRACK_BLOCKS.min(self.area.len / 64)),
            Purpose::SmallFiles => (blocks.max(SMALL_FILES_RUN_BLOCKS), GROUP_BLOCKS),
            Purpose::Moved => (GROUP_BLOCKS, blocks),
            Purpose::LargeFile { blocks, .. } if purpose.is_undecided() => (GROWTH * blocks, GROWTH * blocks),
            Purpose::Zone { blocks, .. } => (blocks.min(GROUP_BLOCKS), blocks),
            Purpose::LargeFile { .. } | Purpose::Backwards { .. } => (GROUP_BLOCKS, GROUP_BLOCKS),
        };
        let needed = match purpose {
            Purpose::Nodes | Purpose::Mirrors => NODE_CLUSTER_BLOCKS,
            // It is likely to grow by as much again as it has.
            Purpose::LargeFile { blocks, .. } if blocks >= 2 * TRACK_BLOCKS => blocks,
            _ => blocks,
        };
        let mut run = match goal.filter(|&goal| self.area.contains(goal)) {
            Some(goal) => {
                self.run_from(tree, goal)?.filter(|run| run.len >= blocks || run.end().0 % GROUP_BLOCKS == 0)
            }
            None => None,
        };
        let (mut search, goes_on) = (self.search, run.is_some());
        if run.is_none() && is_tight {
            run = search.best_fit(tree, &|group| self.free_runs(tree, group), needed.min(GROUP_BLOCKS))?;
            if let Some(part) = run.filter(|_| !matches!(purpose, Purpose::Nodes | Purpose::Mirrors)) {
                run = Some(self.head_of(tree, part)?);
            }
        }
        if run.is_none() {
            run = search.first_fit(tree, &|group| self.free_runs(tree, group), wanted)?;
        }
        self.search = search;
        let Some(run) = run else { return Ok(false) };
        let span = Span::new(run.start, run.len.min(longest.max(1)));
        let room = match (purpose, territory) {
            (_, Some(rest)) if goes_on => rest.len,
            (Purpose::Zone { blocks, .. }, _) if spent.is_none() => blocks,
            (Purpose::LargeFile { blocks, .. }, _) if !goes_on && goal.is_some() => {
                GROWTH.saturating_mul(blocks)
            }
            _ => 0,
        };
        let room = room.min(LONGEST_TERRITORY_BLOCKS).min(self.spare_territory(free));
        let span = if goes_on && room > 0 { Span::new(span.start, span.len.min(room)) } else { span };
        self.windows.0.push(Window { owner: purpose, span, reach: span.start + room, used: self.takes });
        Ok(true)
    }

    pub fn close_all_windows(&mut self) {
        self.close_where(|_| true);
    }

    fn close_where(&mut self, is_closed: impl Fn(&Window) -> bool) {
        self.windows.close(is_closed).into_iter().for_each(|span| self.search.reconsider(span));
    }

    /// The first part of a run that crosses groups, so that a file that starts there can go on through
    /// all of it. If that is far off, `part` is long enough to stand alone, or lies at the run's end.
    fn head_of(&self, tree: &impl Nodes, part: Span) -> Attempt<Span> {
        const MOST_GROUPS: usize = 8;
        let mut head = part;
        for _ in 0..MOST_GROUPS {
            let group = (head.start.0 / GROUP_BLOCKS)
                .checked_sub(1)
                .filter(|_| head.start.0.is_multiple_of(GROUP_BLOCKS));
            let before =
                group.map(|group| self.free_runs(tree, group)).transpose()?.and_then(|mut runs| runs.pop());
            let Some(before) = before.filter(|before| before.end() == head.start) else { return Ok(head) };
            head = before;
        }
        Ok(part)
    }

    fn run_from(&self, tree: &impl Nodes, start: Block) -> Attempt<Option<Span>> {
        let runs = self.free_runs(tree, start.0 / GROUP_BLOCKS)?;
        Ok(runs.into_iter().find(|run| run.contains(start)).map(|run| Span::between(start, run.end())))
    }
}

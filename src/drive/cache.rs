//! The drive's memory: what it has read, and what it has yet to write. All in sectors.

use std::ops::Range;

/// Runs of sectors that the head passed, the most recently used first.
#[derive(Clone, Debug)]
pub(super) struct Segments {
    runs: Vec<Range<u64>>,
    count: usize,
    pub length: u64,
}

impl Segments {
    pub fn new(count: usize, length: u64) -> Self {
        Self { runs: Vec::with_capacity(count), count, length }
    }

    pub fn runs(&self) -> &[Range<u64>] {
        &self.runs
    }

    /// The first sector from `sector` on that is not held together with it.
    pub fn held_until(&self, sector: u64) -> u64 {
        self.runs.iter().filter(|run| run.start <= sector).fold(sector, |end, run| end.max(run.end))
    }

    pub fn touch(&mut self, sector: u64) {
        if let Some(index) = self.runs.iter().position(|run| run.contains(&sector)) {
            self.runs[..=index].rotate_right(1);
        }
    }

    pub fn continued_by(&self, sector: u64) -> Option<usize> {
        self.runs.iter().position(|run| run.start <= sector && sector <= run.end)
    }

    /// Frees a segment for a new run: the one that it continues, or else the least recently used.
    /// Returns where the run then starts.
    pub fn claim(&mut self, sector: u64) -> u64 {
        match self.continued_by(sector) {
            Some(index) => self.runs.remove(index).start,
            None => {
                self.runs.truncate(self.count.saturating_sub(1));
                sector
            }
        }
    }

    /// Keeps as much of the end of `run` as a segment holds.
    pub fn keep(&mut self, run: Range<u64>) {
        self.runs.insert(0, run.start.max(run.end.saturating_sub(self.length))..run.end);
        self.runs.truncate(self.count);
    }
}

/// Writes that were acknowledged and are not on the platter yet, in order of their starts.
#[derive(Clone, Debug)]
pub(super) struct Dirty {
    extents: Vec<Range<u64>>,
    sectors: u64,
    most_extents: usize,
    most_sectors: u64,
    /// Neighbours are joined up to this length, which bounds how long a read waits for one.
    longest: u64,
}

impl Dirty {
    pub fn new(most_extents: usize, most_sectors: u64) -> Self {
        let longest = most_sectors / (most_extents as u64).clamp(1, 8);
        Self { extents: Vec::new(), sectors: 0, most_extents, most_sectors, longest }
    }

    pub fn is_empty(&self) -> bool {
        self.extents.is_empty()
    }

    /// Whether `run` would fit if nothing else were held.
    pub fn could_hold(&self, run: &Range<u64>) -> bool {
        run.end - run.start <= self.most_sectors
    }

    fn after(&self, sector: u64) -> usize {
        self.extents.partition_point(|extent| extent.start <= sector)
    }

    pub fn holds(&self, run: &Range<u64>) -> bool {
        self.extents[..self.after(run.start)].last().is_some_and(|extent| run.end <= extent.end)
    }

    /// Takes `run` if there is room for it.
    pub fn accept(&mut self, run: &Range<u64>) -> bool {
        let index = self.after(run.start);
        let joins = |extent: &&mut Range<u64>| {
            run.start <= extent.end && run.end <= extent.end.max(extent.start + self.longest)
        };
        let (full, room) = (self.extents.len() >= self.most_extents, self.most_sectors - self.sectors);
        let neighbour = self.extents[..index].last_mut().filter(joins);
        let added = run.end.saturating_sub(neighbour.as_ref().map_or(run.start, |extent| extent.end));
        match neighbour {
            Some(extent) if added <= room => extent.end += added,
            None if added <= room && !full => self.extents.insert(index, run.clone()),
            _ => return false,
        }
        self.sectors += added;
        true
    }

    /// The next extent of a one-way sweep that has got to `sector`.
    pub fn take_after(&mut self, sector: u64) -> Option<Range<u64>> {
        let index = self.after(sector).checked_rem(self.extents.len())?;
        let extent = self.extents.remove(index);
        self.sectors -= extent.end - extent.start;
        Some(extent)
    }
}

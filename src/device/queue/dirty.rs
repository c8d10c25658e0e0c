//! What has been written to the device's cache in the kernel, and not yet sent to the drive.

use crate::address::BLOCK_BYTES;
use crate::drive::Costs;
use std::collections::BTreeMap;
use std::ops::Range;

/// The ends of runs of bytes, by their starts. No two touch.
#[derive(Default)]
pub(super) struct Dirty {
    runs: BTreeMap<u64, u64>,
    bytes: u64,
}

/// A drive that has many runs to choose from reaches the next in about a quarter of a turn.
fn writing_ms(costs: &Costs, runs: usize, bytes: u64) -> f64 {
    runs as f64 * costs.revolution_ms / 4.0 + costs.transfer_ms(bytes / BLOCK_BYTES)
}

impl Dirty {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn cost_ms(&self, costs: &Costs) -> f64 {
        writing_ms(costs, self.runs.len(), self.bytes)
    }

    /// The first of the longest.
    fn longest(&self) -> Range<u64> {
        self.runs
            .iter()
            .rev()
            .max_by_key(|(start, end)| *end - *start)
            .map_or(0..0, |(&start, &end)| start..end)
    }

    pub fn longest_ms(&self, costs: &Costs) -> f64 {
        let longest = self.longest();
        writing_ms(costs, 0, longest.end - longest.start)
    }

    pub fn insert(&mut self, mut run: Range<u64>) {
        while let Some((&start, &end)) =
            self.runs.range(..=run.end).next_back().filter(|it| *it.1 >= run.start)
        {
            self.runs.remove(&start);
            self.bytes -= end - start;
            run = run.start.min(start)..run.end.max(end);
        }
        self.bytes += run.end - run.start;
        self.runs.insert(run.start, run.end);
    }

    pub fn absorb(&mut self, other: Self) {
        other.runs.into_iter().for_each(|(start, end)| self.insert(start..end));
    }

    /// Takes about `most_ms` of writing, going upwards from `head` or else from the longest run. Returns
    /// the runs and what they cost.
    pub fn take(&mut self, costs: &Costs, head: u64, most_ms: f64) -> (Vec<Range<u64>>, f64) {
        // The others may still be growing, as the journal's always is.
        let first = if self.runs.contains_key(&head) { head } else { self.longest().start };
        let (mut taken, mut cost_ms) = (Vec::new(), 0.0);
        while let Some((&start, &end)) = self.runs.range(first..).next().filter(|_| cost_ms < most_ms) {
            let room = ((most_ms - cost_ms) / costs.block_ms) as u64 + 1;
            let stop = end.min(start + room.max(costs.guess()) * BLOCK_BYTES);
            self.runs.remove(&start);
            self.runs.extend((stop < end).then_some((stop, end)));
            self.bytes -= stop - start;
            cost_ms += writing_ms(costs, usize::from(start != head), stop - start);
            taken.push(start..stop);
        }
        (taken, cost_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::drive::Profile;

    #[test]
    fn writes_that_took_turns_leave_in_long_runs_and_each_byte_once() {
        let (mut dirty, costs) = (Dirty::default(), Costs::new(&Profile::default()));
        for (piece, file) in (0..256).flat_map(|piece| (0..4).map(move |file| (piece, file))) {
            let start = (file << 30) + (piece << 16);
            dirty.insert(start..start + (1 << 16));
        }
        let (mut head, mut sent) = (2 << 30, Vec::new());
        while !dirty.is_empty() {
            let (runs, cost_ms) = dirty.take(&costs, head, 10.0);
            assert!(cost_ms < 15.0);
            head = runs[runs.len() - 1].end;
            sent.extend(runs);
        }
        let files = sent.chunk_by(|a, b| a.end == b.start).map(|run| run[0].start..run[run.len() - 1].end);
        assert!(files.eq([2, 3, 0, 1].map(|file| file << 30..(file << 30) + (16 << 20))));
        assert_eq!(dirty.cost_ms(&costs), 0.0);
    }
}

//! Which read tends to follow which: Corbett's transition matrix, kept sparse and learned as it goes.

use crate::address::{Block, Span};
use rustc_hash::FxHashMap;

/// The successors remembered for each read.
const KEPT: usize = 8;

#[derive(Default)]
struct Row {
    total: u64,
    /// The least frequent first.
    counts: Vec<(Span, u64)>,
}

#[derive(Default)]
pub(super) struct Successors {
    rows: FxHashMap<Block, Row>,
    latest: Option<Block>,
}

impl Successors {
    pub fn observe(&mut self, read: Span) {
        let Some(from) = self.latest.replace(read.start) else { return };
        let row = self.rows.entry(from).or_insert_with(|| Row { total: 0, counts: Vec::with_capacity(1) });
        row.total += 1;
        let known = row.counts.iter().position(|(span, _)| span.start == read.start);
        let count = 1 + known.map_or(0, |index| row.counts.remove(index).1);
        if row.counts.len() == KEPT {
            row.counts.remove(0);
        }
        row.counts.insert(row.counts.partition_point(|&(_, other)| other <= count), (read, count));
    }

    /// What has followed the latest read, each with its probability; the least likely first.
    pub fn expected(&self) -> impl Iterator<Item = (Span, f64)> {
        let row = self.latest.and_then(|latest| self.rows.get(&latest));
        row.into_iter()
            .flat_map(|row| row.counts.iter().map(|&(span, count)| (span, count as f64 / row.total as f64)))
    }
}

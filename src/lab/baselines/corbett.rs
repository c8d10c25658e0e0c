//! The annealing of Corbett and others, which heats up again.

use crate::layout::assignment::Assignment;
use crate::layout::search::{Search, cooled};

/// Each heating here is a quarter as hot as the last, so a fourth
/// would start about where they all end.
const HEATINGS: u32 = 3;

/// Anneals by blind swaps, cooling and heating again, each time less, and keeps the best.
pub(super) fn anneal<'a>(mut best: Assignment<'a>, search: &mut Search) -> Assignment<'a> {
    for heating in 0..HEATINGS {
        let mut assignment = best.clone();
        let per_node = assignment.energy() / assignment.positions().len() as f64;
        let hot = per_node / f64::from(4 << (2 * heating));
        let phase = search.phase(1.0 / f64::from(HEATINGS - heating));
        while let Some(progress) = search.progress(phase) {
            assignment.attempt_blind_swap(cooled(hot, per_node / 1000.0, progress), search);
            search.record(assignment.energy());
        }
        best = best.or_better(assignment);
    }
    best
}

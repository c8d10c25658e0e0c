<<<<<<< Updated upstream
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
=======
//! The greedy chain of Corbett and others, which is also where the search on a ring starts.

use super::graph::Graph;

/// Starts with the most frequent pair, and goes on to the most frequent successor not yet placed.
/// Where there is none, the chain starts anew with the most frequent pair that is left.
pub(crate) fn chain(graph: &Graph) -> Vec<u32> {
    let heaviest = |node: u32| graph.edges(node).iter().map(|edge| edge.outward).fold(0.0, f32::max);
    let mut starts: Vec<(f32, u32)> = graph.nodes().map(|node| (heaviest(node), node)).collect();
    starts.sort_by(|first, second| second.0.total_cmp(&first.0));
    let mut placed = vec![false; graph.node_count()];
    let mut order = Vec::new();
    for (_, start) in starts {
        let mut next = (!placed[start as usize]).then_some(start);
        while let Some(node) = next {
            placed[node as usize] = true;
            order.push(node);
            let free = graph
                .edges(node)
                .iter()
                .filter(|edge| edge.outward > 0.0 && !placed[edge.neighbour as usize]);
            next = free
                .max_by(|first, second| first.outward.total_cmp(&second.outward))
                .map(|edge| edge.neighbour);
        }
    }
    order
>>>>>>> Stashed changes
}

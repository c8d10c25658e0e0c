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
}

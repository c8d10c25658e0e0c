//! A good order for a track that turns one way.
//!
//! The head leaves each node about as often as it arrives, so the circular cost is one whole turn
//! for each seek that goes backwards in the order. Only a node's place among its own neighbours
//! matters then, and every such place can be priced at once.

use super::graph::Graph;
use super::search::{Phase, Search, cooled};
use rand::RngExt;

/// Anneals `order` during `phase`, for the least weight of edges that point backwards.
pub(super) fn arrange(graph: &Graph, mut order: Vec<u32>, search: &mut Search, phase: Phase) -> Vec<u32> {
    let weight = graph.nodes().map(|node| graph.strength(node)).sum::<f64>();
    let hot = weight / graph.edge_count() as f64 / 2.0;
    let mut places = vec![0.0; order.len()];
    let mut neighbours: Vec<(f64, f64)> = Vec::new();
    while let Some(progress) = search.progress(phase) {
        let temperature = cooled(hot, hot / 20.0, progress);
        (0u32..).zip(&order).for_each(|(place, &node)| places[node as usize] = f64::from(place));
        for node in graph.nodes() {
            // Going past a neighbour turns the seeks to it backwards, and those from it forwards.
            let edges = graph.edges(node).iter();
            neighbours.clear();
            neighbours.extend(
                edges.map(|edge| {
                    (places[edge.neighbour as usize], f64::from(2.0 * edge.outward - edge.weight))
                }),
            );
            neighbours.sort_unstable_by(|first, second| first.0.total_cmp(&second.0));
            places[node as usize] = draw_place(&neighbours, order.len() as f64, temperature, search);
            search.spend(32 + 12 * neighbours.len());
        }
        order.sort_by(|&first, &second| places[first as usize].total_cmp(&places[second as usize]));
    }
    order
}

/// A place from -1 to `end` by Boltzmann weight, given each neighbour's place and what passing it costs.
fn draw_place(neighbours: &[(f64, f64)], end: f64, temperature: f64, search: &mut Search) -> f64 {
    let (mut low, mut energy) = (-1.0, 0.0);
    let mut best = (f64::INFINITY, low, end);
    for &(high, passing) in neighbours.iter().chain(&[(end, 0.0)]) {
        let score = energy + temperature * (search.tolerance(1.0) / (high - low)).ln();
        if score < best.0 {
            best = (score, low, high);
        }
        (low, energy) = (high, energy + passing);
    }
    best.1 + (best.2 - best.1) * search.random.random::<f64>()
}

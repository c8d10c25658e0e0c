//! Moves every node towards its neighbours at once. That is crude, but it covers any distance for
//! the price of a sort, where annealing would take a scan of the whole way for each node.

use super::level::Level;
use super::line::Line;
use crate::layout::cylinders::search::{Phase, Search};

/// A round must gain this share of the energy to earn another. Below it, annealing gains more for the work.
const WORTHWHILE_GAIN: f64 = 0.0005;
/// The share of the way to its target that a node goes. The whole way would put it on top of a
/// neighbour, and lose the order between them.
const STRIDE: f64 = 0.7;

/// Relaxes `order` towards the mean of each node's neighbours, which smooths out folds, and then
/// towards their median, which is where the node alone would cost least. Never makes it worse.
pub(super) fn relax<'a>(level: &'a Level, order: Vec<u32>, search: &mut Search, phase: Phase) -> Line<'a> {
    let mut line = Line::new(level, order);
    for target in [mean, median] {
        while search.progress(phase).is_some() {
            let next = Line::new(level, pulled(level, line.order(), target));
            search.spend(6 * level.graph.edge_count() + 32 * level.sizes.len());
            let gain = line.energy() - next.energy();
            if gain > 0.0 {
                line = next;
            }
            if gain <= WORTHWHILE_GAIN * line.energy() {
                break;
            }
        }
    }
    line
}

/// A neighbour's coordinate and the weight of the edge to it.
type Pull = (f64, f64);

fn pulled(level: &Level, order: &[u32], target: fn(&mut [Pull]) -> Option<f64>) -> Vec<u32> {
    let mut coordinates = vec![0.0; order.len()];
    let mut end = 0.0;
    for &node in order {
        let size = f64::from(level.sizes[node as usize]);
        coordinates[node as usize] = end + size / 2.0;
        end += size;
    }
    let mut pulls = Vec::new();
    for node in level.graph.nodes() {
        let edges = level.graph.edges(node).iter();
        pulls.clear();
        pulls.extend(edges.map(|edge| (coordinates[edge.neighbour as usize], f64::from(edge.weight))));
        let here = &mut coordinates[node as usize];
        *here += target(&mut pulls).map_or(0.0, |target| (target - *here) * STRIDE);
    }
    let mut order = order.to_vec();
    order.sort_by(|&first, &second| coordinates[first as usize].total_cmp(&coordinates[second as usize]));
    order
}

fn mean(pulls: &mut [Pull]) -> Option<f64> {
    let weight: f64 = pulls.iter().map(|pull| pull.1).sum();
    (weight > 0.0).then(|| pulls.iter().map(|pull| pull.0 * pull.1).sum::<f64>() / weight)
}

/// The middle of the stretch that has half the weight on either side.
fn median(pulls: &mut [Pull]) -> Option<f64> {
    pulls.sort_unstable_by(|first, second| first.0.total_cmp(&second.0));
    let mut rest = pulls.iter().map(|pull| pull.1).sum::<f64>() / 2.0;
    let index = pulls.iter().position(|pull| {
        rest -= pull.1;
        rest <= 0.0
    })?;
    let next = pulls.get(index + 1).filter(|_| rest == 0.0).unwrap_or(&pulls[index]);
    Some(pulls[index].0.midpoint(next.0))
}

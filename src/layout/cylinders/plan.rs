//! The plan that a mount makes: from the present map, by seek time, paying for every move.

use super::anneal::anneal;
use super::assignment::{Assignment, Rules};
use super::graph::Graph;
use super::search::Search;
use super::{Cost, Effort, Markov, greedy, linear, ring};
use crate::address::{BLOCK_BYTES, Cylinder, Position};
use crate::drive::Profile;
use crate::layout::{CylinderMap, Placement};
use rustc_hash::{FxHashMap, FxHashSet};

/// A permutation, and how the search came to it.
#[derive(Clone, Debug, Default)]
pub struct CylinderPlan {
    pub map: CylinderMap,
    /// The energy as the search went on, from that of the starting map to that of `map`.
    pub curve: Vec<f64>,
}

/// Finds a map with less seeking than `placement`'s, or returns that one.
///
/// The energy is the weighted milliseconds of all of `model`'s seeks on `profile`, plus
/// `move_cost` for each cylinder, visited or not, that leaves its present position. An unvisited
/// cylinder moves only to make room. Those in `pinned`, and any beyond the placement, stay.
pub fn plan_cylinders(
    model: &Markov,
    placement: &Placement,
    pinned: &[Cylinder],
    profile: &Profile,
    move_cost: &dyn Fn(Cylinder) -> f64,
    effort: Effort,
) -> CylinderPlan {
    let present = &*placement.map;
    let (cylinders, graph) = Graph::of(model);
    let cost = Cost::time(profile, placement.cylinder_blocks * BLOCK_BYTES);
    let pinned: FxHashSet<_> = pinned.iter().copied().collect();
    let leaving = |cylinder: Cylinder| {
        let stays = cylinder.0 >= placement.cylinders || pinned.contains(&cylinder);
        if stays { f64::INFINITY } else { move_cost(cylinder).max(0.0) }
    };

    let homes: Vec<u32> = cylinders.iter().map(|&cylinder| present.position(cylinder).0).collect();
    let fares: Vec<f64> = cylinders.iter().map(|&cylinder| leaving(cylinder)).collect();
    let residents: FxHashMap<u32, f64> = homes.iter().copied().zip(fares.iter().copied()).collect();
    // A visited cylinder pays for its own move; an unvisited one is paid for by whoever evicts it.
    let eviction = |position: u32| match residents.get(&position) {
        Some(fare) if fare.is_finite() => 0.0,
        _ => leaving(present.cylinder_at(Position(position))),
    };
    let charge = |node: u32, position: u32| {
        if position == homes[node as usize] { 0.0 } else { fares[node as usize] + eviction(position) }
    };
    // The graph charges a crossing the shortest seek even while it is free, so parting adds that too.
    let parting_ms = profile.revolution_ms() / 2.0 + cost.between(0, 1);
    let bonds: Vec<f64> = cylinders.iter().map(|&from| model.crossing_weight(from) * parting_ms).collect();
    let rules =
        Rules { graph: &graph, cost: &cost, places: 0..placement.cylinders, charge: &charge, bonds: &bonds };

    let mut search = Search::new(effort, cylinders.len());
    let assignment = improve(&rules, &homes, &fares, &mut search);
    CylinderPlan {
        map: remapped(present, &cylinders, assignment.positions()),
        curve: search.into_curve(assignment.energy()),
    }
}

/// `map` with each of `cylinders` on its position. Others move only if they are in the way.
pub(crate) fn remapped(map: &CylinderMap, cylinders: &[Cylinder], positions: &[u32]) -> CylinderMap {
    let mut map = map.clone();
    for (&cylinder, &position) in cylinders.iter().zip(positions) {
        map.exchange(cylinder, map.cylinder_at(Position(position)));
    }
    map
}

/// Anneals from `homes`, and again from the busy nodes gathered in one stretch: seek time is concave,
/// so no single move draws two distant groups together. Returns the better result. `fares` holds
/// what each node pays for leaving home.
pub(crate) fn improve<'a>(
    rules: &'a Rules<'a>,
    homes: &[u32],
    fares: &[f64],
    search: &mut Search,
) -> Assignment<'a> {
    let present = Assignment::new(rules, homes.to_vec());
    search.record(present.energy());
    if rules.graph.edge_count() == 0 {
        return present;
    }
    let mut as_now: Vec<u32> = rules.graph.nodes().collect();
    as_now.sort_unstable_by_key(|&node| homes[node as usize]);
    let fitted = match rules.cost {
        Cost::Distance | Cost::Time(_) => search
            .unrecorded(|search| linear::arrange(rules.graph, linear::Use::Start, search, search.phase(0.3))),
        Cost::Circular { .. } | Cost::Platter { .. } => {
            ring::arrange(rules.graph, greedy::chain(rules.graph), search, search.phase(0.7))
        }
    };
    let orders = [as_now, fitted];
    let gathered = best_gathering(&present, &orders, fares, search);
    let nudged = anneal(present, homes, search, search.phase(0.3));
    let start = match gathered {
        Some(gathered) => nudged.or_better(anneal(gathered, homes, search, search.phase(0.6))),
        None => nudged,
    };
    anneal(start, homes, search, search.phase(1.0))
}

/// The best of gathering, in each of `orders`, all nodes and ever fewer of those most worth moving.
fn best_gathering<'a>(
    present: &Assignment<'a>,
    orders: &[Vec<u32>],
    fares: &[f64],
    search: &mut Search,
) -> Option<Assignment<'a>> {
    let graph = present.rules.graph;
    let strengths: Vec<f64> = graph.nodes().map(|node| graph.strength(node)).collect();
    let worth = |node: u32| strengths[node as usize] / fares[node as usize].max(1e-9);
    let mut ranked: Vec<(f64, u32)> = graph.nodes().map(|node| (worth(node), node)).collect();
    ranked.sort_unstable_by(|first, second| second.0.total_cmp(&first.0).then(first.1.cmp(&second.1)));

    let phase = search.phase(0.25);
    let mut chosen = vec![true; ranked.len()];
    let mut best: Option<Assignment> = None;
    while ranked.len() >= 2 {
        for order in orders {
            let members: Vec<u32> = order.iter().copied().filter(|&node| chosen[node as usize]).collect();
            let middle = median(&members, &strengths) as u32;
            for centre in centres(present, &members, &strengths, fares) {
                let assignment = Assignment::new(
                    present.rules,
                    gather(present, &members, centre.saturating_sub(middle), fares),
                );
                search.spend(graph.edge_count() + 32 * graph.node_count());
                if assignment.energy() < best.as_ref().map_or(f64::INFINITY, Assignment::energy) {
                    best = Some(assignment);
                }
            }
        }
        if search.progress(phase).is_none() {
            break;
        }
        for (_, node) in ranked.drain(ranked.len() * 2 / 3..) {
            chosen[node as usize] = false;
        }
    }
    best
}

/// The index in `nodes` with half their traffic on either side.
fn median(nodes: &[u32], strengths: &[f64]) -> usize {
    let mut rest = nodes.iter().map(|&node| strengths[node as usize]).sum::<f64>() / 2.0;
    let half_passed = |&node: &u32| {
        rest -= strengths[node as usize];
        rest <= 0.0
    };
    nodes.iter().position(half_passed).unwrap_or(0)
}

/// Where `members` might gather: at their centre of traffic, or at the busiest node that cannot move.
fn centres(present: &Assignment, members: &[u32], strengths: &[f64], fares: &[f64]) -> Vec<u32> {
    let mut by_position = members.to_vec();
    by_position.sort_unstable_by_key(|&node| present.position(node));
    let fixed = (0..fares.len()).filter(|&node| fares[node].is_infinite());
    let anchor = fixed.max_by(|&first, &second| strengths[first].total_cmp(&strengths[second]));
    let nodes = [Some(by_position[median(&by_position, strengths)]), anchor.map(|node| node as u32)];
    nodes.into_iter().flatten().map(|node| present.position(node)).collect()
}

/// The positions once those of `members` that can move lie in a row, in this order, from `start` on.
fn gather(present: &Assignment, members: &[u32], start: u32, fares: &[f64]) -> Vec<u32> {
    let Rules { places, charge, .. } = present.rules;
    let mut next = start.min(places.end.saturating_sub(members.len() as u32));
    // A place that costs more than all the seeking can never pay.
    let dearest = present.energy();
    let mut positions = present.positions().to_vec();
    let mut occupants: FxHashMap<u32, u32> = positions.iter().copied().zip(0..).collect();
    for &node in members.iter().filter(|&&node| fares[node as usize].is_finite()) {
        let Some(to) = (next..places.end).find(|&to| charge(node, to) <= dearest) else { break };
        let from = std::mem::replace(&mut positions[node as usize], to);
        occupants.remove(&from);
        if let Some(evicted) = occupants.insert(to, node) {
            positions[evicted as usize] = from;
            occupants.insert(from, evicted);
        }
        next = to + 1;
    }
    positions
}

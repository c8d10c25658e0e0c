//! Our annealer for any cost. Its moves are aimed: a node goes near a neighbour, near where it is,
//! or back home, alone or with the run that it lies in.

use super::assignment::{Assignment, Move};
use super::search::{Phase, Search, cooled};

/// The most positions that one move shifts or carries. Each is priced, so this bounds a move's work.
const LONGEST_RUN: u32 = 64;
/// Enough that working out the next temperature costs little beside them.
const MOVES_PER_TEMPERATURE: usize = 64;
/// The start is worth keeping, so the first temperature lets only the gentlest tenth of the uphill
/// moves through.
const STARTING_QUANTILE: f64 = 0.1;
/// The first temperature over the last. Edge weights span orders of magnitude, and the light ones settle last.
const COOLING: f64 = 300.0;

/// Anneals `start` during `phase`. The result is never worse than `start`.
pub(super) fn anneal<'a>(
    start: Assignment<'a>,
    homes: &[u32],
    search: &mut Search,
    phase: Phase,
) -> Assignment<'a> {
    if start.rules.graph.edge_count() == 0 {
        return start;
    }
    let mut assignment = start.clone();
    let mut proposer = Proposer { homes, moves: Vec::new() };
    let mut rises = Vec::new();
    while rises.len() < 512 && search.progress(phase).is_some_and(|progress| progress < 0.05) {
        let rise = proposer.attempt(&mut assignment, 0.0, search);
        rises.extend((rise > 0.0 && rise.is_finite()).then_some(rise));
    }
    rises.sort_unstable_by(f64::total_cmp);
    let hot = rises.get((rises.len() as f64 * STARTING_QUANTILE) as usize).copied().unwrap_or(0.0);
    let quenched = assignment.clone();

    while let Some(progress) = search.progress(phase) {
        let temperature = if progress < 0.9 { cooled(hot, hot / COOLING, progress / 0.9) } else { 0.0 };
        for _ in 0..MOVES_PER_TEMPERATURE {
            proposer.attempt(&mut assignment, temperature, search);
        }
        search.record(assignment.energy());
    }
    start.or_better(quenched).or_better(assignment)
}

struct Proposer<'a> {
    homes: &'a [u32],
    moves: Vec<Move>,
}

impl Proposer<'_> {
    /// Tries one move and returns its rise in energy.
    fn attempt(&mut self, assignment: &mut Assignment, temperature: f64, search: &mut Search) -> f64 {
        let node = search.below(self.homes.len()) as u32;
        let from = assignment.position(node);
        self.moves.clear();
        if let Some(to) = self.aim(assignment, node, search).filter(|&to| to != from) {
            match (search.below(16), from.abs_diff(to) <= LONGEST_RUN) {
                (0 | 1, _) => self.carry_run(assignment, from, to),
                (2 | 3, true) => self.insert(assignment, from, to),
                _ => self.swap(assignment, from, to, 1),
            }
        }
        let tolerance = search.tolerance(temperature);
        assignment.attempt(&self.moves, tolerance, search)
    }

    fn aim(&self, assignment: &Assignment, node: u32, search: &mut Search) -> Option<u32> {
        let edges = assignment.rules.graph.edges(node);
        let anchor = match search.below(16) {
            0 => return Some(self.homes[node as usize]),
            1..=9 if !edges.is_empty() => {
                let [first, second] = [(); 2].map(|()| edges[search.below(edges.len())]);
                assignment.position(if first.weight < second.weight { second } else { first }.neighbour)
            }
            _ => assignment.position(node),
        };
        // Every scale up to the number of nodes is tried, short ones most.
        let scales = assignment.positions().len().ilog2() as usize + 2;
        let scale = search.below(scales).min(search.below(scales));
        let offset = 1 + search.below(1 << scale) as u32;
        let to = if search.below(2) == 0 { anchor.checked_add(offset) } else { anchor.checked_sub(offset) };
        to.filter(|to| assignment.rules.places.contains(to))
    }

    /// Sends whatever lies from `first` to `last` where `target` says.
    fn remap(&mut self, assignment: &Assignment, first: u32, last: u32, target: impl Fn(u32) -> u32) {
        self.moves.extend((first..=last).filter_map(|at| Some((assignment.occupant(at)?, target(at)))));
    }

    /// Exchanges two stretches that do not overlap.
    fn swap(&mut self, assignment: &Assignment, first: u32, second: u32, len: u32) {
        self.remap(assignment, first, first + len - 1, |at| at - first + second);
        self.remap(assignment, second, second + len - 1, |at| at - second + first);
    }

    /// Moves one node, and closes up those that it passes.
    fn insert(&mut self, assignment: &Assignment, from: u32, to: u32) {
        let closed_up = |at| if from < to { at - 1 } else { at + 1 };
        self.remap(assignment, from.min(to), from.max(to), |at| if at == from { to } else { closed_up(at) });
    }

    /// Moves the node on `from` with the consecutive nodes that lie in line with it.
    fn carry_run(&mut self, assignment: &Assignment, from: u32, to: u32) {
        let joined = |at: u32| {
            assignment.occupant(at).is_some_and(|node| assignment.occupant(at + 1) == Some(node + 1))
        };
        let before = (0..from).rev().take(LONGEST_RUN as usize / 2).take_while(|&at| joined(at)).count();
        let after = (from..).take(LONGEST_RUN as usize / 2).take_while(|&at| joined(at)).count();
        let (first, len) = (from - before as u32, (before + 1 + after) as u32);
        let places = &assignment.rules.places;
        let start = if to < from { Some(to) } else { (to + 1).checked_sub(len) };
        let fits = |&start: &u32| start >= places.start && len <= places.end - start;
        if let Some(start) = start.filter(fits).filter(|start| start.abs_diff(first) >= len) {
            self.swap(assignment, first, start, len);
        }
    }
}

//! Our annealer for any cost. Its moves are aimed: a node goes near a neighbour, near where it is,
//! or back home, alone or with the run that it lies in.

use super::board::{Board, Move};
use super::search::{Phase, Search, cooled};

/// The most positions that one move shifts or carries.
const LONGEST_RUN: u32 = 64;
const MOVES_PER_TEMPERATURE: usize = 64;
/// The start is worth keeping, so the first temperature lets only the gentlest tenth of the uphill
/// moves through.
const STARTING_QUANTILE: f64 = 0.1;
const COOLING: f64 = 300.0;

/// Anneals `start` during `phase`. The result is never worse than `start`.
pub(super) fn anneal<'a>(start: Board<'a>, homes: &[u32], search: &mut Search, phase: Phase) -> Board<'a> {
    if start.rules.graph.edge_count() == 0 {
        return start;
    }
    let mut board = start.clone();
    let mut proposer = Proposer::new(&board, homes);
    let mut rises = Vec::new();
    while rises.len() < 512 && search.progress(phase).is_some_and(|progress| progress < 0.05) {
        let rise = proposer.attempt(&mut board, 0.0, search);
        rises.extend((rise > 0.0 && rise.is_finite()).then_some(rise));
    }
    rises.sort_unstable_by(f64::total_cmp);
    let hot = rises.get((rises.len() as f64 * STARTING_QUANTILE) as usize).copied().unwrap_or(0.0);
    let quenched = board.clone();

    while let Some(progress) = search.progress(phase) {
        let temperature = if progress < 0.9 { cooled(hot, hot / COOLING, progress / 0.9) } else { 0.0 };
        for _ in 0..MOVES_PER_TEMPERATURE {
            proposer.attempt(&mut board, temperature, search);
        }
        search.record(board.energy());
    }
    start.or_better(quenched).or_better(board)
}

struct Proposer<'a> {
    homes: &'a [u32],
    /// Nodes to draw from: each once, and the busy ones more often.
    lottery: Vec<u32>,
    moves: Vec<Move>,
}

impl<'a> Proposer<'a> {
    fn new(board: &Board, homes: &'a [u32]) -> Self {
        let graph = board.rules.graph;
        let roots: Vec<f64> = graph.nodes().map(|node| graph.strength(node).sqrt()).collect();
        let mean = roots.iter().sum::<f64>() / roots.len() as f64;
        let tickets = |node: u32| std::iter::repeat_n(node, 1 + (roots[node as usize] / mean) as usize);
        Self { homes, lottery: graph.nodes().flat_map(tickets).collect(), moves: Vec::new() }
    }

    /// Tries one move and returns its rise in energy.
    fn attempt(&mut self, board: &mut Board, temperature: f64, search: &mut Search) -> f64 {
        let node = self.lottery[search.below(self.lottery.len())];
        let from = board.position(node);
        self.moves.clear();
        if let Some(to) = self.aim(board, node, search).filter(|&to| to != from) {
            match (search.below(16), from.abs_diff(to) <= LONGEST_RUN) {
                (0 | 1, _) => self.carry_run(board, from, to),
                (2 | 3, true) => self.insert(board, from, to),
                (4, true) => {
                    self.remap(board, from.min(to), from.max(to), |at| from.max(to) - at + from.min(to))
                }
                _ => self.swap(board, from, to, 1),
            }
        }
        let tolerance = search.tolerance(temperature);
        board.attempt(&self.moves, tolerance, search)
    }

    fn aim(&self, board: &Board, node: u32, search: &mut Search) -> Option<u32> {
        let edges = board.rules.graph.edges(node);
        let anchor = match search.below(16) {
            0 => return Some(self.homes[node as usize]),
            1..=9 if !edges.is_empty() => {
                let [first, second] = [(); 2].map(|()| edges[search.below(edges.len())]);
                board.position(if first.weight < second.weight { second } else { first }.neighbour)
            }
            _ => board.position(node),
        };
        // Every scale up to the number of nodes is tried, short ones most.
        let scales = board.positions().len().ilog2() as usize + 2;
        let scale = search.below(scales).min(search.below(scales));
        let offset = 1 + search.below(1 << scale) as u32;
        let to = if search.below(2) == 0 { anchor.checked_add(offset) } else { anchor.checked_sub(offset) };
        to.filter(|to| board.rules.places.contains(to))
    }

    /// Sends whatever lies from `first` to `last` where `target` says.
    fn remap(&mut self, board: &Board, first: u32, last: u32, target: impl Fn(u32) -> u32) {
        self.moves.extend((first..=last).filter_map(|at| Some((board.occupant(at)?, target(at)))));
    }

    /// Exchanges two stretches that do not overlap.
    fn swap(&mut self, board: &Board, first: u32, second: u32, len: u32) {
        self.remap(board, first, first + len - 1, |at| at - first + second);
        self.remap(board, second, second + len - 1, |at| at - second + first);
    }

    /// Moves one node, and closes up those that it passes.
    fn insert(&mut self, board: &Board, from: u32, to: u32) {
        let closed_up = |at| if from < to { at - 1 } else { at + 1 };
        self.remap(board, from.min(to), from.max(to), |at| if at == from { to } else { closed_up(at) });
    }

    /// Moves the node on `from` with the consecutive nodes that lie in line with it.
    fn carry_run(&mut self, board: &Board, from: u32, to: u32) {
        let joined =
            |at: u32| board.occupant(at).is_some_and(|node| board.occupant(at + 1) == Some(node + 1));
        let before = (0..from).rev().take(LONGEST_RUN as usize / 2).take_while(|&at| joined(at)).count();
        let after = (from..).take(LONGEST_RUN as usize / 2).take_while(|&at| joined(at)).count();
        let (first, len) = (from - before as u32, (before + 1 + after) as u32);
        let places = &board.rules.places;
        let start = if to < from { Some(to) } else { (to + 1).checked_sub(len) };
        let fits = |&start: &u32| start >= places.start && len <= places.end - start;
        if let Some(start) = start.filter(fits).filter(|start| start.abs_diff(first) >= len) {
            self.swap(board, first, start, len);
        }
    }
}

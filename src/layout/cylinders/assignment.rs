//! An assignment of nodes to positions, with an energy that a move updates from the moved nodes' edges alone.

use super::Cost;
use super::graph::Graph;
use super::search::Search;
use rustc_hash::FxHashMap;
use std::ops::Range;

/// A node and the position that it goes to.
pub(crate) type Move = (u32, u32);

/// What the energy is made of.
#[derive(Clone)]
pub(crate) struct Rules<'a> {
    pub graph: &'a Graph,
    pub cost: &'a Cost,
    pub places: Range<u32>,
    /// The charge for a node being on a position; infinite where it may not be.
    pub charge: &'a dyn Fn(u32, u32) -> f64,
    /// For each node, the charge if the next node does not lie right after it. May be empty.
    pub bonds: &'a [f64],
}

impl<'a> Rules<'a> {
    /// Seeks are all that counts.
    pub fn free(graph: &'a Graph, cost: &'a Cost, places: Range<u32>) -> Self {
        Self { graph, cost, places, charge: &|_, _| 0.0, bonds: &[] }
    }
}

/// No two nodes share a position, and `energy` is that of `positions`.
#[derive(Clone)]
pub(crate) struct Assignment<'a> {
    pub rules: &'a Rules<'a>,
    positions: Vec<u32>,
    occupants: FxHashMap<u32, u32>,
    energy: f64,
    undo: Vec<Move>,
}

impl<'a> Assignment<'a> {
    pub fn new(rules: &'a Rules<'a>, positions: Vec<u32>) -> Self {
        let occupants = positions.iter().copied().zip(0..).collect();
        let mut assignment = Self { rules, positions, occupants, energy: 0.0, undo: Vec::new() };
        for node in rules.graph.nodes() {
            let position = assignment.position(node);
            assignment.energy += assignment.ties(node, position) / 2.0 + (rules.charge)(node, position);
        }
        assignment
    }

    pub fn energy(&self) -> f64 {
        self.energy
    }

    pub fn positions(&self) -> &[u32] {
        &self.positions
    }

    pub fn position(&self, node: u32) -> u32 {
        self.positions[node as usize]
    }

    pub fn occupant(&self, position: u32) -> Option<u32> {
        self.occupants.get(&position).copied()
    }

    /// Whichever of the two has the lower energy; this one in a tie.
    pub fn or_better(self, other: Self) -> Self {
        if other.energy < self.energy - self.energy.abs() * 1e-12 { other } else { self }
    }

    /// The energy of `node`'s edges and bonds if it were on `position`.
    fn ties(&self, node: u32, position: u32) -> f64 {
        let Rules { graph, cost, bonds, .. } = *self.rules;
        let edges = graph.edges(node).iter();
        let mut energy = edges.map(|edge| cost.of_edge(edge, position, self.position(edge.neighbour))).sum();
        let index = node as usize;
        if index + 1 < bonds.len() && self.positions[index + 1] != position.wrapping_add(1) {
            energy += bonds[index];
        }
        if index > 0 && index < bonds.len() && self.positions[index - 1].wrapping_add(1) != position {
            energy += bonds[index - 1];
        }
        energy
    }

    /// Makes `moves` if they raise the energy by no more than `tolerance`, and returns the rise
    /// either way. Together they must leave no two nodes on one position.
    pub fn attempt(&mut self, moves: &[Move], tolerance: f64, search: &mut Search) -> f64 {
        let mut rise = 0.0;
        let mut work = 32;
        self.undo.clear();
        // One node at a time: the sum is exact although nodes share positions on the way.
        for &(node, to) in moves {
            let from = self.position(node);
            rise += self.ties(node, to) - self.ties(node, from);
            rise += (self.rules.charge)(node, to) - (self.rules.charge)(node, from);
            self.positions[node as usize] = to;
            self.undo.push((node, from));
            work += 2 * self.rules.graph.edges(node).len() + 12;
        }
        search.spend(work);
        if rise <= tolerance {
            for (_, from) in &self.undo {
                self.occupants.remove(from);
            }
            self.occupants.extend(moves.iter().map(|&(node, to)| (to, node)));
            self.energy += rise;
        } else {
            for &(node, from) in &self.undo {
                self.positions[node as usize] = from;
            }
        }
        rise
    }

    /// Tries to exchange two nodes chosen at random, and says whether it did.
    pub fn attempt_blind_swap(&mut self, temperature: f64, search: &mut Search) -> bool {
        let count = self.positions.len();
        let first = search.below(count);
        let second = (first + 1 + search.below(count - 1)) % count;
        let moves = [(first as u32, self.positions[second]), (second as u32, self.positions[first])];
        let tolerance = search.tolerance(temperature);
        self.attempt(&moves, tolerance, search) <= tolerance
    }
}

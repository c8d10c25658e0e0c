//! The model as the searches want it: numbered nodes, each with its edges side by side in memory.

use super::Markov;
use crate::address::Cylinder;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use std::hash::BuildHasher;

/// The traffic between a node and one neighbour.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Edge {
    pub neighbour: u32,
    /// In both directions together.
    pub weight: f32,
    /// The part of `weight` that goes to the neighbour.
    pub outward: f32,
}

/// Every edge is listed at both its ends, and none joins a node to itself.
#[derive(Clone, Debug)]
pub(crate) struct Graph {
    starts: Vec<usize>,
    edges: Vec<Edge>,
}

impl Graph {
    pub fn empty() -> Self {
        Self { starts: vec![0], edges: Vec::new() }
    }

    /// The cylinders that `model` knows, in order, and the graph whose nodes index them.
    pub fn of(model: &Markov) -> (Vec<Cylinder>, Self) {
        let known: FxHashSet<_> = model.transitions().flat_map(|(from, to, _)| [from, to]).collect();
        let mut cylinders: Vec<_> = known.into_iter().collect();
        cylinders.sort_unstable();
        let nodes: FxHashMap<_, _> = cylinders.iter().copied().zip(0u32..).collect();
        let seeks = || {
            let moving = model.transitions().filter(|(from, to, _)| from != to);
            moving.map(|(from, to, weight)| (nodes[&from], nodes[&to], weight as f32))
        };

        let mut ends = vec![0; cylinders.len() + 1];
        for (from, to, _) in seeks() {
            ends[from as usize + 1] += 1;
            ends[to as usize + 1] += 1;
        }
        for node in 0..cylinders.len() {
            ends[node + 1] += ends[node];
        }
        let mut edges = vec![Edge::default(); ends[cylinders.len()]];
        for (from, to, weight) in seeks() {
            for (node, neighbour, outward) in [(from, to, weight), (to, from, 0.0)] {
                edges[ends[node as usize]] = Edge { neighbour, weight, outward };
                ends[node as usize] += 1;
            }
        }
        let graph = Self::joining_directions(edges, &ends[..cylinders.len()]);
        (cylinders, graph)
    }

    /// Merges, in place, the two entries that a node has for a neighbour seen in both directions.
    fn joining_directions(mut edges: Vec<Edge>, ends: &[usize]) -> Self {
        let mut starts = vec![0];
        let (mut start, mut kept) = (0, 0);
        for &end in ends {
            edges[start..end].sort_unstable_by_key(|edge| edge.neighbour);
            let first = kept;
            for index in start..end {
                let edge = edges[index];
                if kept > first && edges[kept - 1].neighbour == edge.neighbour {
                    edges[kept - 1].weight += edge.weight;
                    edges[kept - 1].outward += edge.outward;
                } else {
                    edges[kept] = edge;
                    kept += 1;
                }
            }
            starts.push(kept);
            start = end;
        }
        edges.truncate(kept);
        edges.shrink_to_fit();
        Self { starts, edges }
    }

    /// Adds the next node.
    pub fn push(&mut self, edges: &[Edge]) {
        self.edges.extend_from_slice(edges);
        self.starts.push(self.edges.len());
    }

    pub fn shrink_to_fit(&mut self) {
        self.edges.shrink_to_fit();
    }

    /// Tells about the `most` heaviest edges from the rest, and gives the same answer at both ends
    /// of one. Among equal weights it chooses as if at random.
    pub fn heaviest(&self, most: usize) -> impl Fn(u32, &Edge) -> bool + Copy + use<> {
        // Positive floats sort as their bits do.
        let rank = |node: u32, edge: &Edge| {
            let ends = (node.min(edge.neighbour), node.max(edge.neighbour));
            u64::from(edge.weight.to_bits()) << 32 | FxBuildHasher.hash_one(ends) & u64::from(u32::MAX)
        };
        let mut least = 0;
        if self.edge_count() > most {
            let each_once = |node: u32| {
                self.edges(node)
                    .iter()
                    .filter(move |edge| edge.neighbour > node)
                    .map(move |edge| rank(node, edge))
            };
            let mut ranks = Vec::with_capacity(self.edge_count() / 2);
            ranks.extend(self.nodes().flat_map(each_once));
            if most / 2 < ranks.len() {
                least = *ranks.select_nth_unstable_by(most / 2, |first, second| second.cmp(first)).1;
            }
        }
        move |node, edge| rank(node, edge) >= least
    }

    pub fn node_count(&self) -> usize {
        self.starts.len() - 1
    }

    /// Counts each edge at both its ends.
    pub fn edge_count(&self) -> usize {
        self.edges.len()
    }

    pub fn nodes(&self) -> std::ops::Range<u32> {
        0..self.node_count() as u32
    }

    pub fn edges(&self, node: u32) -> &[Edge] {
        &self.edges[self.starts[node as usize]..self.starts[node as usize + 1]]
    }

    /// The weight of all seeks to and from `node`.
    pub fn strength(&self, node: u32) -> f64 {
        self.edges(node).iter().map(|edge| f64::from(edge.weight)).sum()
    }
}

/// For each node, its index in `order`.
pub(crate) fn places_of(order: &[u32]) -> Vec<u32> {
    let mut places = vec![0; order.len()];
    (0..).zip(order).for_each(|(place, &node)| places[node as usize] = place);
    places
}

//! Coarser and coarser views of a graph, made by merging nodes that belong together.

use crate::layout::cylinders::graph::{Edge, Graph, places_of};
use crate::layout::cylinders::search::Search;
use rand::RngExt;
use rand::seq::SliceRandom;
use std::borrow::Cow;

const NONE: u32 = u32::MAX;
/// Coarsening ends at this many nodes, which annealing orders from any start.
const COARSEST_NODES: usize = 8;
/// A node will not pair over a bond weaker than this share of its strongest: once merged, two
/// strangers would drag each other through every coarser level.
const WEAKEST_BOND: f32 = 0.25;

/// A graph whose nodes each stand for `sizes` cylinders.
pub(super) struct Level<'a> {
    pub graph: Cow<'a, Graph>,
    pub sizes: Vec<f32>,
    /// For each node of the next finer level, the node here that holds it.
    parents: Vec<u32>,
    /// A coarser level with more edges than this is skipped unless it has shed a third of the last
    /// one's, and none is made from more than three times as many. That bounds memory on graphs
    /// without structure, whose edges hardly merge.
    cheap_edges: usize,
}

impl<'a> Level<'a> {
    pub fn finest(graph: &'a Graph, cheap_edges: usize) -> Self {
        Self {
            graph: Cow::Borrowed(graph),
            sizes: vec![1.0; graph.node_count()],
            parents: Vec::new(),
            cheap_edges,
        }
    }

    /// The next coarser level, if there is one. With `order`, nodes near each other in it merge.
    pub fn coarser(&self, order: Option<&[u32]>, search: &mut Search) -> Option<Level<'static>> {
        if self.sizes.len() <= COARSEST_NODES {
            return None;
        }
        let mut level = self.merged(self.partners(order, search));
        search.spend(4 * self.graph.edge_count() + 32 * self.sizes.len());
        while level.graph.edge_count() > self.cheap_edges.max(self.graph.edge_count() / 3 * 2) {
            let mut next = level.merged(level.partners(None, search));
            search.spend(4 * level.graph.edge_count());
            next.parents = level.parents.iter().map(|&parent| next.parents[parent as usize]).collect();
            level = next;
        }
        Some(level)
    }

    /// Pairs each node with the free neighbour that it is most tightly bound to. Those left over,
    /// such as the leaves of a star, pair with another that has the same favourite.
    fn partners(&self, order: Option<&[u32]>, search: &mut Search) -> Vec<u32> {
        let count = self.sizes.len();
        let places = order.map(places_of);
        let mut turns: Vec<u32> = self.graph.nodes().collect();
        turns.shuffle(&mut search.random);
        turns.sort_by_key(|&node| (self.sizes[node as usize] as u32).ilog2());
        let mut partners = vec![NONE; count];
        let mut waiting = vec![NONE; count + 1];
        for node in turns {
            if partners[node as usize] != NONE {
                continue;
            }
            let (mut free, mut favourite) = ((0.0, NONE), (0.0, count as u32));
            for edge in self.graph.edges(node) {
                let other = edge.neighbour as usize;
                let apart = places.as_ref().map_or(1, |places| places[other].abs_diff(places[node as usize]));
                let bond =
                    edge.weight / (self.sizes[other] * apart as f32) * search.random.random_range(1.0..1.2);
                if bond > favourite.0 {
                    favourite = (bond, edge.neighbour);
                }
                if bond > free.0 && partners[other] == NONE {
                    free = (bond, edge.neighbour);
                }
            }
            let mut partner = free.1;
            if partner == NONE || free.0 < favourite.0 * WEAKEST_BOND {
                partner = std::mem::replace(&mut waiting[favourite.1 as usize], node);
            }
            if partner != NONE && partners[partner as usize] == NONE {
                (partners[node as usize], partners[partner as usize]) = (partner, node);
            }
        }
        partners
    }

    fn merged(&self, partners: Vec<u32>) -> Level<'static> {
        let leaders = || self.graph.nodes().filter(|&node| node < partners[node as usize]);
        let members =
            |leader: u32| [leader, partners[leader as usize]].into_iter().filter(|&node| node != NONE);
        let mut parents = vec![NONE; partners.len()];
        let mut sizes = Vec::new();
        for leader in leaders() {
            members(leader).for_each(|node| parents[node as usize] = sizes.len() as u32);
            sizes.push(members(leader).map(|node| self.sizes[node as usize]).sum());
        }

        let is_kept = self.graph.heaviest(3 * self.cheap_edges);
        let kept = |node: u32| self.graph.edges(node).iter().filter(move |edge| is_kept(node, edge));
        let mut graph = Graph::empty();
        let mut row: Vec<Edge> = Vec::new();
        let mut columns = vec![NONE; sizes.len()];
        for leader in leaders() {
            for edge in members(leader).flat_map(kept) {
                let neighbour = parents[edge.neighbour as usize];
                if neighbour == parents[leader as usize] {
                    continue;
                }
                let column = &mut columns[neighbour as usize];
                if *column == NONE {
                    *column = row.len() as u32;
                    row.push(Edge { neighbour, ..Edge::default() });
                }
                row[*column as usize].weight += edge.weight;
            }
            graph.push(&row);
            row.drain(..).for_each(|edge| columns[edge.neighbour as usize] = NONE);
        }
        graph.shrink_to_fit();
        Level { graph: Cow::Owned(graph), sizes, parents, cheap_edges: self.cheap_edges }
    }

    /// The finer level's nodes, in the order that `order` gives their parents.
    pub fn expand(&self, order: &[u32]) -> Vec<u32> {
        let places = places_of(order);
        let mut finer: Vec<u32> = (0..self.parents.len() as u32).collect();
        finer.sort_by_key(|&node| places[self.parents[node as usize] as usize]);
        finer
    }

    /// This level's nodes, by the mean place of their members in `finer`.
    pub fn contract(&self, finer: &[u32]) -> Vec<u32> {
        let mut sums = vec![(0u64, 0u64); self.sizes.len()];
        for (place, &node) in (0..).zip(finer) {
            let sum = &mut sums[self.parents[node as usize] as usize];
            *sum = (sum.0 + place, sum.1 + 1);
        }
        let mut order: Vec<u32> = self.graph.nodes().collect();
        order.sort_by_key(|&node| 2 * sums[node as usize].0 / sums[node as usize].1);
        order
    }
}

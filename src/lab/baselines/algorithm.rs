//! Every way of ordering cylinders, by name, behind one entry point.

use super::carson::{self, Row, Transitions, Visits};
use super::{corbett, geist};
use crate::address::Cylinder;
use crate::layout::CylinderMap;
use crate::layout::assignment::{Assignment, Rules};
use crate::layout::graph::{Graph, places_of};
use crate::layout::plan::{improve, remapped};
use crate::layout::search::Search;
use crate::layout::{Cost, CylinderPlan, Effort, Markov, greedy, linear};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;

/// A way of ordering cylinders.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Anneal,
    OrganPipe,
    Geist,
    CarsonGreedy,
    CarsonAnneal,
    CarsonGreedyVisits,
    CarsonAnnealVisits,
    CorbettChain,
    CorbettAnneal,
    CorbettPlatter,
}

impl Algorithm {
    pub const ALL: [Self; 10] = [
        Self::Anneal,
        Self::OrganPipe,
        Self::Geist,
        Self::CarsonGreedy,
        Self::CarsonAnneal,
        Self::CarsonGreedyVisits,
        Self::CarsonAnnealVisits,
        Self::CorbettChain,
        Self::CorbettAnneal,
        Self::CorbettPlatter,
    ];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Anneal => "anneal",
            Self::OrganPipe => "organ-pipe",
            Self::Geist => "geist",
            Self::CarsonGreedy => "carson-greedy",
            Self::CarsonAnneal => "carson-anneal",
            Self::CarsonGreedyVisits => "carson-greedy-visits",
            Self::CarsonAnnealVisits => "carson-anneal-visits",
            Self::CorbettChain => "corbett-chain",
            Self::CorbettAnneal => "corbett-anneal",
            Self::CorbettPlatter => "corbett-2d",
        }
    }

    /// One line for `--help`.
    pub const fn summary(self) -> &'static str {
        match self {
            Self::Anneal => "Our annealer on the Markov model, for any cost",
            Self::OrganPipe => "The busiest cylinder in the middle, the others on alternate sides",
            Self::Geist => "Geist's annealing schedule: random swaps, by distance",
            Self::CarsonGreedy => "Carson and Reynolds: greedy adjacent swaps on transitions",
            Self::CarsonAnneal => "Carson and Reynolds: annealed adjacent swaps on transitions",
            Self::CarsonGreedyVisits => "Carson and Reynolds: greedy, on visit counts alone",
            Self::CarsonAnnealVisits => "Carson and Reynolds: annealed, on visit counts alone",
            Self::CorbettChain => "Corbett: each cylinder is followed by its likeliest successor",
            Self::CorbettAnneal => "Corbett: the chain, annealed by circular cost",
            Self::CorbettPlatter => "Corbett: annealing on his two-dimensional disk",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|algorithm| algorithm.name() == name)
    }

    /// What this minimises on a disk of `cylinders`. Only `anneal` takes the cost that is `wanted`;
    /// a paper's method keeps its paper's.
    pub fn cost(self, wanted: &Cost, cylinders: u32) -> Cost {
        match self {
            Self::Anneal => wanted.clone(),
            Self::CorbettChain | Self::CorbettAnneal => Cost::Circular { positions: cylinders },
            Self::CorbettPlatter => Cost::platter(cylinders),
            _ => Cost::Distance,
        }
    }
}

/// Fits a permutation of `cylinders` cylinders to `visits`, with no charge for moving.
///
/// The visited cylinders are ordered in one stretch, and the others move only to make room. The
/// curve is in the algorithm's own cost, and is empty for one that does not search.
pub fn arrange(
    algorithm: Algorithm,
    visits: &[Cylinder],
    cylinders: u32,
    cost: &Cost,
    effort: Effort,
) -> CylinderPlan {
    let mut counts: FxHashMap<Cylinder, f64> = FxHashMap::default();
    visits.iter().for_each(|&cylinder| *counts.entry(cylinder).or_default() += 1.0);
    let mut counts: Vec<_> = counts.into_iter().collect();
    counts.sort_unstable_by_key(|&(cylinder, _)| cylinder);
    let (visited, counts): (Vec<_>, Vec<_>) = counts.into_iter().unzip();
    let [_, .., highest] = visited[..] else { return CylinderPlan::default() };

    let cylinders = cylinders.max(highest.0.saturating_add(1));
    let cost = algorithm.cost(cost, cylinders);
    let first = match cost {
        Cost::Distance | Cost::Time(_) => (cylinders - visited.len() as u32) / 2,
        Cost::Circular { .. } | Cost::Platter { .. } => 0,
    };
    let problem = Problem { visits, visited: &visited, counts: &counts, cylinders, first, cost: &cost };
    let mut search = Search::new(effort, visited.len());
    let (positions, energy) = problem.solve(algorithm, &mut search);
    CylinderPlan {
        map: remapped(&CylinderMap::default(), &visited, &positions),
        curve: energy.map_or_else(Vec::new, |energy| search.into_curve(energy)),
    }
}

/// Each node's position, and the energy if there was a search.
type Solution = (Vec<u32>, Option<f64>);

/// Nodes index `visited` and `counts`, and there are at least two.
struct Problem<'a> {
    visits: &'a [Cylinder],
    visited: &'a [Cylinder],
    counts: &'a [f64],
    cylinders: u32,
    /// Where the stretch of visited cylinders starts.
    first: u32,
    cost: &'a Cost,
}

impl Problem<'_> {
    fn solve(&self, algorithm: Algorithm, search: &mut Search) -> Solution {
        let graph = || Graph::of(&Markov::fit(self.visits)).1;
        let requests = || -> Vec<u32> {
            let node = |visit| self.visited.partition_point(|cylinder| cylinder < visit) as u32;
            self.visits.iter().map(node).collect()
        };
        let in_place = || (0..self.visited.len() as u32).collect::<Vec<_>>();
        match algorithm {
            Algorithm::Anneal => self.anneal(&graph(), search),
            Algorithm::OrganPipe => (self.positions(&organ_pipe(self.counts)), None),
            Algorithm::Geist => self.by_swaps(&graph(), &in_place(), search, geist::anneal),
            Algorithm::CarsonGreedy => self.in_row(Transitions::new(&graph()), search, carson::greedy),
            Algorithm::CarsonAnneal => self.in_row(Transitions::new(&graph()), search, carson::anneal),
            Algorithm::CarsonGreedyVisits => {
                self.in_row(Visits::new(&requests(), self.counts), search, carson::greedy)
            }
            Algorithm::CarsonAnnealVisits => {
                self.in_row(Visits::new(&requests(), self.counts), search, carson::anneal)
            }
            Algorithm::CorbettChain => (self.positions(&greedy::chain(&graph())), None),
            Algorithm::CorbettAnneal => {
                let graph = graph();
                self.by_swaps(&graph, &greedy::chain(&graph), search, corbett::anneal)
            }
            Algorithm::CorbettPlatter => self.by_swaps(&graph(), &in_place(), search, corbett::anneal),
        }
    }

    fn anneal(&self, graph: &Graph, search: &mut Search) -> Solution {
        let rules = Rules::free(graph, self.cost, 0..self.cylinders);
        let homes: Vec<u32> = self.visited.iter().map(|cylinder| cylinder.0).collect();
        let assignment = if let Cost::Distance = self.cost {
            let present = Assignment::new(&rules, homes);
            search.record(present.energy());
            let order = linear::arrange(graph, linear::Use::Result, search, search.phase(1.0));
            present.or_better(Assignment::new(&rules, self.positions(&order)))
        } else {
            improve(&rules, &homes, &vec![0.0; homes.len()], search)
        };
        (assignment.positions().to_vec(), Some(assignment.energy()))
    }

    fn by_swaps(
        &self,
        graph: &Graph,
        start: &[u32],
        search: &mut Search,
        method: impl for<'b> FnOnce(Assignment<'b>, &mut Search) -> Assignment<'b>,
    ) -> Solution {
        let rules = Rules::free(graph, self.cost, 0..self.cylinders);
        let assignment = Assignment::new(&rules, self.positions(start));
        search.record(assignment.energy());
        let assignment = method(assignment, search);
        (assignment.positions().to_vec(), Some(assignment.energy()))
    }

    fn in_row<R: Row>(
        &self,
        mut row: R,
        search: &mut Search,
        method: fn(&mut R, &mut Search) -> f64,
    ) -> Solution {
        let energy = method(&mut row, search);
        (self.positions(row.order()), Some(energy))
    }

    fn positions(&self, order: &[u32]) -> Vec<u32> {
        places_of(order).into_iter().map(|place| self.first + place).collect()
    }
}

/// The order that is best if every visit is independent of the last.
fn organ_pipe(counts: &[f64]) -> Vec<u32> {
    let mut ranked: Vec<u32> = (0..counts.len() as u32).collect();
    ranked.sort_by(|&first, &second| counts[second as usize].total_cmp(&counts[first as usize]));
    let mut pipe = VecDeque::with_capacity(ranked.len());
    for node in ranked {
        if pipe.len() % 2 == 0 { pipe.push_back(node) } else { pipe.push_front(node) }
    }
    pipe.into()
}

//! Nodes in a row, annealed by taking one out and putting it back elsewhere.
//!
//! Each node's pull (edge weight to its right, less that to its left) is kept up to date. What it
//! costs to carry a node past its neighbour in the row then follows from the two pulls, so one scan
//! prices every place within reach, and the node goes to one drawn by its Boltzmann weight.

use super::level::Level;
use crate::layout::cylinders::graph::places_of;
use crate::layout::cylinders::search::Search;
use rand::RngExt;

/// A scan ends once places are this many temperatures dearer than the best: odds of e⁻¹².
const HOPELESS: f64 = 12.0;
/// The most places on either side that an ordinary scan covers. Longer ways are the coarser levels' job.
const REACH: usize = 256;
/// One scan in this many goes on to the node's farthest neighbour, over any hill.
const LONG_SCAN_ODDS: usize = 64;
/// With those odds, long scans add at most a quarter to the work of the ordinary ones.
const LONG_REACH: usize = 4096;
/// No scan to one side meets a variate twice, and the table stays in the first-level cache.
const NOISE_LEN: usize = 4096;

/// Gumbel variates. The least of `energy - temperature * variate` is a draw by Boltzmann weight.
pub(super) struct Noise(Box<[f32; NOISE_LEN]>);

impl Noise {
    pub fn new(search: &mut Search) -> Self {
        let mut variate = |_| -(-search.random.random_range(1e-6f32..0.999_999).ln()).ln();
        Self(Box::new(std::array::from_fn(&mut variate)))
    }

    #[inline]
    fn at(&self, index: usize) -> f64 {
        f64::from(self.0[index % NOISE_LEN])
    }
}

#[derive(Clone, Copy)]
struct Seat {
    pull: f64,
    size: f32,
    /// The weight of the edge to the node being moved; zero between moves.
    link: f32,
}

/// The best place that a scan has found.
struct Choice {
    place: usize,
    rise: f64,
    score: f64,
}

pub(super) struct Line<'a> {
    level: &'a Level<'a>,
    order: Vec<u32>,
    places: Vec<u32>,
    seats: Vec<Seat>,
    energy: f64,
}

impl<'a> Line<'a> {
    pub fn new(level: &'a Level, order: Vec<u32>) -> Self {
        let places = places_of(&order);
        let (mut energy, mut edge) = (0.0, 0.0);
        let mut seat = |&node: &u32| {
            let mut pull = 0.0;
            for edge in level.graph.edges(node) {
                let ahead = places[edge.neighbour as usize] > places[node as usize];
                pull += f64::from(if ahead { edge.weight } else { -edge.weight });
            }
            let size = level.sizes[node as usize];
            energy -= pull * (edge + f64::from(size) / 2.0);
            edge += f64::from(size);
            Seat { pull, size, link: 0.0 }
        };
        let seats = order.iter().map(&mut seat).collect();
        Self { level, order, places, seats, energy }
    }

    /// The sum over edges of weight times the distance between the nodes' centres.
    pub fn energy(&self) -> f64 {
        self.energy
    }

    pub fn order(&self) -> &[u32] {
        &self.order
    }

    /// Gives `node` a new place, which may be its old one.
    pub fn reseat(&mut self, node: u32, temperature: f64, noise: &Noise, search: &mut Search) {
        let edges = self.level.graph.edges(node);
        let from = self.places[node as usize] as usize;
        let draw = search.random.random::<u64>() as usize;
        let long = (draw / NOISE_LEN).is_multiple_of(LONG_SCAN_ODDS);
        let reach = if long { LONG_REACH } else { REACH };
        let (first, last) = (from.saturating_sub(reach), (from + reach).min(self.order.len() - 1));
        let (mut leftmost, mut rightmost) = (from, from);
        for edge in edges {
            let place = self.places[edge.neighbour as usize] as usize;
            self.seats[place].link = edge.weight;
            (leftmost, rightmost) = (leftmost.min(place), rightmost.max(place));
        }
        let (ahead, behind) = if long { (rightmost - from + 2, from - leftmost + 2) } else { (2, 2) };

        let start = draw % NOISE_LEN;
        let jolt = |place: usize| temperature * noise.at(start + place);
        let mut choice = Choice { place: from, rise: 0.0, score: -jolt(from) };
        let margin = HOPELESS * temperature;
        let scanned =
            self.scan(from, (from + 1..last + 1).enumerate(), 1.0, (ahead, margin), jolt, &mut choice)
                + self.scan(from, (first..from).rev().enumerate(), -1.0, (behind, margin), jolt, &mut choice);
        self.carry(from, choice.place);
        self.energy += choice.rise;
        for edge in edges {
            self.seats[self.places[edge.neighbour as usize] as usize].link = 0.0;
        }
        search.spend(16 + edges.len() + scanned + from.abs_diff(choice.place));
    }

    /// Prices `places`, which lead away from `from` in `direction`, and returns how many. It covers
    /// at least `least`, and then goes on while they are within `margin` of the best.
    #[inline]
    fn scan(
        &self,
        from: usize,
        places: impl Iterator<Item = (usize, usize)>,
        direction: f64,
        (least, margin): (usize, f64),
        jolt: impl Fn(usize) -> f64,
        choice: &mut Choice,
    ) -> usize {
        let size = f64::from(self.seats[from].size);
        let mut pull = direction * self.seats[from].pull;
        let (mut rise, mut scanned) = (0.0, 0);
        for (passed, place) in places {
            let other = self.seats[place];
            let link = f64::from(other.link);
            rise += size * (direction * other.pull + link) - f64::from(other.size) * (pull - link);
            pull -= 2.0 * link;
            scanned = passed + 1;
            let score = rise - jolt(place);
            if score < choice.score {
                *choice = Choice { place, rise, score };
            } else if rise > choice.rise + margin && passed >= least {
                break;
            }
        }
        scanned
    }

    fn carry(&mut self, from: usize, to: usize) {
        let (node, mut seat) = (self.order[from], self.seats[from]);
        let turn = if from < to { 2.0 } else { -2.0 };
        let mut hole = from;
        while hole != to {
            let next = if from < to { hole + 1 } else { hole - 1 };
            let mut passed = self.seats[next];
            passed.pull += turn * f64::from(passed.link);
            seat.pull -= turn * f64::from(passed.link);
            self.put(hole, self.order[next], passed);
            hole = next;
        }
        self.put(to, node, seat);
    }

    fn put(&mut self, place: usize, node: u32, seat: Seat) {
        self.order[place] = node;
        self.seats[place] = seat;
        self.places[node as usize] = place as u32;
    }
}

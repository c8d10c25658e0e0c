//! Geist's χ² tests of how much of its past a sequence of visits remembers.

use crate::address::Cylinder;
use rustc_hash::{FxHashMap, FxHashSet};

/// The standard normal's upper 0.1% point.
const REJECTION_SCORE: f64 = 3.09;
/// Below this many observations for each cell of its table, a statistic is not yet χ²-distributed.
const OBSERVATIONS_PER_CELL: f64 = 5.0;

/// A test of the hypothesis that the visits are a Markov chain of `order`, against `order + 1`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct OrderTest {
    pub order: usize,
    pub chi_squared: f64,
    /// Degrees of freedom, counting only the rows and columns that occur.
    pub degrees: f64,
    /// Degrees of freedom as Geist counts them, as if every cylinder could follow every other.
    pub paper_degrees: f64,
    pub observations: u64,
    /// How many observations the test needs to be trusted.
    pub observations_needed: f64,
}

impl OrderTest {
    /// Fisher's approximation: a standard normal variate if the hypothesis holds with `degrees`.
    pub fn score(&self, degrees: f64) -> f64 {
        (2.0 * self.chi_squared).sqrt() - (2.0 * degrees - 1.0).max(0.0).sqrt()
    }

    /// Whether the hypothesis is rejected at the 0.001 level.
    pub fn rejected(&self) -> bool {
        self.degrees > 0.0 && self.score(self.degrees) > REJECTION_SCORE
    }

    pub fn too_short(&self) -> bool {
        (self.observations as f64) < self.observations_needed.max(OBSERVATIONS_PER_CELL)
    }

    /// Adds the test of independence on one table of `(before, after)` pairs, which are sorted.
    fn add_table(&mut self, pairs: &[(Cylinder, Cylinder)]) {
        let mut columns: FxHashMap<Cylinder, f64> = FxHashMap::default();
        pairs.iter().for_each(|pair| *columns.entry(pair.1).or_default() += 1.0);
        // The sum of (seen - expected)² / expected is that of seen² / expected less the total, which
        // needs only the cells that occur.
        let (mut ratios, mut rows) = (0.0, 0.0);
        for row in pairs.chunk_by(|first, second| first.0 == second.0) {
            for cell in row.chunk_by(PartialEq::eq) {
                ratios += (cell.len() as f64).powi(2) / (row.len() as f64 * columns[&cell[0].1]);
            }
            rows += 1.0;
        }
        self.chi_squared += pairs.len() as f64 * (ratios - 1.0).max(0.0);
        self.degrees += (rows - 1.0f64).max(0.0) * columns.len().saturating_sub(1) as f64;
        self.observations += pairs.len() as u64;
        self.observations_needed += OBSERVATIONS_PER_CELL * rows * columns.len() as f64;
    }
}

/// The tests of order 0 against 1, and of order 1 against 2.
pub fn order_tests(visits: &[Cylinder]) -> [OrderTest; 2] {
    let states = visits.iter().collect::<FxHashSet<_>>().len() as f64;
    let others = (states - 1.0).max(0.0);

    let mut independent = OrderTest { order: 0, paper_degrees: states * others, ..OrderTest::default() };
    let mut pairs: Vec<_> = visits.windows(2).map(|pair| (pair[0], pair[1])).collect();
    pairs.sort_unstable();
    independent.add_table(&pairs);

    // Order 1 says that, for each cylinder, where the head goes is independent of where it came from.
    let mut first = OrderTest { order: 1, paper_degrees: states * others * others, ..OrderTest::default() };
    let mut triples: Vec<_> = visits.windows(3).map(|three| (three[1], (three[0], three[2]))).collect();
    triples.sort_unstable();
    for table in triples.chunk_by(|first, second| first.0 == second.0) {
        pairs.clear();
        pairs.extend(table.iter().map(|triple| triple.1));
        first.add_table(&pairs);
    }
    [independent, first]
}

//! A sparse first-order Markov model of cylinder visits.

use crate::address::Cylinder;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rustc_hash::FxHashMap;

/// How often the head went from each cylinder to each other. Pairs never seen take no memory.
#[derive(Clone, Debug, Default)]
pub struct Markov {
    transitions: FxHashMap<(Cylinder, Cylinder), f64>,
    departures: FxHashMap<Cylinder, f64>,
    crossings: FxHashMap<Cylinder, f64>,
    total: f64,
}

impl Markov {
    /// The maximum-likelihood model of a sequence of visits.
    pub fn fit(visits: &[Cylinder]) -> Self {
        let mut model = Self::default();
        for pair in visits.windows(2) {
            model.observe(pair[0], pair[1], 1.0);
        }
        model
    }

    /// Counts a seek. A weight that is not a positive number is ignored.
    pub fn observe(&mut self, from: Cylinder, to: Cylinder, weight: f64) {
        if weight > 0.0 && weight.is_finite() {
            *self.transitions.entry((from, to)).or_default() += weight;
            *self.departures.entry(from).or_default() += weight;
            self.total += weight;
        }
    }

    /// Counts a transfer that ran off the end of `from` into the next cylinder. That is free while
    /// the two stay in line, and costs a seek and half a turn once they are parted.
    pub fn observe_crossing(&mut self, from: Cylinder, weight: f64) {
        if weight > 0.0 && weight.is_finite() && from.0 < u32::MAX {
            self.observe(from, Cylinder(from.0 + 1), weight);
            *self.crossings.entry(from).or_default() += weight;
        }
    }

    /// The weight of all transitions, those within a cylinder included.
    pub fn total_weight(&self) -> f64 {
        self.total
    }

    /// Every observed `(from, to, weight)`, in an order that depends only on what was observed.
    pub fn transitions(&self) -> impl Iterator<Item = (Cylinder, Cylinder, f64)> + '_ {
        self.transitions.iter().map(|(&(from, to), &weight)| (from, to, weight))
    }

    /// The estimate of π: the probability that the head is on `cylinder`.
    pub fn visit_probability(&self, cylinder: Cylinder) -> f64 {
        self.departures.get(&cylinder).map_or(0.0, |weight| weight / self.total)
    }

    /// The estimate of ρ: the probability that the head goes to `to`, given that it is on `from`.
    pub fn transition_probability(&self, from: Cylinder, to: Cylinder) -> f64 {
        self.transitions.get(&(from, to)).map_or(0.0, |weight| weight / self.departures[&from])
    }

    pub(crate) fn crossing_weight(&self, from: Cylinder) -> f64 {
        self.crossings.get(&from).copied().unwrap_or(0.0)
    }

    /// A workload drawn from the model: endless, or empty if nothing was observed. It starts, and
    /// leaves a cylinder that has no known successor, with a draw from all transitions.
    pub fn generate(&self, seed: u64) -> impl Iterator<Item = Cylinder> + use<> {
        let mut rows: Vec<_> = self.transitions().collect();
        rows.sort_unstable_by_key(|&(from, to, _)| (from, to));
        let mut sums = vec![0.0];
        for (index, row) in rows.iter().enumerate() {
            sums.push(sums[index] + row.2);
        }
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut choices = 0..rows.len();
        std::iter::from_fn(move || {
            let (low, high) = (sums[choices.start], sums[choices.end]);
            let draw = low + random.random::<f64>() * (high - low);
            let passed = sums.get(choices.start + 1..choices.end)?.partition_point(|&sum| sum <= draw);
            let next = rows[choices.start + passed].1;
            choices = rows.partition_point(|row| row.0 < next)..rows.partition_point(|row| row.0 <= next);
            if choices.is_empty() {
                choices = 0..rows.len();
            }
            Some(next)
        })
    }
}

mod model;
mod plan;

use crate::address::Cylinder;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

pub(crate) fn cylinders(numbers: impl IntoIterator<Item = u32>) -> Vec<Cylinder> {
    numbers.into_iter().map(Cylinder).collect()
}

/// `len` visits, each chosen by `next` from the two before it and a random number below 1000.
pub(crate) fn visits_by(len: usize, next: impl Fn([u32; 2], u32) -> u32) -> Vec<Cylinder> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(7);
    let mut last = [0, 0];
    cylinders((0..len).map(|_| {
        last = [last[1], next(last, random.random_range(0..1000))];
        last[1]
    }))
}

//! A workload drawn from the Markov model of a trace, as Geist drove his disk.

use super::Disk;
use crate::address::Cylinder;
use crate::lab::formats::Trace;
use crate::layout::Markov;
use crate::trace::Access;
use rand::prelude::*;
use rand::rngs::Xoshiro256PlusPlus;
use rustc_hash::FxHashMap;

/// The model chooses each request's cylinder. The request itself, and the pause before it, are those
/// of one of the trace's requests to that cylinder.
pub fn generate(trace: &Trace, disk: &Disk, requests: usize, seed: u64) -> Trace {
    let visits = disk.visits(&trace.accesses);
    let mut examples: FxHashMap<Cylinder, Vec<usize>> = FxHashMap::default();
    for (index, &cylinder) in visits.iter().enumerate() {
        examples.entry(cylinder).or_default().push(index);
    }
    let (mut random, mut time_s) = (Xoshiro256PlusPlus::seed_from_u64(!seed), 0.0);
    let accesses = Markov::fit(&visits).generate(seed).take(requests).filter_map(|cylinder| {
        let index = *examples.get(&cylinder)?.choose(&mut random)?;
        time_s += trace.accesses[index].time_s - trace.accesses[index.saturating_sub(1)].time_s;
        Some(Access { time_s, ..trace.accesses[index] })
    });
    Trace { accesses: accesses.collect(), pacing: trace.pacing, notes: Vec::new() }
}

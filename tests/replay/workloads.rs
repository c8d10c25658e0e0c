//! Seeded traces, and short ways to replay them.

use annealfs::drive::Profile;
use annealfs::lab::formats::Trace;
use annealfs::lab::replay::{Layout, Outcome, Replay, Score, Settings};
use annealfs::trace::{Access, Op};
use rand::prelude::*;

pub const BLOCK: u64 = 4096;
const DISK_BLOCKS: u64 = 1 << 26;

/// One-block reads, far enough apart in time that none waits.
pub fn reads(blocks: impl IntoIterator<Item = u64>) -> Trace {
    let read = |(index, block): (usize, u64)| Access {
        time_s: index as f64 * 0.0503,
        op: Op::Read,
        offset: block * BLOCK,
        size: BLOCK as u32,
        stream: 0,
    };
    blocks.into_iter().enumerate().map(read).collect::<Vec<_>>().into()
}

pub fn scattered(count: usize, seed: u64) -> Vec<u64> {
    let mut random = StdRng::seed_from_u64(seed);
    (0..count).map(|_| random.random_range(0..DISK_BLOCKS)).collect()
}

/// The same scattered blocks in the same order, again and again.
pub fn habit(length: usize, times: usize, seed: u64) -> Vec<u64> {
    scattered(length, seed).repeat(times)
}

/// Independent reads around 40 places that lie far apart.
pub fn busy_places(count: usize, seed: u64) -> Vec<u64> {
    let (places, mut random) = (scattered(40, seed), StdRng::seed_from_u64(seed));
    (0..count).map(|_| places[random.random_range(0..places.len())] + random.random_range(0..2000)).collect()
}

pub fn with_layouts(names: &[&str]) -> Settings {
    let layouts = names.iter().map(|name| Layout::named(name).unwrap()).collect();
    Settings { layouts, steps: 100_000, ..Settings::default() }
}

/// Only `none`, on every request.
pub fn as_traced() -> Settings {
    Settings { warmup: Some(0.0), ..with_layouts(&["none"]) }
}

pub fn scores(trace: &Trace, settings: &Settings) -> Vec<Score> {
    Replay::new(trace, &Profile::default(), settings).unwrap().scores()
}

/// Those of the last run.
pub fn outcomes(trace: &Trace, settings: &Settings) -> Vec<Outcome> {
    let mut outcomes = Vec::new();
    Replay::new(trace, &Profile::default(), settings)
        .unwrap()
        .run(&|_| {}, |run| outcomes = run.outcomes.to_vec());
    outcomes
}

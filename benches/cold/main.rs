//! Cold starts through real mounts, on the emulated drive: `cargo bench --bench cold [-- PART…]`.
//!
//! Every figure is a ratio to a run without rearranging, or to a warm run, on the same image.

#[path = "../../tests/support/mod.rs"]
pub mod support;

mod harm;
mod starts;
mod system;

use std::io;
use support::bench::{Part, percentile, run_chosen};

const PARTS: [(&str, Part); 5] = [
    ("tiers", starts::each_tier),
    ("together", starts::trained_together),
    ("change", starts::changing_habit),
    ("harm", harm::without_a_habit),
    ("latency", harm::during_a_round),
];

fn main() -> io::Result<()> {
    run_chosen(&PARTS)
}

fn median_of_three(mut measure: impl FnMut() -> f64) -> f64 {
    percentile((0..3).map(|_| measure()).collect(), 0.5)
}

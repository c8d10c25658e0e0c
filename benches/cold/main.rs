//! Cold starts through real mounts, on the emulated drive: `cargo bench --bench cold [-- PART…]`.
//!
//! Every figure is a ratio to a run without rearranging, or to a warm run, on the same image.

#[path = "../../tests/support/mod.rs"]
pub mod support;

mod harm;
mod starts;
mod system;

use std::io::{self, Write};

type Part = fn(&mut dyn Write) -> io::Result<()>;

const PARTS: [(&str, Part); 5] = [
    ("tiers", starts::each_tier),
    ("together", starts::trained_together),
    ("change", starts::changing_habit),
    ("harm", harm::without_a_habit),
    ("latency", harm::during_a_round),
];

fn main() -> io::Result<()> {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    if let Some(unknown) = chosen.iter().find(|word| PARTS.iter().all(|part| part.0 != *word)) {
        let names = PARTS.map(|part| part.0).join(", ");
        return Err(io::Error::other(format!("there is no part `{unknown}`; choose from {names}")));
    }
    let mut out = io::stdout();
    for (name, part) in PARTS {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            part(&mut out)?;
            writeln!(out)?;
        }
    }
    Ok(())
}

/// The value that `share` of `values` do not exceed.
fn percentile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

fn median_of_three(mut measure: impl FnMut() -> f64) -> f64 {
    percentile((0..3).map(|_| measure()).collect(), 0.5)
}

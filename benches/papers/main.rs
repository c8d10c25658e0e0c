//! Reruns each paper's main experiment on a generated workload, and prints our figures beside theirs.
//!
//! `cargo bench --bench papers [-- NAME...]`. Everything is seeded and counted in steps or in virtual
//! time, so every run prints the same. It fails if a paper's conclusion does not hold here.

#[path = "../../tests/support/bench.rs"]
pub mod bench;

mod akyurek;
mod arrangement;
mod carson;
mod corbett;
mod geist;
mod huang;
mod report;
mod workload;

use anyhow::{Result, ensure};
use report::Report;

type Experiment = fn(&mut Report) -> Result<()>;

const EXPERIMENTS: [(&str, Experiment); 6] = [
    ("geist", geist::run),
    ("carson", carson::run),
    ("akyurek", akyurek::run),
    ("corbett", corbett::run),
    ("huang", huang::run),
    ("arrangement", arrangement::run),
];

fn main() -> Result<()> {
    let mut report = Report::default();
    for (name, experiment) in bench::chosen(&EXPERIMENTS)? {
        report.line(format!("\n## {name}"))?;
        experiment(&mut report)?;
    }
    ensure!(report.failed_claims.is_empty(), "not reproduced: {}", report.failed_claims.join("; "));
    Ok(())
}

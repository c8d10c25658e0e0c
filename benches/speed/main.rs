//! Everyday speed and scale: `cargo bench --bench speed [-- PART…]`.
//!
//! Every figure is a ratio to a peer, or to a tenth of the size, in the same run.

#[path = "../../tests/support/mod.rs"]
pub mod support;

#[path = "../../tests/aging/lab.rs"]
pub mod lab;

mod aging;
mod everyday;
mod life;
mod peers;
mod scale;

use std::io;
use std::time::Instant;

fn main() -> io::Result<()> {
    support::bench::run_chosen(&[
        ("everyday", everyday::beside_peers),
        ("files", scale::many_files),
        ("size", scale::large_image),
        ("memory", scale::memory_and_idling),
        ("aging", aging::large_file_after_churn),
        ("life", life::thousand_edits),
        ("round", aging::cost_of_a_round),
        ("logging", scale::cost_of_logging),
    ])
}

fn seconds(work: impl FnOnce() -> io::Result<()>) -> io::Result<f64> {
    let start = Instant::now();
    work().map(|()| start.elapsed().as_secs_f64())
}

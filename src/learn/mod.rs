//! What a round decides: which habits programs have, where their copies go, and how cylinders move.
//!
//! All of it is pure, and a mount and a replay decide here alike.

mod coverage;
mod cylinders;
mod forecast;
mod glances;
mod habit;
mod hot_area;
mod learning;
mod library;
mod likeness;
mod line;
mod markov;
mod mirror;
mod sighting;
mod sightings;
mod step;
#[cfg(test)]
mod tests;
pub mod text;
mod traced;
mod verdict;

pub use cylinders::{CylinderSettings, PLANNED_ACCESSES, exchange_ms, plan_cylinder_tier};
pub use forecast::{Forecast, forecast, forecast_start};
pub use glances::Glances;
pub use habit::{Figures, Habit, MOST_STEPS, MOST_TEXT_BYTES, Timing, check_name, printable};
pub use hot_area::{HotPlan, HotSettings, Resolved, plan_hot_area};
pub use library::Library;
pub use line::{LONGEST_PATH, check_path};
pub use mirror::{forecast_mirror, plan_disks};
pub use sighting::Sighting;
pub use sightings::{Actor, PAUSE_S, Process, Sightings};
pub use step::{Ask, LONGEST_READ_BLOCKS, Path, Step};
pub use traced::learn_from_trace;
pub use verdict::{Prediction, Verdict};

/// What was seen counts half as much after a week, the longest rhythm that most machines have.
const HALF_LIFE_S: f64 = 7.0 * 86_400.0;

/// How much something counts that happened `age_s` ago.
fn fade(age_s: f64) -> f64 {
    (-age_s.max(0.0) / HALF_LIFE_S).exp2()
}

//! The cylinder tier: a model of where the head goes, and searches for the permutation that suits it.

mod anneal;
pub(crate) mod assignment;
mod cost;
pub(crate) mod graph;
pub(crate) mod greedy;
pub(crate) mod linear;
mod markov;
pub(crate) mod plan;
mod ring;
pub(crate) mod search;
#[cfg(test)]
pub(crate) mod tests;

pub use cost::Cost;
pub use markov::Markov;
pub use plan::{CylinderPlan, plan_cylinders};
pub use search::Effort;

//! The cylinder tier: a model of where the head goes, and searches for the permutation that suits it.

mod algorithm;
mod anneal;
mod board;
mod carson;
mod corbett;
mod cost;
mod geist;
mod graph;
mod linear;
mod markov;
mod order_tests;
mod plan;
mod ring;
mod search;
#[cfg(test)]
mod tests;

pub use algorithm::{Algorithm, arrange};
pub use cost::Cost;
pub use markov::Markov;
pub use order_tests::{OrderTest, order_tests};
pub use plan::{CylinderPlan, plan_cylinders};
pub use search::Effort;

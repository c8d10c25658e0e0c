//! The cylinder tier: a model of where the head goes, and searches for the permutation that suits it.

mod algorithm;
mod anneal;
mod carson;
mod corbett;
mod geist;
mod linear;
mod order_tests;
mod ring;
mod board;
mod cost;
mod graph;
mod markov;
mod plan;
mod search;
#[cfg(test)]
mod tests;

pub use algorithm::{Algorithm, arrange};
pub use order_tests::{OrderTest, order_tests};
pub use cost::Cost;
pub use markov::Markov;
pub use plan::{CylinderPlan, plan_cylinders};
pub use search::Effort;

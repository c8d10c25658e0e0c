//! The cylinder tier: a model of where the head goes, and searches for the permutation that suits it.

mod algorithm;
mod anneal;
mod assignment;
mod carson;
mod chi_squared;
mod corbett;
mod cost;
mod geist;
mod graph;
mod linear;
mod markov;
mod plan;
mod ring;
mod search;
#[cfg(test)]
mod tests;

pub use algorithm::{Algorithm, arrange};
pub use chi_squared::{OrderTest, order_tests};
pub use cost::Cost;
pub use markov::Markov;
pub use plan::{CylinderPlan, plan_cylinders};
pub use search::Effort;

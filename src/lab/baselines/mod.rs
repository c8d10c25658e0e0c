//! The papers' methods and tests, which `plan` and `replay` offer and no mount runs.

mod algorithm;
mod carson;
mod chi_squared;
mod corbett;
mod geist;
mod hot_list;
#[cfg(test)]
mod tests;

pub use algorithm::{Algorithm, arrange};
pub use chi_squared::{OrderTest, order_tests};
pub use hot_list::{BlockCounts, HotOrder};

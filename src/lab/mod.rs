//! Experiments on block traces, for `plan`, `replay` and `report`. No mount runs any of it.

pub mod baselines;
pub mod formats;
pub mod replay;
mod room;

pub use room::most_requests;

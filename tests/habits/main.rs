//! Habits on real mounts: learning one from a start, keeping it through upgrades, and steering it.

#[path = "../support/mod.rs"]
pub mod support;

#[macro_use]
#[path = "../support/needs.rs"]
mod needs;

mod applications;
mod company;
mod earlier;
mod program;
mod steering;
mod upgrades;
mod walking;

//! Scrubbing: what it finds, what it mends, and that it is never wrong while programs write.

#[path = "../support/mod.rs"]
pub mod support;

mod command;
mod copies;
mod damage;
mod health;
mod racing;
mod rig;
mod rounds;

//! The tools around a mount: making, filling, emptying, growing and installing.

#[path = "../support/mod.rs"]
pub mod support;

mod api;
mod export;
mod helpers;
mod layers;
mod loops;
mod mkfs;
mod monitor;
mod package;
mod readme;
mod resize;
mod root;
mod round_trip;
mod shell;
mod spares;

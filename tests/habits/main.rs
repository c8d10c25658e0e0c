//! Habits on real mounts: learning one from a start, keeping it through upgrades, and steering it.

#[path = "../support/mod.rs"]
pub mod support;

/// Begins a test that needs FUSE and whatever else is listed.
macro_rules! needs {
    ($($need:expr),*) => {{
        use $crate::support::machine::{Need::*, has, isolate};
        isolate();
        if !has(&[Fuse, $($need),*]) {
            return;
        }
    }};
}

mod program;
mod steering;
mod upgrades;
mod walking;

//! Declare it as `#[macro_use] #[path = "../support/needs.rs"] mod needs;`, before the tests.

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

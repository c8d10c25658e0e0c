//! Habits in terms of this filesystem: from inodes to paths as a program runs, and from paths to
//! today's blocks when a round comes.

mod links;
mod paths;
mod resolve;

pub use paths::{Asked, Paths};

//! What a request costs on a spinning disk.
//!
//! A [`Profile`] describes a drive, a [`Drive`] plays one in virtual time, and a [`Queue`] decides
//! which waiting request it gets next. Policies price their choices by [`Costs`], and a move by the
//! [`Uses`] that repay it. Nothing here reads a clock or a file.

mod cache;
mod catalog;
mod costs;
mod geometry;
mod heads;
mod mechanism;
mod model;
mod payback;
mod policy;
pub mod probe;
mod profile;
mod queue;
#[cfg(test)]
mod tests;
mod text;
mod turns;

pub use costs::Costs;
pub use heads::{Heads, Prospect};
pub use model::{Drive, Service};
pub use payback::Uses;
pub use policy::Policy;
pub use profile::Profile;
pub use queue::Queue;
pub use text::ProfileError;
pub use turns::{Lane, Next, Turns};

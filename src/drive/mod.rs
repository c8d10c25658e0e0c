//! What a request costs on a spinning disk.
//!
//! A [`Profile`] describes a drive, a [`Drive`] plays one in virtual time, and a [`Queue`] decides
//! which waiting request it gets next. Nothing here reads a clock or a file.

mod cache;
mod catalog;
mod geometry;
mod mechanism;
mod model;
mod policy;
pub mod probe;
mod profile;
mod queue;
#[cfg(test)]
mod tests;
mod text;

pub use model::{Drive, Service};
pub use policy::Policy;
pub use profile::Profile;
pub use queue::Queue;
pub use text::ProfileError;

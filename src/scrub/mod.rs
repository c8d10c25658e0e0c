//! Reading and checking everything, and mending what has a second copy.

use crate::fs::Filesystem;
use crate::volume::{self, Supervisor};
use serde::{Deserialize, Serialize};
use std::fmt;

pub enum Event {
    Progress { done: u64, total: u64 },
    Found(Finding),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {}

/// What a scrub came to.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    /// When it ended, in seconds since 1970.
    pub time_s: f64,
}

impl fmt::Display for Outcome {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        Ok(())
    }
}

pub fn run(_: &Filesystem, _: &dyn Supervisor, _: &dyn Fn(Event)) -> volume::Result<Outcome> {
    Err(volume::Error::Invalid("scrubbing is not built yet".into()))
}

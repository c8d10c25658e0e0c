//! Putting files, directories and free space back in order.

use super::Filesystem;
use crate::drive::Profile;
use crate::volume::{self, Supervisor};
use serde::{Deserialize, Serialize};
use std::fmt;

/// One round's tidying.
pub struct Job<'a> {
    pub profile: &'a Profile,
    /// Only plan.
    pub dry_run: bool,
    /// Tidy whatever gain is predicted.
    pub force: bool,
    pub supervisor: &'a dyn Supervisor,
    /// Is told how much of how much is done.
    pub progress: &'a dyn Fn(u64, u64),
}

/// What a round tidied, or would.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tidying {
    pub moved_bytes: u64,
    /// The modelled time of the moves.
    pub moving_ms: f64,
}

impl Tidying {
    pub fn moves(&self) -> bool {
        self.moved_bytes > 0
    }
}

impl fmt::Display for Tidying {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "not planned")
    }
}

/// How far a filesystem is from its best order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Age {}

impl Age {
    /// For a user who may not see other people's file names.
    pub fn hide_names(&mut self) {}
}

impl fmt::Display for Age {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "not measured")
    }
}

impl Filesystem {
    pub fn age(&self, _profile: &Profile) -> volume::Result<Age> {
        Ok(Age::default())
    }

    pub fn tidy(&self, _job: &Job) -> volume::Result<Tidying> {
        Ok(Tidying::default())
    }
}

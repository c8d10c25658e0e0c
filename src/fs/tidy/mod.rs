//! Putting files, directories and free space back in order. docs/aging.md tells the whole story.
//!
//! The `agenda` says which regions have changed, a `tour` and a `survey` find how they lie, `plan`
//! turns that into batches of moves, and `files` has the `mover` carry out those that pay. `leaves`
//! and `nodes` do the same for the tree, and `gather`, `free` and `slide` for free space.

mod age;
mod agenda;
mod files;
mod free;
mod gather;
mod history;
mod job;
mod leaves;
mod mover;
mod nodes;
mod plan;
mod read_counts;
mod reader;
mod round;
mod slide;
mod survey;
mod tour;

pub use age::{Age, Disorder};
pub use job::{Job, Tidying};

use super::{Error, Filesystem};
use crate::drive::Profile;
use crate::volume;
use std::time::UNIX_EPOCH;

fn of_volume(error: Error) -> volume::Error {
    match error {
        Error::Volume(error) => error,
        other => volume::Error::Invalid(other.to_string()),
    }
}

impl Filesystem {
    pub fn age(&self, profile: &Profile) -> volume::Result<Age> {
        age::measure(self, profile, age::PATIENCE).map_err(of_volume)
    }

    /// The totals of [`Filesystem::age`], which take no survey and name no file.
    pub fn age_at_a_glance(&self, profile: &Profile) -> volume::Result<Age> {
        age::measure(self, profile, std::time::Duration::ZERO).map_err(of_volume)
    }

    /// Only one may run at a time.
    pub fn tidy(&self, job: &Job) -> volume::Result<Tidying> {
        round::tidy(self, job).map_err(of_volume)
    }

    fn now_ms(&self) -> u64 {
        self.volume().now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
    }
}

//! What a scrub tells: each piece of damage, and the sum.

use crate::fs::tree::Pointer;
use crate::volume::Mending;
use serde::{Deserialize, Serialize};
use std::fmt;

/// One damaged thing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    /// A file's path with its control characters escaped, or the name of a part of the volume.
    pub subject: String,
    pub problem: String,
    pub is_mended: bool,
}

impl Finding {
    /// `what` is damaged, and this came of mending it. `None` if it turned out to be sound.
    pub(super) fn of(subject: String, what: &str, mending: Mending) -> Option<Self> {
        let fate = match mending {
            Mending::Sound => return None,
            Mending::Mended => "mended",
            Mending::Moved => "mended in a new place, since writing does not cure the sector",
            Mending::ReadOnly => "there is a good copy, but the volume is read-only",
            Mending::BadSector => "there is a good copy, but writing does not cure the sector",
            Mending::Lost => "there is no good copy",
        };
        Some(Self { subject, problem: format!("{what}; {fate}"), is_mended: mending <= Mending::Moved })
    }

    pub(super) fn of_node(pointer: Pointer, what: &str, mending: Mending) -> Option<Self> {
        let [home, mirror] = pointer.copies();
        Self::of(format!("the metadata in blocks {home} and {mirror}"), what, mending)
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.subject, self.problem)
    }
}

/// What a scrub came to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    /// When it ended, in seconds since 1970.
    pub time_s: f64,
    /// Of files and metadata.
    pub checked_bytes: u64,
    /// This and `unmended` count findings.
    pub mended: u64,
    pub unmended: u64,
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "checked {}, ", indicatif::HumanBytes(self.checked_bytes))?;
        match (self.mended, self.unmended) {
            (0, 0) => write!(out, "no damage"),
            (mended, unmended) => write!(out, "found damage: {mended} mended, {unmended} left"),
        }
    }
}

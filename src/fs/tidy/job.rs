//! What a round is asked to tidy, and what it says of the result.

use crate::drive::Profile;
use crate::volume::Supervisor;
use serde::{Deserialize, Serialize};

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

/// What a round tidied, or would. Times are modelled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tidying {
    pub moved_bytes: u64,
    /// The modelled time of the moves.
    pub moving_ms: f64,
    /// The large files and the directories that were put in order.
    pub files: u64,
    pub directories: u64,
    /// Of `moved_bytes`: leaves that were put in order, and what was moved to gather free space.
    pub metadata_bytes: u64,
    pub gathering_bytes: u64,
    /// How much sooner one reading of all that was moved ends.
    pub saved_ms: f64,
    /// The same for what was left, because it is not read enough or for lack of room.
    pub unprofitable_ms: f64,
    pub cramped_ms: f64,
    /// Blocks that stayed where they are, because they or their new places are damaged.
    pub damaged_blocks: u64,
    /// The entries and extents that were looked at.
    pub surveyed_items: u64,
}

impl Tidying {
    pub fn moves(&self) -> bool {
        self.moved_bytes > 0
    }
}

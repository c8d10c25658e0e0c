//! What a round is asked to tidy, and what it says of the result.

use crate::drive::Profile;
use crate::volume::Supervisor;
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

pub(super) fn size(bytes: u64) -> String {
    match bytes >> 20 {
        0 => format!("{} KiB", bytes >> 10),
        1..1024 => format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20)),
        _ => format!("{:.1} GiB", bytes as f64 / f64::from(1 << 30)),
    }
}

pub(super) fn time(ms: f64) -> String {
    if ms < 1000.0 { format!("{ms:.0} ms") } else { format!("{:.1} s", ms / 1000.0) }
}

impl fmt::Display for Tidying {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count =
            |count: u64, one: &str, more: &str| format!("{count} {}", if count == 1 { one } else { more });
        let purposes = [
            (self.files, count(self.files, "large file", "large files")),
            (self.directories, count(self.directories, "directory", "directories")),
            (self.metadata_bytes, format!("metadata ({})", size(self.metadata_bytes))),
            (self.gathering_bytes, format!("free space ({})", size(self.gathering_bytes))),
        ];
        let purposes: Vec<_> = purposes.into_iter().filter(|it| it.0 > 0).map(|it| it.1).collect();
        let moves = format!("{} of moves in {}", size(self.moved_bytes), time(self.moving_ms));
        let clauses = [
            (self.moves(), format!("{moves} (modelled), for {}", purposes.join(", "))),
            (!self.moves(), "nothing to move".into()),
            (self.saved_ms >= 1.0, format!("that saves up to {} on each reading", time(self.saved_ms))),
            (
                self.unprofitable_ms >= 1.0,
                format!("saving {} is not yet worth its moves", time(self.unprofitable_ms)),
            ),
            (self.cramped_ms >= 1.0, format!("saving {} needs more free space", time(self.cramped_ms))),
            (
                self.damaged_blocks > 0,
                format!(
                    "damage kept {} from moving, so run annealfs scrub",
                    count(self.damaged_blocks, "block", "blocks")
                ),
            ),
        ];
        let clauses: Vec<_> = clauses.into_iter().filter(|it| it.0).map(|it| it.1).collect();
        formatter.write_str(&clauses.join("; "))
    }
}

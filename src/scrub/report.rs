//! How a volume is, as its owner is told.

use super::mark::Mark;
use crate::fs::{Filesystem, Ino};
use crate::volume::{DeviceHealth, Loss};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub devices: Vec<DeviceHealth>,
    /// The damaged files. Each has its path, with control characters escaped, if the asker may know it.
    pub files: Vec<(Option<String>, Loss)>,
    /// Whether more files are damaged than are listed.
    pub has_more: bool,
    pub has_lost_metadata: bool,
    /// How much a scrub that has not ended has checked.
    pub scrubbed_bytes: Option<u64>,
}

impl Report {
    /// What is known, without reading anything.
    pub fn at_a_glance(filesystem: &Filesystem) -> Self {
        Self::of(filesystem, |_, _| None)
    }

    /// It first forgets the damage that has been made good.
    pub fn in_full(filesystem: &Filesystem) -> Self {
        filesystem.review_damage();
        Self::of(filesystem, |ino, stored| Some(filesystem.damaged_path(ino, stored)))
    }

    fn of(filesystem: &Filesystem, name: impl Fn(Ino, &str) -> Option<String>) -> Self {
        let volume = filesystem.volume();
        let damage = volume.health().damage().clone();
        Self {
            devices: volume.device_health(),
            files: damage.files.iter().map(|(&ino, file)| (name(Ino(ino), &file.path), file.loss)).collect(),
            has_more: damage.has_more,
            has_lost_metadata: !damage.nodes.is_empty(),
            scrubbed_bytes: Mark::load(volume).map(|mark| mark.checked_bytes),
        }
    }
}

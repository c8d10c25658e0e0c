//! A volume's moves, with the filesystem vouching for what they copy and what they give up.
//!
//! A volume knows no checksums of blocks, and the tree does not know a block's owner. Habits tell the
//! owners of what goes to the hot area. One traversal finds those of a plan of exchanges, and another, seldom
//! needed, those of homes that differ from their copies.

mod checking;
mod owners;
mod ssd;

pub use owners::Owners;

use super::Filesystem;
use crate::layout::HotTable;
use crate::volume::{Error, Result, Supervisor};
use checking::Checking;

impl Filesystem {
    fn checking<'a>(&'a self, supervisor: &'a dyn Supervisor, owners: Owners) -> Checking<'a> {
        Checking { filesystem: self, supervisor, owners: owners.into() }
    }

    /// Carries out the volume's pending exchanges.
    pub fn run_exchanges(&self, supervisor: &dyn Supervisor) -> Result<()> {
        self.volume().run_exchanges(&self.checking(supervisor, Owners::default()))
    }

    /// Makes `target` the hot table, around the bad sectors that this finds. `owners` are those of the
    /// blocks to be copied, and `progress` is told how many have been.
    pub fn rearrange_hot(
        &self,
        target: &HotTable,
        owners: Owners,
        supervisor: &dyn Supervisor,
        progress: &dyn Fn(u64),
    ) -> Result<()> {
        let (volume, checking) = (self.volume(), self.checking(supervisor, owners));
        let bad_slots = || volume.bad_blocks(volume.superblock().hot_area()).len();
        loop {
            let before = bad_slots();
            match volume.rearrange_hot_with(target, &checking, progress) {
                Err(Error::Io(_)) if bad_slots() > before => {}
                other => return other,
            }
        }
    }

    /// Checks every copy in the hot area, and gives up the bad ones. Returns how many those were.
    pub fn check_copies(&self, supervisor: &dyn Supervisor) -> Result<u64> {
        self.volume().check_copies(&self.checking(supervisor, Owners::default()))
    }
}

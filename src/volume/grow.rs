//! Growing a volume.
//!
//! Only the superblock changes. New cylinders lie at their own numbers, which the map does not
//! list, and their blocks are free because no bitmap says otherwise. So every copy of the
//! superblock, old or new, describes a sound volume at every instant.

use super::{Error, Result, Superblock};
use crate::address::BLOCK_BYTES;

impl Superblock {
    /// The superblock whose [`Superblock::write`] makes the volume `size` bytes large.
    pub fn grown(&self, size: u64) -> Result<Self> {
        let present = self.device_blocks.get() * BLOCK_BYTES;
        if size < present {
            return Err(Error::Invalid(format!("it has {present} bytes, and annealfs cannot shrink")));
        }
        let mut grown = self.clone().spanning(size)?;
        grown.generation = self.generation.get().saturating_add(1).into();
        Ok(grown)
    }
}

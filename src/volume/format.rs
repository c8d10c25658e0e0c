//! Choosing a new volume's geometry.

use super::disk::{PAYLOAD_SIZE, stored};
use super::superblock::{CYLINDER_BLOCKS, MOST_CYLINDERS, SIZES, Superblock, Uuid};
use super::{Error, Result};
use crate::address::BLOCK_BYTES;

const DEFAULT_HOT_PERCENT: u64 = 3;
const LARGEST_DEFAULT_HOT_BYTES: u64 = 8 << 30;
const MOST_HOT_RUNS: u64 = 1 << 18;
const FEWEST_USABLE_BLOCKS: u64 = 1024;

/// What mkfs lets a person choose.
#[derive(Clone, Debug, Default)]
pub struct Format {
    pub uuid: Uuid,
    pub label: String,
    pub cylinder_bytes: Option<u64>,
    pub hot_bytes: Option<u64>,
}

fn invalid<T>(why: impl Into<String>) -> Result<T> {
    Err(Error::Invalid(why.into()))
}

impl Format {
    /// The superblock of a volume of `size` bytes, or why there can be none.
    pub fn superblock(&self, size: u64) -> Result<Superblock> {
        if !SIZES.contains(&size) {
            return invalid(format!("{size} bytes is outside the sizes annealfs takes, 16 MiB to 64 TiB"));
        }
        let mut superblock = Superblock::blank(self.uuid);
        superblock.set_label(&self.label)?;
        // Both the size and the number of cylinders grow as the root of the device's size.
        let cylinder_bytes = self.cylinder_bytes.unwrap_or((size.isqrt() * 32).next_power_of_two());
        let cylinder_blocks = cylinder_bytes / BLOCK_BYTES;
        if !cylinder_bytes.is_multiple_of(BLOCK_BYTES) || !CYLINDER_BLOCKS.contains(&cylinder_blocks) {
            return invalid("the cylinder size must be a multiple of 4 KiB, from 64 KiB to 4 GiB");
        }
        let default_hot = (size / 100 * DEFAULT_HOT_PERCENT).min(LARGEST_DEFAULT_HOT_BYTES);
        let hot_blocks = self.hot_bytes.unwrap_or(default_hot) / BLOCK_BYTES;
        let blocks = size / BLOCK_BYTES;
        if hot_blocks > (blocks / 2).min(u32::MAX.into()) {
            return invalid("the hot area may take at most half of the device, and less than 16 TiB");
        }
        let table_bytes = hot_blocks.min(MOST_HOT_RUNS) as usize * stored::HOT_RUN_SIZE;
        let share = |part: u64, least: u64, most: u64| ((blocks / part).clamp(least, most) as u32).into();
        superblock.cylinder_blocks = (cylinder_blocks as u32).into();
        superblock.hot_blocks = (hot_blocks as u32).into();
        superblock.map_blocks = share(2048, 4, 256);
        superblock.table_blocks = (table_bytes.div_ceil(PAYLOAD_SIZE).max(2) as u32).into();
        superblock.learned_blocks = share(1024, 4, 1024);
        superblock.log_blocks = share(128, 32, 4096);
        let log_end = superblock.log_start().0 + u64::from(superblock.log_blocks.get());
        superblock.origin = log_end.next_multiple_of(cylinder_blocks.min(256)).into();
        superblock.spanning(size)
    }
}

impl Superblock {
    /// This superblock, with as many cylinders as fit in `size` bytes.
    pub fn spanning(mut self, size: u64) -> Result<Self> {
        let blocks = size / BLOCK_BYTES;
        let cylinders = blocks.saturating_sub(self.origin.get() + 1) / u64::from(self.cylinder_blocks.get());
        if cylinders > MOST_CYLINDERS {
            return invalid(format!("that makes {cylinders} cylinders, over the limit of {MOST_CYLINDERS}"));
        }
        self.device_blocks = blocks.into();
        self.cylinders = (cylinders as u32).into();
        if cylinders < 4 || self.usable().len < FEWEST_USABLE_BLOCKS {
            return invalid("no room is left for files; choose smaller cylinders or a smaller hot area");
        }
        if self.is_coherent() { Ok(self) } else { invalid("annealfs takes sizes from 16 MiB to 64 TiB") }
    }
}

//! From an earlier format to the present one.
//!
//! Until the superblock changes, the volume is a sound one of its old format at every instant.

use super::{MappedDisk, stored};
use crate::address::BLOCK_SIZE;
use crate::device::Buffer;
use crate::layout::Placement;
use crate::volume::{Context, Record, Result, Superblock, bytes};
use std::sync::Arc;

impl MappedDisk {
    pub(super) fn upgrade(&self) -> Result<()> {
        self.bring_displaced_home()?;
        self.records.lock(Record::Health).write(&self.raw, &[])?;
        self.store_superblock(Superblock::clone(&self.superblock()).upgraded())
    }

    /// In format 1 a hot block's slot held its only current content.
    fn bring_displaced_home(&self) -> Result<()> {
        let (placement, mut buffer, own) = (self.placement(), Buffer::default(), Context::default());
        let runs = placement.hot.runs();
        if runs.is_empty() {
            return Ok(());
        }
        for run in runs.iter().flat_map(|run| run.home.chunks(256).map(|part| run.narrowed(part))) {
            let data = buffer.scratch(bytes(run.home.len));
            let slots = run.copy(placement.hot_area);
            if self.raw.read_pieces(&own, &placement.locate(slots), data).is_err() {
                for (slot, block) in slots.chunks(1).zip(data.chunks_mut(BLOCK_SIZE)) {
                    if self.raw.read_pieces(&own, &placement.locate(slot), block).is_err() {
                        // The home is stale, and a stale node would pass its seal. Zeros pass nothing.
                        block.fill(0);
                    }
                }
            }
            self.raw.write_pieces(&own, &placement.locate(run.home), data)?;
        }
        // The homes are on the platter before the table lets go of the slots.
        self.raw.flush(&own)?;
        self.records.lock(Record::HotTable).write(&self.raw, &stored::encode_table(&[]))?;
        *self.placement.lock() = Arc::new(Placement { hot: Arc::default(), ..Placement::clone(&placement) });
        Self::outlast_readers(placement);
        Ok(())
    }
}

//! From format 1, in which a hot block's slot held its only current content, to the present one.
//!
//! Until the superblock changes, the volume is a sound one of format 1 at every instant.

use super::{FORMAT_VERSION, Result, Volume, stored};
use crate::address::BLOCK_SIZE;
use crate::device::Buffer;

impl Volume {
    pub(super) fn upgrade(&mut self) -> Result<()> {
        let (placement, mut buffer) = (self.placement(), Buffer::default());
        for run in
            self.displaced.runs().iter().flat_map(|run| run.home.chunks(256).map(|part| run.narrowed(part)))
        {
            let data = buffer.scratch(run.home.len as usize * BLOCK_SIZE);
            let slots = run.copy(placement.hot_area);
            if self.disk.read_pieces(&placement.locate(slots), data).is_err() {
                for (slot, block) in slots.chunks(1).zip(data.chunks_mut(BLOCK_SIZE)) {
                    if self.disk.read_pieces(&placement.locate(slot), block).is_err() {
                        // The home is stale, and a stale node would pass its seal. Zeros pass nothing.
                        block.fill(0);
                    }
                }
            }
            self.disk.write_pieces(&placement.locate(run.home), data)?;
        }
        if !self.displaced.runs().is_empty() {
            // The homes are on the platter before the table lets go of the slots.
            self.disk.flush()?;
            self.table_record.get_mut().write(&self.disk, &stored::encode_table(&[]))?;
            self.displaced = <_>::default();
        }
        self.superblock.version = FORMAT_VERSION.into();
        self.superblock.generation = self.superblock.generation.get().saturating_add(1).into();
        self.superblock.write(self.device())
    }
}

//! Checking and mending the superblocks and the records of a volume that is in use.

use super::record::{Health, Mirrored};
use super::{Result, Superblock, Volume, stored};

impl Volume {
    /// Reads the superblocks and the records again. Returns each damaged copy, with whether it was mended.
    pub fn check_records(&self) -> Result<Vec<(String, bool)>> {
        let mut found: Vec<_> = self.mended.lock().drain(..).map(|name| (name, true)).collect();
        let is_writable = self.check_writable().is_ok();
        for place in self.superblock.places() {
            let is_whole = || {
                Superblock::read_copy(self.device(), place)
                    .is_ok_and(|copy| copy.uuid == self.superblock.uuid)
            };
            if !is_whole() {
                if is_writable {
                    self.disk.write(place, &self.superblock.encode()).and_then(|()| self.disk.flush())?;
                }
                found.push((format!("the superblock in block {place}"), is_whole()));
            }
        }
        // If both copies are gone, the record gets what is known of it.
        let mut check = |record: &mut Mirrored, known: &[u8]| -> Result<()> {
            let payload = record.read(&self.disk).unwrap_or_else(|_| known.to_vec());
            let damaged = record.damaged_copies();
            if !damaged.is_empty() && is_writable {
                record.write(&self.disk, &payload)?;
                _ = record.read(&self.disk);
            }
            found.extend(
                damaged.into_iter().map(|(copy, name)| (name, record.health[copy] == Health::Current)),
            );
            Ok(())
        };
        let _moving = self.moving.lock();
        let map = stored::encode_map(&self.placement().map, &self.progress());
        check(&mut self.map_record.lock(), &map)?;
        check(&mut self.table_record.lock(), &[])?;
        check(&mut self.learned_record.lock(), &[])?;
        let (record, anchor) = &mut *self.anchor_record.lock();
        check(record, anchor).map(|()| found)
    }
}

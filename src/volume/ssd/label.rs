//! What makes a device the SSD of a volume, on the device and on the volume.

use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Physical};
use crate::device::{Buffer, Device};
use crate::volume::{DeviceId, Seal};
use std::io;
use std::path::PathBuf;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

const MAGIC: [u8; 12] = *b"ANNEALFS-SSD";
/// Other filesystems overwrite the first, and annealfs the second. A device that lacks either may be
/// somebody else's by now, so it is never written.
const PLACES: [Physical; 2] = [Physical(0), Physical(256)];
const SEAL: Seal = Seal(0);
pub const SMALLEST_SSD_BYTES: u64 = 16 << 20;
/// The number of a slot has 32 bits.
const MOST_BLOCKS: u64 = u32::MAX as u64;
/// It bounds the table's memory, to 12 MiB, whatever the size of the SSD.
const MOST_RUNS: u64 = 1 << 18;

/// What a volume records of its SSD.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SsdLink {
    pub id: DeviceId,
    /// The most that is written to it in a day.
    pub budget_bytes: u64,
    /// Where it was last seen.
    pub path: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct SsdLabel {
    seal: [u8; 4],
    magic: [u8; 12],
    id: U64,
    blocks: U64,
}

impl SsdLabel {
    pub(super) fn new(id: DeviceId, device: &dyn Device) -> Self {
        let blocks = (device.size() / BLOCK_BYTES).min(MOST_BLOCKS);
        Self { seal: [0; 4], magic: MAGIC, id: id.0.into(), blocks: blocks.into() }
    }

    /// `None` unless the device has both copies, and is as large as they say.
    pub fn read(device: &dyn Device) -> io::Result<Option<Self>> {
        let (sizes, mut found) = (SMALLEST_SSD_BYTES / BLOCK_BYTES..=MOST_BLOCKS, Vec::new());
        for place in PLACES.into_iter().filter(|_| device.size() >= SMALLEST_SSD_BYTES) {
            let mut block = Buffer::zeroed(BLOCK_SIZE);
            device.read_at(place.offset(), &mut block)?;
            found.extend(Self::read_from_prefix(&block).ok().filter(|_| SEAL.holds(&block)).map(|it| it.0));
        }
        let [label, second] = found[..] else { return Ok(None) };
        let fits = sizes.contains(&label.blocks.get()) && label.blocks.get() <= device.size() / BLOCK_BYTES;
        Ok((label == second && label.magic == MAGIC && fits).then_some(label))
    }

    /// Also wipes the superblocks of a volume that the device may have held.
    pub(super) fn write(&self, device: &dyn Device) -> io::Result<()> {
        let mut block = Buffer::zeroed(BLOCK_SIZE);
        for place in [crate::volume::superblock::BANKS[1], Physical(device.size() / BLOCK_BYTES - 1)] {
            device.write_at(place.offset(), &block)?;
        }
        block[..size_of::<Self>()].copy_from_slice(self.as_bytes());
        SEAL.apply(&mut block);
        PLACES.iter().try_for_each(|place| device.write_at(place.offset(), &block))?;
        device.flush()
    }

    pub(super) fn erase(device: &dyn Device) -> io::Result<()> {
        PLACES.iter().try_for_each(|place| device.write_at(place.offset(), &Buffer::zeroed(BLOCK_SIZE)))?;
        device.flush()
    }

    pub fn id(&self) -> DeviceId {
        DeviceId(self.id.get())
    }

    pub(super) fn most_runs(&self) -> usize {
        self.blocks.get().min(MOST_RUNS) as usize
    }

    /// Each half of the log has room for twice the largest table, so that writing the table anew at most
    /// doubles what the log writes.
    pub(super) fn half_blocks(&self) -> u64 {
        (2 * (self.most_runs() * super::log::RUN_SIZE) as u64).div_ceil(BLOCK_BYTES)
    }

    /// Where a half of the log starts. The slots start where a third would.
    pub(super) fn half(&self, index: u64) -> Physical {
        PLACES[1] + 1 + index * self.half_blocks()
    }

    /// The last block stays empty.
    pub(super) fn slots(&self) -> u64 {
        self.blocks.get() - 1 - self.half(2).0
    }
}

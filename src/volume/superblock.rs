//! The superblock: what the volume is, and where its unmapped areas lie.

use super::checksum::{Seal, checksum};
use super::{Error, Result};
use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Block, Physical, Span};
use crate::device::{Buffer, Device};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

pub type Uuid = [u8; 16];

pub const FORMAT_VERSION: u32 = 3;
const MAGIC: [u8; 8] = *b"ANNEALFS";
/// The two banks, each a superblock followed by the first block of every record.
pub(super) const BANKS: [Physical; 2] = [Physical(256), Physical(272)];
/// The incompatible feature of a mirror: a program that wrote one disk alone would not say so on it.
const MIRROR_BIT: usize = 0;
const BODIES: Physical = Physical(288);
/// The health record lies wholly in its bank.
const HEALTH_BLOCKS: u32 = 9;
pub(super) const SIZES: std::ops::RangeInclusive<u64> = 16 << 20..=64 << 40;
pub(super) const CYLINDER_BLOCKS: std::ops::RangeInclusive<u64> = 16..=1 << 20;
pub(super) const MOST_CYLINDERS: u64 = 1 << 24;
/// No record and no log is larger, which bounds what opening an image allocates.
const LARGEST_AREA_BLOCKS: u32 = 4096;

/// The superblock as it lies on disk; the rest of its block is zero.
#[derive(Clone, Debug, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Superblock {
    magic: [u8; 8],
    /// Of the block from the next field on.
    checksum: U32,
    pub version: U32,
    pub compatible: U32,
    pub incompatible: U32,
    pub generation: U64,
    pub uuid: Uuid,
    pub label: [u8; 64],
    pub device_blocks: U64,
    pub origin: U64,
    pub cylinder_blocks: U32,
    pub cylinders: U32,
    pub hot_blocks: U32,
    /// The size of one copy of each record, its first block included.
    pub map_blocks: U32,
    pub table_blocks: U32,
    pub learned_blocks: U32,
    pub log_blocks: U32,
    /// From format 3 on, what ties blocks to this volume. It outlasts a change of the UUID.
    seal: U32,
    /// What the health record calls the disk of a volume that is no mirror.
    pub(super) lone_disk: U64,
    reserved: [u8; 88],
    /// The name of each incompatible feature, so that older programs can say what they lack.
    pub feature_names: [[u8; 32]; 32],
}

fn text(padded: &[u8]) -> String {
    String::from_utf8_lossy(padded.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

/// The records that are kept twice, in the order in which they lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record {
    Map,
    HotTable,
    Anchor,
    Learned,
    Health,
}

impl Record {
    pub const ALL: [Self; 5] = [Self::Map, Self::HotTable, Self::Anchor, Self::Learned, Self::Health];

    pub fn name(self) -> &'static str {
        ["cylinder map", "hot table", "journal anchor", "learned model", "health record"][self as usize]
    }
}

impl Superblock {
    pub(super) fn blank(uuid: Uuid) -> Self {
        Self {
            magic: MAGIC,
            version: FORMAT_VERSION.into(),
            generation: 1.into(),
            uuid,
            seal: checksum(&uuid).into(),
            ..Self::new_zeroed()
        }
    }

    pub fn label(&self) -> String {
        text(&self.label)
    }

    pub(super) fn set_label(&mut self, label: &str) -> Result<()> {
        let mut padded = [0; 64];
        let room = padded.get_mut(..label.len());
        room.ok_or_else(|| Error::Invalid("the label is longer than 64 bytes".into()))?
            .copy_from_slice(label.as_bytes());
        self.label = padded;
        Ok(())
    }

    pub fn is_mirror(&self) -> bool {
        self.incompatible.get() >> MIRROR_BIT & 1 == 1
    }

    pub(super) fn set_mirror(&mut self, is_mirror: bool) {
        self.incompatible =
            (self.incompatible.get() & !(1 << MIRROR_BIT) | u32::from(is_mirror) << MIRROR_BIT).into();
        self.feature_names[MIRROR_BIT][..6].copy_from_slice(if is_mirror { b"mirror" } else { &[0; 6] });
    }

    fn seal_value(&self) -> u32 {
        if self.version.get() < 3 { checksum(&self.uuid) } else { self.seal.get() }
    }

    pub fn seal(&self) -> Seal {
        Seal(self.seal_value())
    }

    /// Whether both describe one volume, though perhaps at different times.
    pub fn is_of(&self, other: &Self) -> bool {
        self.seal_value() == other.seal_value()
    }

    pub(super) fn upgraded(self) -> Self {
        Self { version: FORMAT_VERSION.into(), seal: self.seal_value().into(), ..self }
    }

    pub(super) fn record_blocks(&self, record: Record) -> u64 {
        let (map, table, learned) =
            (self.map_blocks.get(), self.table_blocks.get(), self.learned_blocks.get());
        [map, table, 1, learned, HEALTH_BLOCKS][record as usize].into()
    }

    /// Where a copy of a record has its first block, and where the others.
    pub fn record_places(&self, record: Record, copy: usize) -> (Physical, Physical) {
        let head = BANKS[copy] + 1 + record as u64;
        if record == Record::Health {
            return (head, head + 1);
        }
        let body = |record| self.record_blocks(record) - 1;
        let earlier: u64 = Record::ALL[..record as usize].iter().map(|&earlier| 2 * body(earlier)).sum();
        (head, BODIES + earlier + copy as u64 * body(record))
    }

    /// The access log's first block.
    pub fn log_start(&self) -> Physical {
        self.record_places(Record::Learned, 1).1 + (self.record_blocks(Record::Learned) - 1)
    }

    /// The hot area, which follows the spare cylinder.
    pub fn hot_area(&self) -> Span {
        Span::new(Block(self.cylinder_blocks.get().into()), self.hot_blocks.get().into())
    }

    /// The logical blocks that the filesystem may use.
    pub fn usable(&self) -> Span {
        let end = u64::from(self.cylinders.get()) * u64::from(self.cylinder_blocks.get());
        Span::between(self.hot_area().end(), Block(end))
    }

    /// Where the copies lie: both banks, and the last block.
    pub fn places(&self) -> [Physical; 3] {
        [BANKS[0], BANKS[1], Physical(self.device_blocks.get() - 1)]
    }

    pub(super) fn is_coherent(&self) -> bool {
        let areas = [self.map_blocks, self.table_blocks, self.learned_blocks, self.log_blocks];
        let (device, origin) = (self.device_blocks.get(), self.origin.get());
        areas.iter().all(|blocks| (2..=LARGEST_AREA_BLOCKS).contains(&blocks.get()))
            && SIZES.contains(&device.saturating_mul(BLOCK_BYTES))
            && CYLINDER_BLOCKS.contains(&self.cylinder_blocks.get().into())
            && u64::from(self.cylinders.get()) <= MOST_CYLINDERS
            && (self.log_start().0 + u64::from(self.log_blocks.get())..device).contains(&origin)
            && !self.usable().is_empty()
            && origin + self.usable().end().0 < device
    }

    /// The whole block, with its checksum.
    pub fn encode(&self) -> Buffer {
        let mut block = Buffer::zeroed(BLOCK_SIZE);
        block[..size_of::<Self>()].copy_from_slice(self.as_bytes());
        let sum = checksum(&block[12..]);
        block[8..12].copy_from_slice(&sum.to_le_bytes());
        block
    }

    /// Reads the copy at `place`.
    pub fn read_copy(device: &dyn Device, place: Physical) -> Result<Self> {
        let mut block = Buffer::zeroed(BLOCK_SIZE);
        device.read_at(place.offset(), &mut block)?;
        let (mut found, _) = Self::read_from_prefix(&block).map_err(|_| Error::NotAnnealfs)?;
        if found.magic != MAGIC {
            return Err(Error::NotAnnealfs);
        }
        if std::mem::take(&mut found.checksum).get() != checksum(&block[12..]) {
            return Err(Error::Damaged("the superblock fails its checksum".into()));
        }
        if found.version.get() > FORMAT_VERSION {
            return Err(Error::NewerFormat(found.version.get()));
        }
        let known = u32::from(found.version.get() >= 3) << MIRROR_BIT;
        let unknown = (found.incompatible.get() & !known).trailing_zeros();
        if let Some(name) = found.feature_names.get(unknown as usize) {
            let unnamed = format!("bit {unknown}");
            let name = if name[0] == 0 { unnamed } else { text(name).escape_debug().to_string() };
            return Err(Error::UnknownFeature(name));
        }
        if !found.is_coherent() {
            return Err(Error::Damaged("the superblock describes an impossible volume".into()));
        }
        Ok(found)
    }

    /// Reads the first good copy. Copies are written in the opposite order, so it is never newer
    /// than a later one.
    pub fn read(device: &dyn Device) -> Result<Self> {
        let blocks = device.size() / BLOCK_BYTES;
        let mut failure = Error::NotAnnealfs;
        for place in [BANKS[0], BANKS[1], Physical(blocks.saturating_sub(1))] {
            if !(BANKS[0].0..blocks).contains(&place.0) {
                continue;
            }
            match Self::read_copy(device, place) {
                Ok(found) if !found.places().contains(&place) => {}
                Ok(found) if found.device_blocks.get() > blocks => {
                    let expected = found.device_blocks.get() * BLOCK_BYTES;
                    return Err(Error::CutShort { found: device.size(), expected });
                }
                Ok(found) => return Ok(found),
                Err(error @ (Error::NewerFormat(_) | Error::UnknownFeature(_))) => return Err(error),
                Err(Error::NotAnnealfs) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Writes every copy, the first one last: the volume changes when that write lands.
    pub fn write(&self, device: &dyn Device) -> Result<()> {
        let block = self.encode();
        for place in self.places().into_iter().rev() {
            device.write_at(place.offset(), &block)?;
            device.flush()?;
        }
        Ok(())
    }
}

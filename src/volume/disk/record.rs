//! A record kept twice in the unmapped area.
//!
//! An update writes one copy and then the other, so a cut leaves at least one whole, and once the
//! update has returned either copy is enough.

use super::RawDisk;
use crate::address::{BLOCK_SIZE, Physical};
use crate::device::Buffer;
use crate::volume::health::Fault;
use crate::volume::{Context, Error, Record, Result, Seal, Superblock, checksum};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// What every block of a copy starts with.
#[derive(Clone, Copy, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    seal: U32,
    record: U16,
    index: U16,
    generation: U64,
    /// The length and checksum of the whole payload.
    length: U32,
    checksum: U32,
}

const HEADER_SIZE: usize = size_of::<Header>();
pub(in crate::volume) const PAYLOAD_SIZE: usize = BLOCK_SIZE - HEADER_SIZE;

/// The state in which a copy was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyState {
    Current,
    /// Older than the other copy or half written, as a cut in an update leaves it.
    Behind,
    Damaged,
}

/// Where a copy is wrong, and how.
type Flaw = (Physical, Fault);

enum Found {
    Whole(u64, Vec<u8>),
    /// The first block is of this generation, and a later one is unreadable.
    Broken(u64, Flaw),
    Torn,
    Unreadable(Flaw),
}

pub(in crate::volume) struct Mirrored {
    record: Record,
    places: [(Physical, Physical); 2],
    blocks: u64,
    seal: Seal,
    generation: u64,
    pub(in crate::volume) states: [CopyState; 2],
    /// As each copy was last read. One counts only if the copy is damaged.
    faults: [Option<Flaw>; 2],
}

impl Mirrored {
    pub(in crate::volume) fn new(superblock: &Superblock, record: Record) -> Self {
        Self {
            record,
            places: [0, 1].map(|copy| superblock.record_places(record, copy)),
            blocks: superblock.record_blocks(record),
            seal: superblock.seal(),
            generation: 0,
            states: [CopyState::Current; 2],
            faults: [None; 2],
        }
    }

    /// The number and the name of each copy that was last found damaged, and its fault if it has one.
    pub(super) fn damaged_copies(&self) -> Vec<(usize, String, Option<Flaw>)> {
        let damaged = (0..2).filter(|&copy| self.states[copy] == CopyState::Damaged);
        let name = |copy| format!("copy {} of the {}", copy + 1, self.record.name());
        damaged.map(|copy| (copy, name(copy), self.faults[copy])).collect()
    }

    /// The longest payload, in bytes.
    pub(in crate::volume) fn capacity(&self) -> usize {
        self.blocks as usize * PAYLOAD_SIZE
    }

    fn header(&self, block: &[u8], index: usize) -> Option<Header> {
        let (header, _) = Header::read_from_prefix(block).ok()?;
        let placed = header.record.get() == self.record as u16 && usize::from(header.index.get()) == index;
        (placed && self.seal.holds(block) && header.length.get() as usize <= self.capacity())
            .then_some(header)
    }

    fn read_copy(&self, disk: &RawDisk, copy: usize) -> Found {
        let (head_place, body_place) = self.places[copy];
        let mut head = Buffer::zeroed(BLOCK_SIZE);
        let read = |place, into: &mut [u8]| disk.read(&Context::default(), place, into).is_ok();
        if !read(head_place, &mut head) {
            return Found::Unreadable((head_place, Fault::Read));
        }
        let Some(first) = self.header(&head, 0) else {
            return Found::Unreadable((head_place, Fault::Checksum));
        };
        let (length, generation) = (first.length.get() as usize, first.generation.get());
        let mut body = Buffer::zeroed(length.saturating_sub(1) / PAYLOAD_SIZE * BLOCK_SIZE);
        let is_read = body.is_empty() || read(body_place, &mut body);
        let mut payload = head[HEADER_SIZE..].to_vec();
        for (index, block) in body.chunks_mut(BLOCK_SIZE).enumerate() {
            let place = body_place + index as u64;
            if !is_read && !read(place, block) {
                return Found::Broken(generation, (place, Fault::Read));
            }
            if self.header(block, index + 1).is_none() {
                return Found::Broken(generation, (place, Fault::Checksum));
            }
            payload.extend_from_slice(&block[HEADER_SIZE..]);
        }
        payload.truncate(length);
        if checksum(&payload) == first.checksum.get() {
            Found::Whole(generation, payload)
        } else {
            Found::Torn
        }
    }

    /// Returns the newest whole copy, and notes the state of both.
    pub(in crate::volume) fn read(&mut self, disk: &RawDisk) -> Result<Vec<u8>> {
        let copies = [0, 1].map(|copy| self.read_copy(disk, copy));
        self.faults = copies.each_ref().map(|found| match *found {
            Found::Broken(_, fault) | Found::Unreadable(fault) => Some(fault),
            _ => None,
        });
        let whole = copies.iter().filter_map(|found| match found {
            Found::Whole(generation, payload) => Some((*generation, payload)),
            _ => None,
        });
        let Some((newest, payload)) = whole.max_by_key(|&(generation, _)| generation) else {
            self.states = [CopyState::Damaged; 2];
            return Err(Error::Damaged(format!("both copies of the {} are damaged", self.record.name())));
        };
        self.generation = newest;
        self.states = copies.each_ref().map(|found| match *found {
            Found::Whole(generation, _) if generation == newest => CopyState::Current,
            Found::Broken(generation, _) if generation == newest => CopyState::Damaged,
            Found::Unreadable(_) => CopyState::Damaged,
            _ => CopyState::Behind,
        });
        Ok(payload.clone())
    }

    /// The blocks of a copy of the next generation.
    fn encode_next(&mut self, payload: &[u8]) -> Result<Buffer> {
        if payload.len() > self.capacity() {
            return Err(Error::Invalid(format!("the {} has outgrown its area", self.record.name())));
        }
        self.generation = self.generation.saturating_add(1);
        let mut blocks = Buffer::zeroed(payload.len().div_ceil(PAYLOAD_SIZE).max(1) * BLOCK_SIZE);
        let mut header = Header {
            seal: 0.into(),
            record: (self.record as u16).into(),
            index: 0.into(),
            generation: self.generation.into(),
            length: (payload.len() as u32).into(),
            checksum: checksum(payload).into(),
        };
        let mut parts = payload.chunks(PAYLOAD_SIZE);
        for block in blocks.chunks_mut(BLOCK_SIZE) {
            let part = parts.next().unwrap_or_default();
            block[..HEADER_SIZE].copy_from_slice(header.as_bytes());
            block[HEADER_SIZE..][..part.len()].copy_from_slice(part);
            self.seal.apply(block);
            header.index += 1;
        }
        Ok(blocks)
    }

    /// For a record whose loss costs only speed: writes only the older copy, with one flush.
    pub(in crate::volume) fn write_one(&mut self, disk: &RawDisk, payload: &[u8]) -> Result<()> {
        if self.generation == 0 {
            _ = self.read(disk);
        }
        if self.states.contains(&CopyState::Damaged) {
            return self.write(disk, payload);
        }
        let (blocks, copy) = (self.encode_next(payload)?, usize::from(self.states[1] != CopyState::Current));
        let (head_place, body_place) = self.places[copy];
        if blocks.len() > BLOCK_SIZE {
            disk.write(&Context::default(), body_place, &blocks[BLOCK_SIZE..])?;
        }
        disk.write(&Context::default(), head_place, &blocks[..BLOCK_SIZE])?;
        (self.states[copy], self.states[1 - copy]) = (CopyState::Current, CopyState::Behind);
        // This copy is whole before the other is next written.
        disk.flush(&Context::default())
    }

    /// Replaces the record durably.
    pub(in crate::volume) fn write(&mut self, disk: &RawDisk, payload: &[u8]) -> Result<()> {
        let blocks = self.encode_next(payload)?;
        // The only good copy must not be the one that a cut tears.
        let order = if self.states[1] == CopyState::Current { [0, 1] } else { [1, 0] };
        for copy in order {
            let (head_place, body_place) = self.places[copy];
            if blocks.len() > BLOCK_SIZE {
                disk.write(&Context::default(), body_place, &blocks[BLOCK_SIZE..])?;
                // A first block whose body is missing then means damage, and never a cut.
                disk.flush(&Context::default())?;
            }
            disk.write(&Context::default(), head_place, &blocks[..BLOCK_SIZE])?;
            // This copy is whole before the other is touched, and both before the caller goes on.
            disk.flush(&Context::default())?;
            self.states[copy] = CopyState::Current;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::MemoryDevice;
    use crate::volume::Format;
    use CopyState::{Current, Damaged};
    use std::sync::Arc;

    fn blank() -> (Mirrored, RawDisk) {
        let superblock = Format::default().superblock(16 << 20).unwrap();
        (
            Mirrored::new(&superblock, Record::Map),
            RawDisk::new(Arc::new(MemoryDevice::new(16 << 20)), &<_>::default(), true),
        )
    }

    #[test]
    fn payloads_of_every_length_up_to_the_capacity_come_back() {
        let (mut record, disk) = blank();
        for length in [record.capacity(), 0, 1, PAYLOAD_SIZE, PAYLOAD_SIZE + 1, 2 * PAYLOAD_SIZE] {
            let payload: Vec<u8> = (0..length).map(|at| (at % 251) as u8).collect();
            record.write(&disk, &payload).unwrap();
            let (mut reader, _) = blank();
            assert_eq!((reader.read(&disk).unwrap(), reader.states), (payload, [Current; 2]));
        }
        assert!(matches!(record.write(&disk, &vec![0; record.capacity() + 1]), Err(Error::Invalid(_))));
    }

    #[test]
    fn damage_to_any_block_of_one_copy_is_noticed_and_survived_and_to_both_is_an_error() {
        let payload = vec![7; 2 * PAYLOAD_SIZE + 1];
        for (copy, block) in [0, 1].into_iter().flat_map(|copy| [(copy, 0), (copy, 1), (copy, 2)]) {
            let (mut record, disk) = blank();
            record.write(&disk, &payload).unwrap();
            let places = record.places.map(|(head, body)| if block == 0 { head } else { body + (block - 1) });
            disk.write(&Context::default(), places[copy], &[9; BLOCK_SIZE]).unwrap();
            assert_eq!(record.read(&disk).unwrap(), payload);
            assert_eq!((record.states[copy], record.states[1 - copy]), (Damaged, Current));
            disk.write(&Context::default(), places[1 - copy], &[9; BLOCK_SIZE]).unwrap();
            assert!(matches!(record.read(&disk), Err(Error::Damaged(_))));
        }
    }
}

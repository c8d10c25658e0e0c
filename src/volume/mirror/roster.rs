//! What a disk of a mirror records about itself and its partner.
//!
//! It is one block, kept twice. An update writes both and flushes, so two good copies differ only
//! after an update that never returned, and then either may count.

use super::marks::{Bits, NONE};
use crate::address::{BLOCK_SIZE, Physical};
use crate::device::{Buffer, Device};
use crate::volume::disk::MappedDisk;
use crate::volume::superblock::BANKS;
use crate::volume::{Context, DeviceId, Result, Superblock};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromZeros, Immutable, IntoBytes, KnownLayout, TryFromBytes};

const MAGIC: [u8; 4] = *b"PAIR";
const PATH_BYTES: usize = 256;
pub(super) const PLACES: [Physical; 2] = [Physical(BANKS[0].0 + 14), Physical(BANKS[1].0 + 14)];

/// Which of a mirror's two disks it is. A volume that has one disk has it in either.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, FromZeros, IntoBytes, Immutable, KnownLayout,
)]
#[repr(u8)]
pub enum Seat {
    First = 0,
    Second = 1,
}

impl Seat {
    pub fn other(self) -> Self {
        if self == Self::First { Self::Second } else { Self::First }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromZeros, IntoBytes, Immutable, KnownLayout)]
#[repr(u8)]
pub(super) enum Role {
    /// It was never written without its partner. The partner may have been written without it.
    Paired = 0,
    /// It was written without its partner, which lacks what is marked.
    Ahead = 1,
    /// It is being copied to, and holds nothing that can be relied on.
    Behind = 2,
}

#[derive(Clone, PartialEq, FromZeros, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct Roster {
    seal: U32,
    magic: [u8; 4],
    pub seat: Seat,
    pub role: Role,
    /// 1 while the partner has never been whole, so that nothing can be rescued from it.
    pub is_partner_new: u8,
    reserved: u8,
    /// Of a disk that is ahead: the checksum of its anchor when it went on alone.
    pub parting_anchor: U32,
    /// Drawn when the second disk is attached.
    pub pair: U64,
    /// Drawn whenever the two take a step together.
    pub generation: U64,
    /// The generation before, which a cut may have left on the partner.
    pub previous: U64,
    /// What the health record calls the disk in each seat.
    ids: [U64; 2],
    spare: [u8; 8],
    /// Where the disk in each seat was last seen.
    paths: [[u8; PATH_BYTES]; 2],
    pub missed: Bits,
}

const _: () = assert!(size_of::<Roster>() == BLOCK_SIZE);

impl Roster {
    /// For a disk whose partner is yet to be copied to.
    pub fn new_pair() -> Self {
        let [pair, generation] = rand::random::<[u64; 2]>().map(U64::new);
        let ids = rand::random::<[u64; 2]>().map(U64::new);
        Self {
            magic: MAGIC,
            is_partner_new: 1,
            ids,
            role: Role::Ahead,
            pair,
            generation,
            previous: generation,
            ..Self::new_zeroed()
        }
    }

    /// The same, one generation later.
    pub fn stepped(&self) -> Self {
        Self { generation: rand::random::<u64>().into(), previous: self.generation, ..self.clone() }
    }

    /// The same, for a partner that shall match this generation alone.
    pub fn without_previous(&self) -> Self {
        Self { previous: self.generation, ..self.clone() }
    }

    pub fn in_role(&self, role: Role) -> Self {
        Self { role, missed: NONE, is_partner_new: 0, parting_anchor: 0.into(), ..self.clone() }
    }

    pub fn id(&self, seat: Seat) -> DeviceId {
        DeviceId(self.ids[seat as usize].get())
    }

    pub fn set_id(&mut self, seat: Seat, id: DeviceId) {
        self.ids[seat as usize] = id.0.into();
    }

    pub fn path(&self, seat: Seat) -> PathBuf {
        OsStr::from_bytes(self.paths[seat as usize].split(|&byte| byte == 0).next().unwrap_or_default())
            .into()
    }

    /// A path that is too long is not kept.
    pub fn set_path(&mut self, seat: Seat, path: &Path) {
        let (stored, path) = (&mut self.paths[seat as usize], path.as_os_str().as_bytes());
        stored.fill(0);
        stored.get_mut(..path.len()).into_iter().for_each(|room| room.copy_from_slice(path));
    }

    /// Each copy, unless it is damaged.
    pub fn read(device: &dyn Device, superblock: &Superblock) -> [Option<Self>; 2] {
        PLACES.map(|place| {
            let mut block = Buffer::zeroed(BLOCK_SIZE);
            device.read_at(place.offset(), &mut block).ok().filter(|()| superblock.seal().holds(&block))?;
            Self::try_read_from_bytes(&block).ok().filter(|roster| roster.magic == MAGIC)
        })
    }

    /// Whether `copy` is what [`Roster::write`] would store for `seat`.
    pub fn is_stored_as(&self, copy: &Option<Self>, seat: Seat) -> bool {
        copy.as_ref().is_some_and(|copy| Self { seal: copy.seal, seat, ..self.clone() } == *copy)
    }

    /// Makes this the roster of the disk in `seat`. All that was written to it before becomes durable too.
    pub fn write(&self, disk: &MappedDisk, seat: Seat) -> Result<()> {
        let (mut stored, own) = (Buffer::zeroed(BLOCK_SIZE), Context::default());
        stored.copy_from_slice(Self { seat, ..self.clone() }.as_bytes());
        disk.superblock().seal().apply(&mut stored);
        PLACES.into_iter().try_for_each(|place| disk.raw.write(&own, place, &stored))?;
        disk.raw.flush(&own)
    }
}

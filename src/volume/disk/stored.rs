//! The bytes of the cylinder map's record and of the hot table's.

use crate::address::{Block, Cylinder, Position, Slot, Span};
use crate::layout::{CylinderMap, HotRun, HotTable};
use crate::volume::{Error, Result, SPARE, Superblock};
use std::collections::VecDeque;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct MapHeader {
    rounds: U64,
    exchanges: U64,
    displaced: U32,
    step: U32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct StoredRun {
    home: U64,
    len: U32,
    slot: U32,
    chain: U32,
}

pub(in crate::volume) const HOT_RUN_SIZE: usize = size_of::<StoredRun>();

/// How far rearranging has come. It is stored with the map, and changes with it in one step.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Rounds finished over the image's life.
    pub rounds: u64,
    /// Exchanges finished over the image's life.
    pub exchanges: u64,
    /// The exchanges that remain, the one in hand first.
    pub pending: VecDeque<(Cylinder, Cylinder)>,
    /// How many of the three moves of the exchange in hand are done.
    pub step: u32,
}

/// How many pairs, of the map and of the plan together, fit in a record of `capacity` bytes.
pub(in crate::volume) fn most_pairs(capacity: usize) -> usize {
    (capacity - size_of::<MapHeader>()) / size_of::<[U32; 2]>()
}

pub(in crate::volume) fn encode_map(map: &CylinderMap, progress: &Progress) -> Vec<u8> {
    let displaced = map.displaced();
    let header = MapHeader {
        rounds: progress.rounds.into(),
        exchanges: progress.exchanges.into(),
        displaced: (displaced.len() as u32).into(),
        step: progress.step.into(),
    };
    let places = displaced.iter().map(|(cylinder, position)| [cylinder.0, position.0]);
    let pairs = places.chain(progress.pending.iter().map(|(first, second)| [first.0, second.0]));
    header.as_bytes().iter().copied().chain(pairs.flatten().flat_map(u32::to_le_bytes)).collect()
}

/// Whether the two can be exchanged on a volume of so many cylinders.
pub(in crate::volume) fn is_exchange(&(first, second): &(Cylinder, Cylinder), cylinders: u32) -> bool {
    first != second && [first, second].iter().all(|&cylinder| cylinder != SPARE && cylinder.0 < cylinders)
}

pub(in crate::volume) fn decode_map(bytes: &[u8], cylinders: u32) -> Result<(CylinderMap, Progress)> {
    let decode = || {
        let (header, rest) = MapHeader::ref_from_prefix(bytes).ok()?;
        let pairs = <[[U32; 2]]>::ref_from_bytes(rest).ok()?;
        let (places, pending) = pairs.split_at_checked(header.displaced.get() as usize)?;
        let map =
            CylinderMap::from_pairs(places.iter().map(|[a, b]| (Cylinder(a.get()), Position(b.get()))))?;
        let progress = Progress {
            rounds: header.rounds.get(),
            exchanges: header.exchanges.get(),
            pending: pending.iter().map(|[a, b]| (Cylinder(a.get()), Cylinder(b.get()))).collect(),
            step: header.step.get(),
        };
        let valid = places.iter().flatten().all(|number| number.get() < cylinders)
            && progress.pending.iter().all(|pair| is_exchange(pair, cylinders))
            && progress.step < if pending.is_empty() { 1 } else { 3 };
        valid.then_some((map, progress))
    };
    decode().ok_or_else(|| Error::Damaged("the cylinder map is no permutation of the cylinders".into()))
}

pub(in crate::volume) fn encode_table(runs: &[HotRun]) -> Vec<u8> {
    let store = |run: &HotRun| StoredRun {
        home: run.home.start.0.into(),
        len: (run.home.len as u32).into(),
        slot: (run.slot.0 as u32).into(),
        chain: run.chain.into(),
    };
    runs.iter().map(store).collect::<Vec<_>>().as_bytes().to_vec()
}

/// Whether a run puts usable blocks in slots that exist.
pub(in crate::volume) fn fits(run: &HotRun, superblock: &Superblock) -> bool {
    superblock.usable().encloses(run.home) && run.slots().end.0 <= superblock.hot_area().len
}

pub(in crate::volume) fn decode_table(bytes: &[u8], superblock: &Superblock) -> Result<HotTable> {
    let load = |stored: &StoredRun| {
        let home = Span::new(Block(stored.home.get()), stored.len.get().into());
        let run = HotRun { home, slot: Slot(stored.slot.get().into()), chain: stored.chain.get() };
        fits(&run, superblock).then_some(run)
    };
    let runs = <[StoredRun]>::ref_from_bytes(bytes).ok().and_then(|runs| runs.iter().map(load).collect());
    runs.and_then(HotTable::new).ok_or_else(|| Error::Damaged("the hot table contradicts itself".into()))
}

//! The table as an SSD has it: one entry with all of it, and then entries with what has changed.
//!
//! Every checkpoint ends some copies, and writing the whole table each time would wear the SSD out.

use super::SsdLabel;
use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Block, Slot, Span, SpanSet};
use crate::device::{Buffer, Device};
use crate::layout::{HotRun, HotTable};
use crate::volume::{bytes, checksum};
use std::io;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

pub(super) const RUN_SIZE: usize = size_of::<Run>();
/// The log is read in pieces of so many blocks.
const PIECE_BLOCKS: u64 = 64;

/// What is counted over the life of an SSD.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct Tally {
    pub written_bytes: U64,
    /// In days since 1970, and what was written on it.
    pub day: U64,
    pub day_bytes: U64,
    /// How often it was found out of date or damaged, and began anew.
    pub times_emptied: U64,
    /// Slots are used in turn, from this one on.
    pub next_slot: U64,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Head {
    /// Of the rest of the head, and of the runs.
    checksum: U32,
    /// The checksum of the entry before, if that is in the same half.
    previous: U32,
    id: U64,
    sequence: U64,
    /// The anchors for which the table holds.
    stamps: [U64; 2],
    tally: Tally,
    /// So many runs have arrived. Those that follow them have ended since.
    arrived: U32,
    ended: U32,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Run {
    home: U64,
    blocks: U32,
    slot: U32,
    rank: U32,
}

impl Run {
    fn of(run: &HotRun) -> Self {
        let (blocks, slot) = (run.home.len as u32, run.slot.0 as u32);
        Self {
            home: run.home.start.0.into(),
            blocks: blocks.into(),
            slot: slot.into(),
            rank: run.chain.into(),
        }
    }

    fn decode(&self, usable: Span) -> Option<HotRun> {
        let home = Span::new(Block(self.home.get()), self.blocks.get().into());
        usable.encloses(home).then(|| HotRun {
            home,
            slot: Slot(self.slot.get().into()),
            chain: self.rank.get(),
        })
    }
}

impl Tally {
    pub fn bytes_on(&self, day: u64) -> u64 {
        if self.day.get() == day { self.day_bytes.get() } else { 0 }
    }

    pub fn count(&mut self, day: u64, bytes: usize) {
        (self.day_bytes, self.day) = (self.bytes_on(day).saturating_add(bytes as u64).into(), day.into());
        self.written_bytes = self.written_bytes.get().saturating_add(bytes as u64).into();
    }
}

pub(super) struct Log {
    label: SsdLabel,
    /// Of the last entry.
    head: Head,
    half: u64,
    /// The blocks of that half that are taken. All, once nothing in it counts.
    used: u64,
    pub tally: Tally,
}

/// The unbroken entries of one half, as far as `most` of them.
fn read_half(device: &dyn Device, label: &SsdLabel, half: u64, most: usize) -> Vec<(Head, Vec<Run>, u64)> {
    let (mut data, mut entries, mut at) = (Vec::<u8>::new(), Vec::<(Head, Vec<Run>, u64)>::new(), 0);
    let mut pieces = Span::new(Block(label.half(half).0), label.half_blocks()).chunks(PIECE_BLOCKS);
    let mut next = |before: Option<&Head>| {
        let mut reach = |data: &mut Vec<u8>, end: usize| {
            while data.len() < end {
                let piece = pieces.next()?;
                let mut buffer = Buffer::zeroed(bytes(piece.len));
                device.read_at(piece.start.offset(), &mut buffer).ok()?;
                data.extend_from_slice(&buffer);
            }
            Some(())
        };
        reach(&mut data, at + BLOCK_SIZE)?;
        let head = Head::read_from_prefix(&data[at..]).ok()?.0;
        let follows = before.is_none_or(|before| head.previous == before.checksum);
        (follows && head.id.get() == label.id().0).then_some(())?;
        let end =
            at + size_of::<Head>() + (head.arrived.get() as usize + head.ended.get() as usize) * RUN_SIZE;
        reach(&mut data, end)?;
        (checksum(&data[at + 4..end]) == head.checksum.get()).then_some(())?;
        let runs = <[Run]>::ref_from_bytes(&data[at + size_of::<Head>()..end]).ok()?.to_vec();
        at = end.next_multiple_of(BLOCK_SIZE);
        Some((head, runs, at as u64 / BLOCK_BYTES))
    };
    while entries.len() < most
        && let Some(entry) = next(entries.last().map(|entry| &entry.0))
    {
        entries.push(entry);
    }
    entries
}

/// The table that these entries leave, unless it is impossible.
fn replay(entries: Vec<(Head, Vec<Run>, u64)>, label: &SsdLabel, usable: Span) -> Option<HotTable> {
    let (mut settled, mut kept) = (SpanSet::default(), Vec::new());
    for (head, runs, _) in entries.into_iter().rev() {
        for (index, run) in runs.iter().enumerate().rev() {
            let run = run.decode(usable)?;
            let parts = settled.insert(run.home).into_iter().map(|part| run.narrowed(part));
            kept.extend(parts.filter(|_| index < head.arrived.get() as usize));
        }
    }
    HotTable::new(HotRun::joined(kept))
        .filter(|table| table.runs().iter().all(|it| it.slots().end.0 <= label.slots()))
}

impl Log {
    /// One whose next entry starts a half.
    pub fn new(label: SsdLabel) -> Self {
        Self { label, head: Head::new_zeroed(), half: 1, used: u64::MAX, tally: Tally::default() }
    }

    /// Also returns the table, unless it is damaged.
    pub fn load(device: &dyn Device, label: SsdLabel, usable: Span) -> (Self, Option<HotTable>) {
        let sequence = |half| Some((read_half(device, &label, half, 1).first()?.0.sequence.get(), half));
        let Some((_, half)) = sequence(0).max(sequence(1)) else { return (Self::new(label), None) };
        let entries = read_half(device, &label, half, usize::MAX);
        let Some(&(head, _, used)) = entries.last() else { return (Self::new(label), None) };
        (Self { label, head, half, used, tally: head.tally }, replay(entries, &label, usable))
    }

    pub fn holds_for(&self, stamp: u64) -> bool {
        self.used != u64::MAX && self.head.stamps.contains(&stamp.into())
    }

    /// Has the next entry replace all that came before.
    pub fn void(&mut self) {
        self.used = u64::MAX;
    }

    /// Adds an entry durably. If there is no room for it, the other half is begun with the `whole` table.
    pub fn append(
        &mut self,
        device: &dyn Device,
        (stamps, day): ([u64; 2], u64),
        (arrived, ended): (&[HotRun], &SpanSet),
        whole: impl FnOnce() -> std::sync::Arc<HotTable>,
    ) -> io::Result<()> {
        let ended = ended.runs().map(|home| HotRun { home, slot: Slot(0), chain: 0 });
        let mut runs: Vec<Run> = arrived.iter().copied().chain(ended).map(|run| Run::of(&run)).collect();
        let blocks = |runs: &[Run]| ((size_of::<Head>() + size_of_val(runs)) as u64).div_ceil(BLOCK_BYTES);
        let (mut arrived, mut previous) = (arrived.len(), self.head.checksum);
        if self.used.saturating_add(blocks(&runs)) > self.label.half_blocks() {
            runs = whole().runs().iter().take(self.label.most_runs()).map(Run::of).collect();
            (arrived, previous, self.half, self.used) = (runs.len(), 0.into(), 1 - self.half, 0);
        }
        let mut entry = Buffer::zeroed(bytes(blocks(&runs)));
        self.tally.count(day, entry.len());
        self.head = Head {
            checksum: 0.into(),
            previous,
            id: self.label.id().0.into(),
            sequence: self.head.sequence.get().wrapping_add(1).into(),
            stamps: stamps.map(U64::new),
            tally: self.tally,
            arrived: (arrived as u32).into(),
            ended: ((runs.len() - arrived) as u32).into(),
        };
        let content = [self.head.as_bytes(), runs.as_bytes()].concat();
        self.head.checksum = checksum(&content[4..]).into();
        entry[..content.len()].copy_from_slice(&content);
        entry[..4].copy_from_slice(self.head.checksum.as_bytes());
        let place = self.label.half(self.half) + self.used;
        self.used += blocks(&runs);
        super::write_durably(device, &[(place, &entry)])
    }
}

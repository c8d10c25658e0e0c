//! Copies that are stored compressed, so that a chain arrives faster than the platter turns.
//!
//! A frame holds the copies of consecutive slots. The frames of a chain lie one right after another from
//! its first slot on, so a frame's place is never beyond its slots. A slot in no frame holds its own copy.
//! Nothing here is trusted: whoever reads a copy checks each block.

use crate::address::{BLOCK_SIZE, Block, Span, SpanSet};
use crate::device::Buffer;
use crate::volume::bytes;
use parking_lot::Mutex;
use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};
use zstd::bulk::Decompressor;

/// Long enough to pack nearly as well as a whole chain, and unpacked in a small part of a turn.
pub(in crate::volume) const FRAME_BLOCKS: u64 = 128;
/// Higher levels gain a few percent, and would make a round wait for the processor.
const LEVEL: i32 = 5;
/// Reads end in the middle of frames, so the last of each chain that is being read is kept unpacked.
const MOST_UNPACKED: usize = 8;
const MOST_KITS: usize = 4;

/// Both spans are logical blocks of the hot area.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::volume) struct Frame {
    pub slots: Span,
    pub start: Block,
    /// As many as its slots have if it did not pack, and is stored plain.
    pub bytes: u32,
}

impl Frame {
    pub fn place(&self) -> Span {
        Span::new(self.start, (self.bytes as usize).div_ceil(BLOCK_SIZE) as u64)
    }

    fn is_plain(&self) -> bool {
        self.bytes as usize == bytes(self.slots.len)
    }

    /// Whether the table needs it to find the copies.
    pub fn is_needed(&self) -> bool {
        !self.is_plain() || self.start != self.slots.start
    }
}

/// Stores the copies of one rearrangement, in the order of their slots.
pub(super) struct Packer {
    /// How many more frames the table has room for.
    room: usize,
    /// The chain of the last frame, and the ends of its slots and of its place.
    last: Option<(u32, Block, Block)>,
}

impl Packer {
    pub fn new(room: usize) -> Self {
        Self { room, last: None }
    }

    /// The frame for the `copies` of these slots, and the whole blocks to write to its place.
    pub fn pack<'a>(&mut self, slots: Span, chain: u32, copies: &'a [u8]) -> (Frame, Cow<'a, [u8]>) {
        let last = self.last.filter(|&(own, end, _)| (own, end) == (chain, slots.start) && self.room > 0);
        let start = last.map_or(slots.start, |(.., place_end)| place_end);
        // A chain that is shorter than one frame passes the head in no time anyway.
        let is_worthwhile = self.room > 0 && (slots.len == FRAME_BLOCKS || start != slots.start);
        let packed = is_worthwhile.then(|| zstd::bulk::compress(copies, LEVEL).ok()).flatten();
        // What saves less than an eighth of the reading is not worth unpacking.
        let packed = packed.filter(|packed| packed.len() + BLOCK_SIZE <= copies.len() / 8 * 7);
        let frame = Frame { slots, start, bytes: packed.as_ref().map_or(copies.len(), Vec::len) as u32 };
        self.room -= usize::from(frame.is_needed());
        self.last = Some((chain, slots.end(), frame.place().end()));
        let pad = |mut packed: Vec<u8>| {
            packed.resize(bytes(frame.place().len), 0);
            Cow::Owned(packed)
        };
        (frame, packed.map_or(Cow::Borrowed(copies), pad))
    }
}

/// As long as a run of the hot table, none of whose homes is so high as to look like the mark.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Stored {
    place: U32,
    mark: U32,
    slots: U32,
    slot: U32,
    bytes: U32,
}

/// In the order of their slots.
#[derive(Default)]
pub(in crate::volume) struct Frames {
    all: Vec<Frame>,
    unpacked: Mutex<VecDeque<(Block, Arc<Buffer>)>>,
}

impl Frames {
    /// `None` unless the frames lie in `area` as they must.
    pub fn new(mut all: Vec<Frame>, area: Span) -> Option<Self> {
        all.sort_unstable_by_key(|frame| frame.slots.start);
        let is_sound = |it: &Frame| {
            (1..=FRAME_BLOCKS).contains(&it.slots.len)
                && (1..=bytes(it.slots.len)).contains(&(it.bytes as usize))
                && area.encloses(it.slots)
                && (area.start..=it.slots.start).contains(&it.start)
        };
        let are_apart = |pair: &[Frame]| pair[0].slots.end() <= pair[1].slots.start;
        (all.iter().all(is_sound) && all.windows(2).all(are_apart))
            .then(|| Self { all, unpacked: <_>::default() })
    }

    /// Takes the frames from the start of a hot table's record, and returns the rest.
    pub fn decode(record: &[u8], area: Span) -> Option<(Self, &[u8])> {
        let entries =
            record.chunks_exact(size_of::<Stored>()).filter_map(|entry| Stored::ref_from_bytes(entry).ok());
        let load = |stored: &Stored| Frame {
            slots: Span::new(area.start + stored.slot.get().into(), stored.slots.get().into()),
            start: area.start + stored.place.get().into(),
            bytes: stored.bytes.get(),
        };
        let all: Vec<Frame> = entries.take_while(|stored| stored.mark == u32::MAX).map(load).collect();
        let rest = &record[all.len() * size_of::<Stored>()..];
        Self::new(all, area).map(|frames| (frames, rest))
    }

    pub fn encode(&self, area: Span) -> Vec<u8> {
        let store = |frame: &Frame| Stored {
            place: ((frame.start - area.start) as u32).into(),
            mark: u32::MAX.into(),
            slots: (frame.slots.len as u32).into(),
            slot: ((frame.slots.start - area.start) as u32).into(),
            bytes: frame.bytes.into(),
        };
        self.all.iter().map(store).collect::<Vec<_>>().as_bytes().to_vec()
    }

    pub fn all(&self) -> &[Frame] {
        &self.all
    }

    /// Those that hold any of `slots`.
    pub fn of(&self, slots: Span) -> &[Frame] {
        let rest = &self.all[self.all.partition_point(|frame| frame.slots.end() <= slots.start)..];
        &rest[..rest.partition_point(|frame| frame.slots.start < slots.end())]
    }

    /// The blocks that the copies in `slots` are stored in.
    pub fn places(&self, slots: Span) -> Vec<Span> {
        let frames = self.of(slots);
        let plain = slots.without(frames.iter().filter_map(|frame| frame.slots.overlap(slots)));
        plain.into_iter().chain(frames.iter().map(Frame::place)).collect()
    }

    /// The slots of the frames that are lost if `written` are, or must be written again for that reason.
    pub fn lost_with(&self, mut written: SpanSet) -> Vec<Span> {
        let mut is_lost = |frame: &&Frame| {
            let is_hit = [frame.slots, frame.place()].iter().any(|&span| written.missing(span) != [span]);
            is_hit && (written.insert(frame.slots), true).1
        };
        self.all.iter().filter(&mut is_lost).map(|frame| frame.slots).collect()
    }

    /// Fills `buffer` with the copies in `slots`, by `read` for blocks of the hot area. A frame that does
    /// not unpack gives zeros.
    pub fn read<E>(
        &self,
        slots: Span,
        buffer: &mut [u8],
        mut read: impl FnMut(Span, &mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let part = |part: Span| bytes(part.start - slots.start)..bytes(part.end() - slots.start);
        let (frames, mut next) = (self.of(slots), slots.start);
        let (mut at, mut kit) = (Span::default(), None);
        for (index, frame) in frames.iter().enumerate() {
            let (wanted, place) = (frame.slots.overlap(slots).unwrap_or_default(), frame.place());
            let plain = Span::between(std::mem::replace(&mut next, wanted.end()), wanted.start);
            if !plain.is_empty() {
                read(plain, &mut buffer[part(plain)])?;
            }
            let (into, skipped) = (&mut buffer[part(wanted)], bytes(wanted.start - frame.slots.start));
            if let Some(copies) = self.recall(frame) {
                into.copy_from_slice(&copies[skipped..][..into.len()]);
                continue;
            }
            let kit = kit.get_or_insert_with(Kit::borrow);
            if !at.encloses(place) {
                // Frames that follow one another are read together.
                let follow = |end: Block, it: &Frame| if it.start == end { it.place().end() } else { end };
                at = Span::between(place.start, frames[index..].iter().fold(place.start, follow));
                read(at, kit.stored.scratch(bytes(at.len)))?;
            }
            let offset = bytes(place.start - at.start);
            if wanted == frame.slots {
                kit.unpack(frame, offset, into);
                continue;
            }
            let mut copies = self.room_for_frame();
            kit.unpack(frame, offset, copies.scratch(bytes(frame.slots.len)));
            into.copy_from_slice(&copies[skipped..][..into.len()]);
            self.unpacked.lock().push_front((frame.slots.start, Arc::new(copies)));
        }
        kit.into_iter().for_each(Kit::give_back);
        let plain = Span::between(next, slots.end());
        if plain.is_empty() { Ok(()) } else { read(plain, &mut buffer[part(plain)]) }
    }

    /// The same frames, to be read from the disk whatever has been unpacked.
    pub fn afresh(&self, slots: Span) -> Self {
        Self { all: self.of(slots).to_vec(), unpacked: <_>::default() }
    }

    fn recall(&self, frame: &Frame) -> Option<Arc<Buffer>> {
        self.unpacked
            .lock()
            .iter()
            .find(|(first, _)| *first == frame.slots.start)
            .map(|(_, copies)| copies.clone())
    }

    /// That of the oldest unpacked frame, once there are enough.
    fn room_for_frame(&self) -> Buffer {
        let mut unpacked = self.unpacked.lock();
        unpacked.truncate(MOST_UNPACKED);
        let oldest = (unpacked.len() == MOST_UNPACKED).then(|| unpacked.pop_back()).flatten();
        oldest.and_then(|(_, copies)| Arc::into_inner(copies)).unwrap_or_default()
    }
}

/// What unpacking needs. Fresh memory would cost as much time as the unpacking, so a few are kept.
#[derive(Default)]
struct Kit {
    stored: Buffer,
    unpacker: Decompressor<'static>,
}

static KITS: Mutex<Vec<Kit>> = Mutex::new(Vec::new());

impl Kit {
    fn borrow() -> Self {
        KITS.lock().pop().unwrap_or_default()
    }

    fn give_back(self) {
        let mut kits = KITS.lock();
        if kits.len() < MOST_KITS && self.stored.len() <= bytes(4 * FRAME_BLOCKS) {
            kits.push(self);
        }
    }

    /// Fills `copies` from the frame that is stored at `offset`, or with zeros.
    fn unpack(&mut self, frame: &Frame, offset: usize, copies: &mut [u8]) {
        let stored = &self.stored[offset..][..frame.bytes as usize];
        if frame.is_plain() {
            copies.copy_from_slice(stored);
        } else if self.unpacker.decompress_to_buffer(stored, copies).ok() != Some(copies.len()) {
            copies.fill(0);
        }
    }
}

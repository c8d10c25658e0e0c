//! Replaying the journal, in memory. The result is the state after some whole transaction, and no
//! earlier one than the last that was flushed.
//!
//! On a mirror a record, or its data, counts if it reached either disk, and the volume is told to
//! complete the write on the other.

use super::Anchor;
use super::record::{self, ALIGNMENT, Change, Header, WrittenData};
use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Block, Span};
use crate::device::Buffer;
use crate::fs::tree::{Node, Pointer};
use crate::fs::{Error, Result};
use crate::volume::{self, Seat, Volume, checksum};
use std::collections::BTreeMap;
use std::sync::Arc;

/// Far more than a mount lets become dirty, and a bound on what replaying allocates.
const MOST_NODES: usize = 40_000;
const MOST_WRITTEN_BYTES: u32 = 1 << 20;

/// A filesystem as its journal leaves it.
pub struct Recovered {
    /// With the totals of the last record, and starting after it.
    pub anchor: Anchor,
    /// The nodes that are newer than their copies on disk, in order of their home blocks.
    pub nodes: Vec<Arc<Node>>,
    pub records: usize,
    /// Set if records that had been flushed are unreadable: changes were lost, and only a repair
    /// may accept that.
    pub is_damaged: bool,
}

/// The journal of one disk.
struct Ring {
    seat: Seat,
    /// From the anchor's position on. Unreadable blocks are zeros.
    bytes: Buffer,
    unreadable: Vec<Block>,
}

fn read_ring(volume: &Volume, seat: Seat, anchor: &Anchor) -> Ring {
    let mut unreadable = Vec::new();
    let (ring, mut bytes) = (anchor.journal(volume), Buffer::zeroed(anchor.journal_bytes() as usize));
    for (part, buffer) in ring.chunks(256).zip(bytes.chunks_mut(256 * BLOCK_SIZE)) {
        if volume.read_as_on(seat, part.start, buffer).is_err() {
            for (block, buffer) in part.blocks().zip(buffer.chunks_mut(BLOCK_SIZE)) {
                if volume.read_as_on(seat, block, buffer).is_err() {
                    buffer.fill(0);
                    unreadable.push(block);
                }
            }
        }
    }
    bytes.rotate_left((anchor.start.get() % anchor.journal_bytes()) as usize);
    Ring { seat, bytes, unreadable }
}

/// The blocks that hold `bytes` of the journal from `place` on.
fn blocks_from(ring: Span, place: u64, bytes: u64) -> impl Iterator<Item = Block> {
    Span::covering(place, bytes).blocks().map(move |block| ring.start + block.0 % ring.len)
}

/// The blocks that would hold the record after the anchor's position, with which `rest` starts.
fn next_record(ring: Span, anchor: &Anchor, rest: &[u8]) -> impl Iterator<Item = Block> + use<> {
    let start = anchor.start.get();
    let claimed = record::header(rest, anchor, start).map_or(0, |it| it.length.get() as usize);
    blocks_from(ring, start, claimed.min(rest.len()).max(record::HEADER_SIZE) as u64).chain(blocks_from(
        ring,
        record::landing(start, anchor.journal_bytes()),
        1,
    ))
}

struct Found<'a> {
    place: u64,
    header: &'a Header,
    body: &'a [u8],
    /// The disk that has it, unless all do.
    only_on: Option<Seat>,
}

/// The unbroken run of records that the rings start with, and the latest position that any record,
/// also one after a gap, says was durable.
fn parse<'a>(rings: &'a [Ring], anchor: &Anchor) -> (Vec<Found<'a>>, u64) {
    let (mut records, mut durable, mut end) = (Vec::new(), 0, anchor.start.get());
    let size = anchor.journal_bytes() as usize;
    // Each byte is checksummed a bounded number of times, whatever the headers claim.
    let (mut at, mut budget) = (0, 4 * size * rings.len());
    while at < size && budget > 0 {
        let place = anchor.start.get() + at as u64;
        let mut whole = rings.iter().filter_map(|ring| {
            let header = record::header(&ring.bytes[at..], anchor, place)?;
            budget = budget.saturating_sub((header.length.get() as usize).min(size / 8));
            Some((ring.seat, header, record::body(&ring.bytes[at..], header)?))
        });
        match whole.next() {
            Some((seat, header, body)) => {
                let only_on = (1 + whole.count() < rings.len()).then_some(seat);
                durable = header.durable.get().max(durable);
                if header.position.get() == end {
                    records.push(Found { place, header, body, only_on });
                    end = place + u64::from(header.length.get());
                }
                at += header.length.get() as usize;
            }
            None => at += ALIGNMENT,
        }
    }
    (records, durable)
}

/// One checksum for the checksums of several blocks.
pub fn digest(checksums: impl Iterator<Item = u32>) -> u32 {
    checksum(&checksums.flat_map(u32::to_le_bytes).collect::<Vec<_>>())
}

/// Whether the data is on one disk, or `None` if that cannot be read.
fn has_arrived(volume: &Volume, seat: Seat, written: &WrittenData, buffer: &mut Buffer) -> Option<bool> {
    let bytes = written.bytes.get().min(MOST_WRITTEN_BYTES) as usize;
    let blocks = buffer.scratch(bytes.next_multiple_of(BLOCK_SIZE));
    let start = Block(written.start.get());
    match volume.read_as_on(seat, start, blocks).or_else(|_| volume.read_as_on(seat, start, blocks)) {
        Ok(()) => Some(digest(blocks[..bytes].chunks(BLOCK_SIZE).map(checksum)) == written.digest.get()),
        Err(volume::Error::Io(_)) => None,
        Err(_) => Some(false),
    }
}

fn span_of(WrittenData { start, bytes, .. }: &WrittenData) -> Span {
    Span::covering(start.get().saturating_mul(BLOCK_BYTES), bytes.get().into())
}

/// The data of a record that only one disk has, or `None` if any is on neither.
fn check_data(
    volume: &Volume,
    rings: &[Ring],
    body: &[u8],
    buffer: &mut Buffer,
) -> Option<Vec<(Seat, Span)>> {
    let mut lopsided = Vec::new();
    for change in record::changes(body) {
        let Change::Data(data) = change else { continue };
        let found: Vec<_> = rings.iter().map(|ring| has_arrived(volume, ring.seat, &data, buffer)).collect();
        match found.iter().position(|&it| it == Some(true)) {
            Some(_) if found.iter().all(|&it| it == Some(true)) => {}
            Some(index) => lopsided.push((rings[index].seat, span_of(&data))),
            // A bad sector costs its own file a block. Stopping here would cost every later change.
            None if found.iter().all(Option::is_none) => {}
            None => return None,
        }
    }
    Some(lopsided)
}

/// Everything that the journal did to one node.
struct History<'a> {
    pointer: Pointer,
    is_fresh: bool,
    patches: Vec<&'a [u8]>,
}

impl History<'_> {
    /// The patches over any copy, whichever gives a node that passes its checksum.
    fn replay(&self, volume: &Volume, rings: &[Ring], block: &mut [u8]) -> Option<Arc<Node>> {
        let mut copies = rings.iter().flat_map(|ring| self.pointer.copies().map(|copy| (ring.seat, copy)));
        copies.find_map(|(seat, copy)| {
            if self.is_fresh {
                block.fill(0);
            } else {
                volume.read_as_on(seat, copy, block).ok()?;
            }
            self.patches.iter().try_for_each(|patches| record::apply(patches, block))?;
            Node::decode(block, volume.seal())
                .filter(|node| node.pointer() == self.pointer)
                .cloned()
                .map(Arc::new)
        })
    }
}

/// Reads the anchor and replays what follows it. Writes nothing.
pub fn recover(volume: &Volume) -> Result<Recovered> {
    let mut anchor = Anchor::read(volume)?;
    if anchor.is_open.get() == 0 {
        return Ok(Recovered { anchor, nodes: Vec::new(), records: 0, is_damaged: false });
    }
    let rings: Vec<Ring> =
        volume.whole_seats().into_iter().map(|seat| read_ring(volume, seat, &anchor)).collect();
    let (first, (records, durable)) = (anchor.start.get(), parse(&rings, &anchor));
    volume.note_unflushed(anchor.journal(volume));
    let mut histories = BTreeMap::<Block, History>::new();
    let (mut buffer, mut replayed) = (Buffer::default(), 0);
    for Found { place, header, body, only_on } in records {
        if header.position.get() >= durable {
            let Some(lopsided) = check_data(volume, &rings, body, &mut buffer) else { break };
            // A block that is written again keeps what it had, so the disk with the later write has both.
            lopsided.into_iter().for_each(|(seat, span)| volume.note_only_on(seat, span));
        }
        if let Some(seat) = only_on {
            let blocks = blocks_from(anchor.journal(volume), place, header.length.get().into());
            blocks.for_each(|block| volume.note_only_on(seat, Span::new(block, 1)));
        }
        for change in record::changes(body) {
            match change {
                Change::Node { pointer, is_fresh, patches } => {
                    // A cut can have come between the write to a block's home and the dropping of its hot copies.
                    volume.note_replayed(Span::new(pointer.home(), 1));
                    if is_fresh {
                        histories.remove(&pointer.home());
                    }
                    let first = History { pointer, is_fresh, patches: Vec::new() };
                    histories.entry(pointer.home()).or_insert(first).patches.push(patches);
                }
                Change::Freed(pointer) => drop(histories.remove(&pointer.home())),
                Change::Data(data) => volume.note_replayed(span_of(&data)),
            }
        }
        if histories.len() > MOST_NODES {
            return Err(Error::damaged("the journal changes more nodes than any mount does"));
        }
        anchor.totals = header.totals;
        anchor.start = (place + u64::from(header.length.get())).into();
        replayed += 1;
    }
    let area = anchor.area(volume);
    let placed =
        histories.values().filter(|history| history.pointer.copies().iter().all(|&it| area.contains(it)));
    let nodes: Vec<_> =
        placed.filter_map(|history| history.replay(volume, &rings, buffer.scratch(BLOCK_SIZE))).collect();
    // What cannot be read may have been flushed, with no later record to say so.
    let ends_unreadable = rings.iter().all(|ring| {
        let rest = &ring.bytes[(anchor.start.get() - first) as usize..];
        next_record(anchor.journal(volume), &anchor, rest).any(|block| ring.unreadable.contains(&block))
    });
    let is_damaged = ends_unreadable || durable > anchor.start.get() || nodes.len() < histories.len();
    if is_damaged {
        volume.note_replayed(area);
    }
    anchor.start = anchor.start.get().next_multiple_of(BLOCK_BYTES).into();
    Ok(Recovered { anchor, nodes, records: replayed, is_damaged })
}

impl Recovered {
    /// Writes the result to its place, so that the journal is empty.
    pub fn apply(&mut self, volume: &Volume) -> Result<()> {
        if self.anchor.is_open.get() != 0 {
            self.anchor.is_open = 0.into();
            super::checkpoint::write_back(volume, &self.nodes, &self.anchor)?;
            self.nodes.clear();
        }
        Ok(())
    }
}

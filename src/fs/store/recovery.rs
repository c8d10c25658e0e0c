//! Replaying the journal, in memory. The result is the state after some whole transaction, and no
//! earlier one than the last that was flushed.

use super::Anchor;
use super::record::{self, ALIGNMENT, Change, Header, Written};
use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Block, Span};
use crate::device::Buffer;
use crate::fs::tree::{Node, Pointer};
use crate::fs::{Error, Result};
use crate::volume::{self, Volume, checksum};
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

/// The journal's bytes from the anchor's position on. Unreadable blocks are zeros, and are listed.
fn read_ring(volume: &Volume, anchor: &Anchor) -> (Buffer, Vec<Block>) {
    let mut unreadable = Vec::new();
    let (ring, mut bytes) = (anchor.journal(volume), Buffer::zeroed(anchor.journal_bytes() as usize));
    for (part, buffer) in ring.chunks(256).zip(bytes.chunks_mut(256 * BLOCK_SIZE)) {
        if volume.read(part.start, buffer).is_err() {
            for (block, buffer) in part.blocks().zip(buffer.chunks_mut(BLOCK_SIZE)) {
                if volume.read(block, buffer).is_err() {
                    buffer.fill(0);
                    unreadable.push(block);
                }
            }
        }
    }
    bytes.rotate_left((anchor.start.get() % anchor.journal_bytes()) as usize);
    (bytes, unreadable)
}

/// The blocks that would hold the record at the anchor's position, with which `rest` starts.
fn next_record(volume: &Volume, anchor: &Anchor, rest: &[u8]) -> impl Iterator<Item = Block> + use<> {
    let (ring, position) = (anchor.journal(volume), anchor.start.get());
    let claimed = record::header(rest, anchor.salt.get(), position).map_or(0, |it| it.length.get() as usize);
    let blocks = Span::covering(position, claimed.min(rest.len()).max(record::HEADER_SIZE) as u64).blocks();
    blocks.map(move |block| ring.start + block.0 % ring.len)
}

/// The unbroken run of records that the ring starts with, and the latest position that any record,
/// also one after a gap, says was durable.
fn parse<'a>(ring: &'a [u8], anchor: &Anchor) -> (Vec<(&'a Header, &'a [u8])>, u64) {
    let (mut records, mut durable, mut is_unbroken) = (Vec::new(), 0, true);
    // Each byte is checksummed a bounded number of times, whatever the headers claim.
    let (mut at, mut budget) = (0, 4 * ring.len());
    while at < ring.len() && budget > 0 {
        let header = record::header(&ring[at..], anchor.salt.get(), anchor.start.get() + at as u64);
        budget = budget
            .saturating_sub(header.map_or(0, |header| (header.length.get() as usize).min(ring.len() / 8)));
        match header.and_then(|header| Some((header, record::body(&ring[at..], header)?))) {
            Some((header, body)) => {
                durable = header.durable.get().max(durable);
                records.extend(is_unbroken.then_some((header, body)));
                at += header.length.get() as usize;
            }
            None => (at, is_unbroken) = (at + ALIGNMENT, false),
        }
    }
    (records, durable)
}

/// One checksum for the checksums of several blocks.
pub fn digest(checksums: impl Iterator<Item = u32>) -> u32 {
    checksum(&checksums.flat_map(u32::to_le_bytes).collect::<Vec<_>>())
}

fn has_arrived(volume: &Volume, written: &Written, buffer: &mut Buffer) -> bool {
    let bytes = written.bytes.get().min(MOST_WRITTEN_BYTES) as usize;
    let blocks = buffer.scratch(bytes.next_multiple_of(BLOCK_SIZE));
    let start = Block(written.start.get());
    match volume.read(start, blocks).or_else(|_| volume.read(start, blocks)) {
        Ok(()) => digest(blocks[..bytes].chunks(BLOCK_SIZE).map(checksum)) == written.digest.get(),
        // A bad sector costs its own file a block. Stopping here would cost every later change.
        Err(error) => matches!(error, volume::Error::Io(_)),
    }
}

/// Everything that the journal did to one node.
struct History<'a> {
    pointer: Pointer,
    is_fresh: bool,
    patches: Vec<&'a [u8]>,
}

impl History<'_> {
    /// The patches over either copy, whichever gives a node that passes its checksum.
    fn replay(&self, volume: &Volume, block: &mut [u8]) -> Option<Arc<Node>> {
        self.pointer.copies().into_iter().find_map(|copy| {
            if self.is_fresh {
                block.fill(0);
            } else {
                volume.read(copy, block).ok()?;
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
    let ((ring, unreadable), first) = (read_ring(volume, &anchor), anchor.start.get());
    let (records, durable) = parse(&ring, &anchor);
    let mut histories = BTreeMap::<Block, History>::new();
    let (mut buffer, mut replayed) = (Buffer::default(), 0);
    for (header, body) in records {
        let lacks_data =
            |change| matches!(change, Change::Data(data) if !has_arrived(volume, &data, &mut buffer));
        if header.position.get() >= durable && record::changes(body).any(lacks_data) {
            break;
        }
        for change in record::changes(body) {
            match change {
                Change::Node { pointer, is_fresh, patches } => {
                    // A cut can have come between the write to a block's home and the dropping of its hot copies.
                    volume.drop_copies(Span::new(pointer.home(), 1));
                    if is_fresh {
                        histories.remove(&pointer.home());
                    }
                    let first = History { pointer, is_fresh, patches: Vec::new() };
                    histories.entry(pointer.home()).or_insert(first).patches.push(patches);
                }
                Change::Freed(pointer) => drop(histories.remove(&pointer.home())),
                Change::Data(Written { start, bytes, .. }) => volume
                    .drop_copies(Span::covering(start.get().saturating_mul(BLOCK_BYTES), bytes.get().into())),
            }
        }
        if histories.len() > MOST_NODES {
            return Err(Error::damaged("the journal changes more nodes than any mount does"));
        }
        anchor.totals = header.totals;
        anchor.start += u64::from(header.length.get());
        replayed += 1;
    }
    let area = anchor.area(volume);
    let placed =
        histories.values().filter(|history| history.pointer.copies().iter().all(|&it| area.contains(it)));
    let nodes: Vec<_> =
        placed.filter_map(|history| history.replay(volume, buffer.scratch(BLOCK_SIZE))).collect();
    // What cannot be read may have been flushed, with no later record to say so.
    let rest = &ring[(anchor.start.get() - first) as usize..];
    let ends_unreadable = next_record(volume, &anchor, rest).any(|block| unreadable.contains(&block));
    let is_damaged = ends_unreadable || durable > anchor.start.get() || nodes.len() < histories.len();
    if is_damaged {
        volume.drop_copies(area);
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

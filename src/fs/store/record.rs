//! The bytes of a journal record: one transaction, as the bytes that it changed in each node.
//!
//! Patches hold new bytes only, so replaying them over any mix of a node's later versions gives
//! the same result.

use super::{Anchor, Totals};
use crate::address::{BLOCK_BYTES, BLOCK_SIZE};
use crate::fs::tree::{Node, Pointer};
use crate::volume::checksum;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// Records start at multiples of this.
pub(super) const ALIGNMENT: usize = 8;
/// In the largest journal a leap is a sixth of a turn, in which a program can ask for its next flush.
const LEAPS_PER_RING: u64 = 256;
const PATCH: u8 = 1;
const FRESH: u8 = 2;
const FREED: u8 = 3;
const DATA: u8 = 4;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct Header {
    /// Of the rest of the record.
    pub checksum: U32,
    /// Of the whole record, in bytes.
    pub length: U32,
    pub salt: U64,
    /// Where the record before it ended. It lies there, or else at that place's [`landing`].
    pub position: U64,
    /// Records before this position were known to be durable, with their data.
    pub durable: U64,
    pub totals: Totals,
}

pub(super) const HEADER_SIZE: usize = size_of::<Header>();

/// File data that a record points at. Nothing orders it before the record on disk, so recovery
/// checks that it arrived.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct WrittenData {
    pub start: U64,
    /// How many bytes from `start` on count.
    pub bytes: U32,
    /// The checksum of the blocks' checksums.
    pub digest: U32,
}

pub(super) enum Change<'a> {
    /// Patches over the node as it was or, if it is fresh, over zeros.
    Node {
        pointer: Pointer,
        is_fresh: bool,
        patches: &'a [u8],
    },
    Freed(Pointer),
    Data(WrittenData),
}

pub(super) fn push_node(body: &mut Vec<u8>, old: Option<&Node>, new: &Node) {
    const WORD: usize = 8;
    const GROUP: usize = 64;
    body.push(if old.is_some() { PATCH } else { FRESH });
    body.extend_from_slice(new.pointer().as_bytes());
    let length_at = body.len();
    body.extend_from_slice(&[0; 2]);
    let (old, new) = (old.map_or(&[0; BLOCK_SIZE][..], Node::as_bytes), new.as_bytes());
    let (old_words, new_words) = (old.as_chunks::<WORD>().0, new.as_chunks::<WORD>().0);

    let groups = old_words.as_chunks::<GROUP>().0.iter().zip(new_words.as_chunks::<GROUP>().0);
    for (group, (old, new)) in groups.enumerate().filter(|(_, (old, new))| old != new) {
        let mut changed =
            (0..GROUP).fold(0u64, |bits, word| bits | u64::from(old[word] != new[word]) << word);
        while changed != 0 {
            let first = changed.trailing_zeros();
            let count = (changed >> first).trailing_ones();
            changed &= u64::MAX.unbounded_shl(first + count);
            let words = new[first as usize..][..count as usize].as_flattened();
            let at = (group * GROUP + first as usize) * WORD;
            body.extend_from_slice([at, words.len()].map(|number| U16::new(number as u16)).as_bytes());
            body.extend_from_slice(words);
        }
    }
    let length = (body.len() - length_at - 2) as u16;
    body[length_at..length_at + 2].copy_from_slice(&length.to_le_bytes());
}

pub(super) fn push_freed(body: &mut Vec<u8>, pointer: Pointer) {
    body.push(FREED);
    body.extend_from_slice(pointer.as_bytes());
}

pub(super) fn push_data(body: &mut Vec<u8>, written: &WrittenData) {
    body.push(DATA);
    body.extend_from_slice(written.as_bytes());
}

/// Appends a record to `journal`; the header's length and checksum are filled in here.
pub(super) fn encode(journal: &mut Vec<u8>, header: Header, body: &[u8]) {
    let (start, length) = (journal.len(), size(body));
    journal.extend_from_slice(Header { length: (length as u32).into(), ..header }.as_bytes());
    journal.extend_from_slice(body);
    journal.resize(start + length, 0);
    let sum = checksum(&journal[start + 4..]);
    journal[start..start + 4].copy_from_slice(&sum.to_le_bytes());
}

/// The length of the record with this body.
pub(super) fn size(body: &[u8]) -> usize {
    (HEADER_SIZE + body.len()).next_multiple_of(ALIGNMENT)
}

/// Where a journal of `ring_bytes` goes on if it leaps from `position`.
pub(super) fn landing(position: u64, ring_bytes: u64) -> u64 {
    (position.div_ceil(BLOCK_BYTES) + ring_bytes / BLOCK_BYTES / LEAPS_PER_RING).saturating_mul(BLOCK_BYTES)
}

/// The header at the start of `bytes`, if it says that it belongs there, at `place`.
pub(super) fn header<'a>(bytes: &'a [u8], anchor: &Anchor, place: u64) -> Option<&'a Header> {
    let (header, _) = Header::ref_from_prefix(bytes).ok().filter(|(it, _)| it.salt == anchor.salt)?;
    let position = header.position.get();
    (position == place || landing(position, anchor.journal_bytes()) == place).then_some(header)
}

/// The body of the record that `bytes` start with, if it is whole.
pub(super) fn body<'a>(bytes: &'a [u8], header: &Header) -> Option<&'a [u8]> {
    let record = bytes.get(..header.length.get() as usize).filter(|it| it.len().is_multiple_of(ALIGNMENT))?;
    record.get(HEADER_SIZE..).filter(|_| checksum(&record[4..]) == header.checksum.get())
}

/// The changes in a body, up to its padding.
pub(super) fn changes(mut body: &[u8]) -> impl Iterator<Item = Change<'_>> {
    std::iter::from_fn(move || {
        let (&tag, rest) = body.split_first()?;
        let (change, rest) = match tag {
            PATCH | FRESH => {
                let (pointer, rest) = Pointer::read_from_prefix(rest).ok()?;
                let (length, rest) = U16::read_from_prefix(rest).ok()?;
                let (patches, rest) = rest.split_at_checked(length.get().into())?;
                (Change::Node { pointer, is_fresh: tag == FRESH, patches }, rest)
            }
            FREED => Pointer::read_from_prefix(rest).ok().map(|(it, rest)| (Change::Freed(it), rest))?,
            DATA => WrittenData::read_from_prefix(rest).ok().map(|(it, rest)| (Change::Data(it), rest))?,
            _ => return None,
        };
        body = rest;
        Some(change)
    })
}

/// Applies patches to a block, unless they are malformed.
pub(super) fn apply(mut patches: &[u8], block: &mut [u8]) -> Option<()> {
    while !patches.is_empty() {
        let ([at, length], rest) = <[U16; 2]>::read_from_prefix(patches).ok()?;
        let (bytes, rest) = rest.split_at_checked(length.get().into())?;
        block.get_mut(at.get().into()..)?.get_mut(..bytes.len())?.copy_from_slice(bytes);
        patches = rest;
    }
    Some(())
}

//! Extents: where a run of a file's blocks lies, and their checksums.

use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Block, Span};
use crate::fs::inode::LARGEST_FILE_BYTES;
use crate::fs::space::bitmap::GROUP_BLOCKS;
use crate::fs::store::{Transaction, WrittenData, digest};
use crate::fs::tree::{Attempt, Key, Kind, Nodes, NodesMut};
use crate::fs::{Error, Ino, Inode};
use crate::volume::checksum;
use std::borrow::Cow;
use std::ops::Range;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The most blocks of an extent that holds data.
pub const MOST_BLOCKS: u64 = 128;
/// The most extents that one transaction frees.
const MOST_FREED: usize = 32;
const SEALED: u16 = 1;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    start: U64,
    blocks: U32,
    tail_bytes: U16,
    flags: U16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The number in the file of its first block.
    pub first: u64,
    pub span: Span,
    /// One for each block; none if the blocks are only reserved, and read as zeros.
    pub checksums: Vec<u32>,
    /// How much of the last block counts. The rest reads as zeros, whatever is stored.
    pub tail_bytes: usize,
    /// The last block once had more bytes that counted, so it must not be appended to in place.
    pub is_sealed: bool,
}

impl Extent {
    pub fn reserved(first: u64, span: Span) -> Self {
        Self { first, span, checksums: Vec::new(), tail_bytes: BLOCK_SIZE, is_sealed: false }
    }

    /// The extent of `data`, which ends in the last block of `span`.
    pub fn holding(first: u64, span: Span, data: &[u8]) -> Self {
        let (checksums, tail_bytes) =
            (data.chunks(BLOCK_SIZE).map(checksum).collect(), (data.len() - 1) % BLOCK_SIZE + 1);
        Self { first, span, checksums, tail_bytes, is_sealed: false }
    }

    pub fn is_written(&self) -> bool {
        !self.checksums.is_empty()
    }

    /// The number in the file of the block after its last.
    pub fn end(&self) -> u64 {
        self.first + self.span.len
    }

    /// How many bytes count, from its first block on.
    pub fn bytes(&self) -> usize {
        (self.span.len as usize - 1) * BLOCK_SIZE + self.tail_bytes
    }

    /// What recovery must find on the disk before it may point a file at it.
    pub fn written(&self) -> Option<WrittenData> {
        self.is_written().then(|| WrittenData {
            start: self.span.start.0.into(),
            bytes: (self.bytes() as u32).into(),
            digest: digest(self.checksums.iter().copied()).into(),
        })
    }

    /// Whether `block` is what the extent's block at `index` should hold.
    pub fn verifies(&self, index: usize, block: &[u8]) -> bool {
        let counted = if index + 1 == self.checksums.len() { self.tail_bytes } else { BLOCK_SIZE };
        self.checksums.get(index) == Some(&checksum(&block[..counted]))
    }

    /// The part that lies in these blocks of the file, if any does.
    pub fn within(&self, blocks: &Range<u64>) -> Option<Self> {
        let (first, end) = (blocks.start.max(self.first), blocks.end.min(self.end()));
        let len = end.checked_sub(first).filter(|&len| len > 0)?;
        let (skipped, has_tail) = (first - self.first, end == self.end());
        Some(Self {
            first,
            span: Span::new(self.span.start + skipped, len),
            checksums: self.checksums.iter().skip(skipped as usize).take(len as usize).copied().collect(),
            tail_bytes: if has_tail { self.tail_bytes } else { BLOCK_SIZE },
            is_sealed: has_tail && self.is_sealed,
        })
    }

    /// Whether `next` continues this extent, in the file and on disk.
    pub fn leads_to(&self, next: &Self) -> bool {
        (self.end(), self.span.end(), self.tail_bytes) == (next.first, next.span.start, BLOCK_SIZE)
            && self.is_written() == next.is_written()
    }

    /// Takes in `next`, to which it leads.
    pub fn absorb(&mut self, next: &Self) {
        self.span.len += next.span.len;
        self.checksums.extend_from_slice(&next.checksums);
        (self.tail_bytes, self.is_sealed) = (next.tail_bytes, next.is_sealed);
    }

    pub fn decode(first: u64, value: &[u8]) -> Option<Self> {
        let (header, checksums) = Header::ref_from_prefix(value).ok()?;
        let checksums: Vec<u32> =
            <[U32]>::ref_from_bytes(checksums).ok()?.iter().map(|sum| sum.get()).collect();
        let (span, tail_bytes) = (
            Span::new(Block(header.start.get()), header.blocks.get().into()),
            header.tail_bytes.get().into(),
        );
        let is_sound = (1..=GROUP_BLOCKS).contains(&span.len)
            && (1..=BLOCK_SIZE).contains(&tail_bytes)
            && first.max(span.start.0) <= LARGEST_FILE_BYTES / BLOCK_BYTES
            && (checksums.is_empty() || (checksums.len() as u64 == span.len && span.len <= MOST_BLOCKS));
        is_sound.then_some(Self {
            first,
            span,
            checksums,
            tail_bytes,
            is_sealed: header.flags.get() & SEALED != 0,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let header = Header {
            start: self.span.start.0.into(),
            blocks: (self.span.len as u32).into(),
            tail_bytes: (self.tail_bytes as u16).into(),
            flags: (if self.is_sealed { SEALED } else { 0 }).into(),
        };
        let checksums: Vec<U32> = self.checksums.iter().map(|&sum| sum.into()).collect();
        [header.as_bytes(), checksums.as_bytes()].concat()
    }

    pub fn store(&self, tree: &mut impl NodesMut, ino: Ino) -> Attempt<()> {
        tree.put(ino.key(Kind::Extent, self.first), &self.encode())
    }
}

fn malformed(ino: u64) -> Error {
    Error::damaged(format!("an extent of inode {ino} is malformed"))
}

fn parse((key, value): (Key, &[u8])) -> Attempt<Extent> {
    Extent::decode(key.offset, value).ok_or_else(|| malformed(key.object).into())
}

/// The first `most` whole extents that touch these blocks of the file, in order.
pub fn overlapping(tree: &impl Nodes, ino: Ino, blocks: &Range<u64>, most: usize) -> Attempt<Vec<Extent>> {
    let first = ino.key(Kind::Extent, blocks.start);
    let mut extents: Vec<Extent> = tree.at_or_before(first)?.map(parse).transpose()?.into_iter().collect();
    extents.retain(|extent| extent.end() > blocks.start && !blocks.is_empty());
    let next = extents.first().map_or(blocks.start, Extent::end);
    if next < blocks.end && extents.len() < most {
        for item in tree.range(first.at(blocks.start + 1), first.at(blocks.end - 1), most - extents.len())? {
            extents.push(parse(item)?);
        }
    }
    if extents.windows(2).all(|pair| pair[0].end() <= pair[1].first) {
        Ok(extents)
    } else {
        Err(malformed(ino.0).into())
    }
}

/// The parts of extents that lie in these blocks of the file.
pub fn within(tree: &impl Nodes, ino: Ino, blocks: &Range<u64>, most: usize) -> Attempt<Vec<Extent>> {
    Ok(overlapping(tree, ino, blocks, most)?.iter().filter_map(|extent| extent.within(blocks)).collect())
}

/// Removes the first `most` extents' parts that lie in `blocks`, and returns those parts.
pub fn carve(
    tree: &mut impl NodesMut,
    inode: &mut Inode,
    blocks: &Range<u64>,
    most: usize,
) -> Attempt<Vec<Extent>> {
    let mut parts = Vec::new();
    for extent in overlapping(tree, inode.ino, blocks, most)? {
        // What stays is stored first, so that a node is not emptied only to be made again.
        if let Some(after) = extent.within(&(blocks.end..u64::MAX)) {
            after.store(tree, inode.ino)?;
        }
        match extent.within(&(0..blocks.start)) {
            Some(before) => before.store(tree, inode.ino)?,
            None => drop(tree.remove(inode.ino.key(Kind::Extent, extent.first))?),
        }
        parts.extend(extent.within(blocks));
    }
    inode.blocks = inode.blocks.saturating_sub(parts.iter().map(|part| part.span.len).sum());
    Ok(parts)
}

/// Frees as many of these blocks of the file as one transaction should, and returns where to go on.
pub fn free(transaction: &mut Transaction, inode: &mut Inode, blocks: Range<u64>) -> Attempt<Option<u64>> {
    let parts = carve(transaction, inode, &blocks, MOST_FREED)?;
    parts.iter().try_for_each(|part| transaction.free_blocks(part.span))?;
    Ok(parts.get(MOST_FREED - 1).map(Extent::end))
}

/// Maps blocks that are not mapped, as part of the extents beside them if they fit on.
pub fn insert(tree: &mut impl NodesMut, inode: &mut Inode, extent: &Extent) -> Attempt<()> {
    inode.blocks = inode.blocks.saturating_add(extent.span.len);
    let most = if extent.is_written() { MOST_BLOCKS } else { GROUP_BLOCKS };
    let joins =
        |left: &Extent, right: &Extent| left.leads_to(right) && left.span.len + right.span.len <= most;
    let (key, mut whole) = (inode.ino.key(Kind::Extent, extent.first), Cow::Borrowed(extent));
    if extent.first > 0
        && extent.span.len < most
        && let Some(mut before) =
            tree.at_or_before(key)?.map(parse).transpose()?.filter(|it| joins(it, extent))
    {
        before.absorb(extent);
        whole = Cow::Owned(before);
    }
    let next = key.at(extent.end());
    if whole.span.len < most
        && extent.end() < inode.size.div_ceil(BLOCK_BYTES)
        && let Some(after) =
            tree.get(next)?.map(|it| parse((next, it))).transpose()?.filter(|it| joins(&whole, it))
    {
        whole.to_mut().absorb(&after);
        tree.remove(next)?;
    }
    whole.store(tree, inode.ino)
}

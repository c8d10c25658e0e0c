//! Writing: the data goes to the volume first, and one transaction then points the file at it.

use super::INLINE_BYTES;
use super::extent::{self, Extent, MOST_BLOCKS};
use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Block, Span};
use crate::ahead::ZONE_BLOCKS;
use crate::device::Buffer;
use crate::fs::inode::LARGEST_FILE_BYTES;
use crate::fs::region::{Ledger, Region};
use crate::fs::space::{Need, Purpose, TRACK_BLOCKS};
use crate::fs::store::Claim;
use crate::fs::tree::Kind;
use crate::fs::{Error, Filesystem, Ino, Inode, Result, blob};
use std::borrow::Cow;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The most blocks and the most runs of them that one transaction writes.
const PIECE_BLOCKS: u64 = 256;
const PIECE_SPANS: usize = 16;
/// A file that grows past this is worth a seek, and gets a window of its own.
const LARGE_BLOCKS: u64 = TRACK_BLOCKS;
/// A file of more than 64 GiB has longer zones.
const MOST_ZONES: u64 = 512;

/// What programs have written lately.
#[derive(Default)]
pub struct Written {
    /// The ledger counts a piece's worth at a time, which spares small writes a change to its leaf.
    uncounted_blocks: AtomicU64,
    /// Where the last write to a file began. Files that share an entry only lose a guess.
    beginnings: [AtomicU64; 32],
}

impl Written {
    pub fn uncounted_blocks(&self) -> u64 {
        self.uncounted_blocks.load(Relaxed)
    }

    /// Notes a write, and returns whether it ends where the one before began.
    fn goes_backwards(&self, ino: Ino, blocks: &Range<u64>) -> bool {
        let mark = |block: u64| block ^ ino.0.rotate_left(40);
        let entry = &self.beginnings[(ino.0 % self.beginnings.len() as u64) as usize];
        entry.swap(mark(blocks.start), Relaxed) == mark(blocks.end)
    }

    /// Returns how many blocks the ledger should count now.
    fn add(&self, blocks: u64) -> u64 {
        let uncounted = &self.uncounted_blocks;
        if uncounted.fetch_add(blocks, Relaxed) + blocks >= PIECE_BLOCKS {
            uncounted.swap(0, Relaxed)
        } else {
            0
        }
    }
}

/// Where the blocks of a piece go.
struct Target<'a> {
    /// Consecutive in the file, from the piece's first block on.
    spans: Vec<Span>,
    /// The first of `spans`, if the file has those blocks already.
    in_place: Option<Span>,
    claim: Option<Claim<'a>>,
    need: Need,
}

/// The purpose for which a file takes blocks when it reaches block `end`.
pub(super) fn purpose(ino: Ino, end: u64) -> Purpose {
    if end > LARGE_BLOCKS / 4 { Purpose::LargeFile { ino: ino.0, blocks: end } } else { Purpose::SmallFiles }
}

/// The purpose for which a file takes the blocks of a hole.
///
/// Pieces that come in no order are packed as they come, which costs the writer no seek for each, into a
/// run for each zone of the file, which a reader gets in one sweep.
fn filling(inode: &Inode, hole: Range<u64>, is_backwards: bool) -> Purpose {
    let (ino, length) = (inode.ino.0, inode.size.div_ceil(BLOCK_BYTES));
    if length <= LARGE_BLOCKS || hole.start >= length {
        return purpose(inode.ino, hole.end);
    }
    if is_backwards {
        return Purpose::Backwards { ino };
    }
    let zone = (length / MOST_ZONES).next_power_of_two().max(ZONE_BLOCKS);
    let first = hole.start / zone * zone;
    Purpose::Zone { ino, first, blocks: zone.min(length - first) }
}

impl Filesystem {
    /// Writes `data` at `offset`, and returns how much was written: less only if the rest failed.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        if offset.saturating_add(data.len() as u64) > LARGEST_FILE_BYTES {
            return Err(Error::TooLarge);
        }
        let _changing = self.lock_content(ino)?;
        if !data.is_empty() {
            self.inode(ino)?.check_may_write(offset)?;
        }
        let mut written = 0;
        while written < data.len() {
            match self.write_some(ino, offset + written as u64, &data[written..]) {
                Ok(length) => written += length,
                Err(Error::NoSpace) if written > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(written)
    }

    /// Writes the start of `data`, which is not empty. The caller holds the content lock.
    pub(super) fn write_some(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        let end = offset + data.len() as u64;
        let inode = self.store.query(|tree| Inode::load_file(tree, ino))?;
        if inode.blocks > 0 || end.max(inode.size) > INLINE_BYTES {
            self.move_inline_to_block(&inode)?;
            return self.write_blocks(ino, offset, data);
        }
        let now = self.now();
        let need = if end <= inode.size { Need::Overwrite } else { Need::NewMetadata };
        self.retry_after_reaping(|| {
            self.store.transact(need, |transaction| {
                let (mut inode, mut bytes) =
                    (Inode::load(transaction, ino)?, blob::load(transaction, ino, Kind::Inline)?);
                bytes.resize(bytes.len().max(end as usize), 0);
                bytes[offset as usize..end as usize].copy_from_slice(data);
                blob::store(transaction, ino, Kind::Inline, &bytes)?;
                inode.size = inode.size.max(end);
                inode.touch(now);
                inode.store(transaction).map(|()| data.len())
            })
        })
    }

    /// A file has inline bytes or blocks, never both.
    pub(super) fn move_inline_to_block(&self, inode: &Inode) -> Result<()> {
        if inode.blocks > 0 || inode.size == 0 {
            return Ok(());
        }
        let bytes = self.store.query(|tree| blob::load(tree, inode.ino, Kind::Inline))?;
        if bytes.is_empty() { Ok(()) } else { self.write_blocks(inode.ino, 0, &bytes).map(drop) }
    }

    fn write_blocks(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        let block = offset / BLOCK_BYTES..offset / BLOCK_BYTES + 1;
        let is_overwrite = || self.store.query(|tree| Ok(!extent::within(tree, ino, &block, 1)?.is_empty()));
        loop {
            match self.retry_after_reaping(|| self.write_piece(ino, offset, data)) {
                Err(Error::NoSpace) if is_overwrite()? && self.regain_reserve(ino)? => {}
                other => return other,
            }
        }
    }

    fn write_piece(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        let (first, skipped) = (offset / BLOCK_BYTES, (offset % BLOCK_BYTES) as usize);
        let wanted = first..(offset + data.len() as u64).div_ceil(BLOCK_BYTES).min(first + PIECE_BLOCKS);
        let around = first.saturating_sub(1)..wanted.end + 1;
        let (inode, old) = self.store.query(|tree| {
            Ok((Inode::load(tree, ino)?, extent::within(tree, ino, &around, 2 * PIECE_SPANS)?))
        })?;
        // The piece ends with the last extent that was looked at.
        let wanted =
            first..old.get(2 * PIECE_SPANS - 1).map_or(wanted.end, |last| last.end().min(wanted.end));
        let target = self.place(&inode, &wanted, skipped, &old)?;
        let blocks = first..first + target.spans.iter().map(|span| span.len).sum::<u64>();
        let data = &data[..data.len().min((blocks.end - first) as usize * BLOCK_SIZE - skipped)];
        let (bytes, counted) = self.whole_blocks(ino, &blocks, skipped, data, &old)?;

        let mut extents = Vec::new();
        let mut done = 0;
        for &span in &target.spans {
            self.volume().write(span.start, &bytes[done..][..span.len as usize * BLOCK_SIZE])?;
            for part in span.chunks(MOST_BLOCKS) {
                let end = done + part.len as usize * BLOCK_SIZE;
                extents.push(Extent::holding(
                    first + (done / BLOCK_SIZE) as u64,
                    part,
                    &bytes[done..end.min(counted)],
                ));
                done = end;
            }
        }
        if let (Cow::Owned(bytes), Some(last)) = (&bytes, target.spans.last()) {
            self.parts.tails.keep(Block(last.end().0 - 1), &bytes[bytes.len() - BLOCK_SIZE..]);
        }
        self.commit(ino, &blocks, offset + data.len() as u64, &extents, target).map(|()| data.len())
    }

    /// Chooses blocks for the start of `wanted`, of which the first `skipped` bytes stay as they are.
    fn place(
        &self,
        inode: &Inode,
        wanted: &Range<u64>,
        skipped: usize,
        old: &[Extent],
    ) -> Result<Target<'_>> {
        let mapped: Vec<Extent> = old.iter().filter_map(|extent| extent.within(wanted)).collect();
        let in_place = mapped.first().filter(|head| head.first == wanted.start).filter(|head| {
            let is_appended_to = head.span.len == 1 && head.tail_bytes <= skipped && !head.is_sealed;
            // A write to a bad sector would end the copy that is all that the block has.
            !head.is_written() || (is_appended_to && self.volume().bad_blocks(head.span).is_empty())
        });
        let in_place = in_place.map(|head| head.span);
        let start = wanted.start + in_place.map_or(0, |span| span.len);
        // New blocks stop at reserved ones, which the next piece fills in place.
        let later = &mapped[usize::from(in_place.is_some())..];
        let end =
            later.iter().find(|extent| !extent.is_written()).map_or(wanted.end, |reserved| reserved.first);
        // An overwrite ends at the first hole, so that a lack of space for the hole cannot stop it.
        let replaced_to = later.iter().fold(start, |to, it| if it.first == to { it.end() } else { to });
        let is_overwrite = replaced_to.min(end) > start;
        let end = if is_overwrite { replaced_to.min(end) } else { end };
        let mut target =
            Target { spans: in_place.into_iter().collect(), in_place, claim: None, need: Need::Overwrite };
        if start < end {
            let before = old.iter().find_map(|extent| extent.within(&(start.saturating_sub(1)..start)));
            let is_backwards =
                self.parts.written.goes_backwards(inode.ino, &(start..end)) && before.is_none();
            let claimed = match is_overwrite {
                true => {
                    self.store.claim(Need::Replacement, Purpose::SmallFiles, None, end - start, PIECE_SPANS)
                }
                false => match filling(inode, start..end, is_backwards) {
                    backwards @ Purpose::Backwards { .. } => {
                        self.store.claim(Need::NewData, backwards, None, end - start, 1)
                    }
                    purpose => {
                        let goal = before.map(|extent| extent.span.end());
                        self.store.claim(Need::NewData, purpose, goal, end - start, PIECE_SPANS)
                    }
                },
            };
            match claimed {
                Ok(claim) => {
                    target.spans.extend_from_slice(claim.spans());
                    target.claim = Some(claim);
                    // An overwrite's claim may have taken all that its need allows.
                    target.need = if is_overwrite { Need::Removal } else { Need::NewMetadata };
                }
                Err(Error::NoSpace) if in_place.is_some() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(target)
    }

    /// `data` with what its first and last block already hold, and how many of those bytes count.
    fn whole_blocks<'a>(
        &self,
        ino: Ino,
        blocks: &Range<u64>,
        skipped: usize,
        data: &'a [u8],
        old: &[Extent],
    ) -> Result<(Cow<'a, [u8]>, usize)> {
        let (size, end) = ((blocks.end - blocks.start) as usize * BLOCK_SIZE, skipped + data.len());
        if data.len() == size {
            return Ok((Cow::Borrowed(data), size));
        }
        let (mut bytes, mut counted) = (vec![0; size], end);
        let mut edges = vec![blocks.start, blocks.end - 1];
        edges.dedup();
        for block in edges {
            let at = (block - blocks.start) as usize * BLOCK_SIZE;
            let held =
                old.iter().find_map(|extent| extent.within(&(block..block + 1))).filter(Extent::is_written);
            if let Some(held) = held.filter(|held| at < skipped || end < at + held.tail_bytes) {
                bytes[at..][..held.tail_bytes]
                    .copy_from_slice(&self.read_block(ino, &held)?[..held.tail_bytes]);
                counted = counted.max(at + held.tail_bytes);
            }
        }
        bytes[skipped..end].copy_from_slice(data);
        Ok((Cow::Owned(bytes), counted))
    }

    /// Reads and checks an extent of one written block.
    pub(super) fn read_block(&self, ino: Ino, extent: &Extent) -> Result<Box<[u8]>> {
        if let Some(block) = self.parts.tails.find(extent) {
            return Ok(block);
        }
        let mut block = Buffer::zeroed(BLOCK_SIZE);
        if self.volume().read(extent.span.start, &mut block).is_err() || !extent.verifies(0, &block) {
            self.recover_extent(ino, extent, &mut block)?;
        }
        Ok(block[..].into())
    }

    fn commit(
        &self,
        ino: Ino,
        blocks: &Range<u64>,
        end: u64,
        extents: &[Extent],
        target: Target,
    ) -> Result<()> {
        let now = self.now();
        let counted = self.parts.written.add(blocks.end - blocks.start);
        self.store.transact(target.need, |transaction| {
            let mut inode = Inode::load(transaction, ino)?;
            if inode.blocks == 0 {
                blob::store(transaction, ino, Kind::Inline, &[])?;
            } else {
                let replaced = extent::carve(transaction, &mut inode, blocks, usize::MAX)?;
                let mut freed = replaced.iter().filter(|old| Some(old.span) != target.in_place);
                freed.try_for_each(|old| transaction.free_blocks(old.span))?;
            }
            target.claim.iter().flat_map(Claim::spans).for_each(|&span| transaction.use_blocks(span));
            for extent in extents {
                extent::insert(transaction, &mut inode, extent)?;
                extent.written().into_iter().for_each(|written| transaction.depend_on(written));
            }
            let [first, last] = [blocks.start, blocks.end - 1].map(|block| Region::holding(&inode, block));
            for region in
                [first].into_iter().chain((last != first).then_some(last)).filter(|_| inode.links > 0)
            {
                region.mark(transaction)?;
            }
            if counted > 0 {
                Ledger::edit(transaction, |ledger| ledger.add_written(counted))?;
            }
            inode.size = inode.size.max(end);
            inode.touch(now);
            inode.store(transaction)
        })?;
        target.claim.into_iter().for_each(Claim::keep);
        Ok(())
    }
}

//! Holes: reserving blocks, punching them out, zeroing them, and finding them.

use super::extent::{self, Extent};
use super::write::purpose;
use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Block};
use crate::fs::inode::LARGEST_FILE_BYTES;
use crate::fs::space::Need;
use crate::fs::tree::Kind;
use crate::fs::{Error, Filesystem, Ino, Inode, Result, blob};
use std::ops::Range;

const EXTENTS_AT_ONCE: usize = 64;

/// What to look for. Reserved blocks count as a hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

fn byte_range(offset: u64, length: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(length).filter(|&end| end <= LARGEST_FILE_BYTES).ok_or(Error::TooLarge)?;
    if length == 0 { Err(Error::Invalid) } else { Ok(offset..end) }
}

impl Filesystem {
    /// Reserves blocks for the holes in a range. What was reserved before space ran out stays so.
    pub fn reserve(&self, ino: Ino, offset: u64, length: u64, keep_size: bool) -> Result<()> {
        let bytes = byte_range(offset, length)?;
        let _changing = self.lock_content(ino)?;
        self.reserve_holes(ino, &bytes)?;
        self.extend_to(ino, if keep_size { 0 } else { bytes.end })
    }

    /// Makes a range read as zeros, with all its blocks reserved. Only its holes take more space, and they
    /// come first, so a lack of it changes no byte.
    pub fn zero(&self, ino: Ino, offset: u64, length: u64, keep_size: bool) -> Result<()> {
        let bytes = byte_range(offset, length)?;
        let _changing = self.lock_content(ino)?;
        self.inode(ino)?.check_may_change()?;
        self.reserve_holes(ino, &bytes)?;
        let (mut blocks, mut goal) = (self.zero_edges(ino, &bytes)?, None);
        while let Some(old) = self.store.query(|tree| extent::within(tree, ino, &blocks, 1))?.pop() {
            self.volume().before_waiting();
            let new = match old.is_written().then(|| self.unwrite(ino, &old, blocks.end, goal)) {
                None => old,
                Some(Err(Error::NoSpace)) if self.regain_reserve(ino)? => continue,
                Some(new) => new?,
            };
            (blocks.start, goal) = (new.end(), Some(new.span.end()));
        }
        self.extend_to(ino, if keep_size { 0 } else { bytes.end })
    }

    /// Puts reserved blocks in the place of the start of `old`, as an overwrite puts written ones there. The
    /// old blocks cannot be the reserved ones: those are filled in place, and a recovery may still need them.
    fn unwrite(&self, ino: Ino, old: &Extent, end: u64, goal: Option<Block>) -> Result<Extent> {
        let claim = self.retry_after_reaping(|| {
            self.store.claim(Need::Replacement, purpose(ino, end), goal, old.span.len, 1)
        })?;
        let reserved = Extent::reserved(old.first, claim.spans()[0]);
        self.store.transact(Need::Removal, |transaction| {
            let mut inode = Inode::load(transaction, ino)?;
            extent::free(transaction, &mut inode, reserved.first..reserved.end())?;
            transaction.use_blocks(reserved.span);
            extent::insert(transaction, &mut inode, &reserved)?;
            inode.store(transaction)
        })?;
        claim.keep();
        Ok(reserved)
    }

    fn reserve_holes(&self, ino: Ino, bytes: &Range<u64>) -> Result<()> {
        let inode = self.store.query(|tree| Inode::load_file(tree, ino))?;
        inode.check_may_grow()?;
        self.move_inline_to_block(&inode)?;
        let (mut blocks, mut goal) = (bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES), None);
        while !blocks.is_empty() {
            if goal.is_some() {
                self.volume().before_waiting();
            }
            let next = self.store.query(|tree| extent::within(tree, ino, &blocks, 1))?.pop();
            if let Some(mapped) = next.as_ref().filter(|next| next.first == blocks.start) {
                (blocks.start, goal) = (mapped.end(), Some(mapped.span.end()));
                continue;
            }
            let hole = next.map_or(blocks.end, |next| next.first) - blocks.start;
            let claim = self.retry_after_reaping(|| {
                self.store.claim(Need::NewData, purpose(ino, blocks.end), goal, hole, 1)
            })?;
            let reserved = Extent::reserved(blocks.start, claim.spans()[0]);
            self.transact_growing(|transaction| {
                let mut inode = Inode::load(transaction, ino)?;
                transaction.use_blocks(reserved.span);
                extent::insert(transaction, &mut inode, &reserved)?;
                inode.store(transaction)
            })?;
            claim.keep();
            (blocks.start, goal) = (reserved.end(), Some(reserved.span.end()));
        }
        Ok(())
    }

    /// Notes a change of the file, which is at least `size` bytes long afterwards.
    fn extend_to(&self, ino: Ino, size: u64) -> Result<()> {
        let now = self.now();
        self.store.transact(Need::Overwrite, |transaction| {
            let mut inode = Inode::load(transaction, ino)?;
            inode.size = inode.size.max(size);
            inode.touch(now);
            inode.store(transaction)
        })
    }

    /// Makes a range read as zeros, and frees the whole blocks in it. The size stays.
    pub fn punch(&self, ino: Ino, offset: u64, length: u64) -> Result<()> {
        let bytes = byte_range(offset, length)?;
        let _changing = self.lock_content(ino)?;
        self.inode(ino)?.check_may_change()?;
        let whole = self.zero_edges(ino, &bytes)?;
        let (mut next, now) = (Some(whole.start), self.now());
        while let Some(first) = next {
            next = self.store.transact(Need::Removal, |transaction| {
                let mut inode = Inode::load_file(transaction, ino)?;
                let mut inline = blob::load(transaction, ino, Kind::Inline)?;
                inline.iter_mut().take(bytes.end as usize).skip(offset as usize).for_each(|byte| *byte = 0);
                blob::store(transaction, ino, Kind::Inline, &inline)?;
                let next = extent::free(transaction, &mut inode, first..whole.end)?;
                inode.touch(now);
                inode.store(transaction).map(|()| next)
            })?;
            next.inspect(|_| self.volume().before_waiting());
        }
        Ok(())
    }

    /// Zeroes the parts of blocks at both ends of a range, and returns the whole blocks between them.
    fn zero_edges(&self, ino: Ino, bytes: &Range<u64>) -> Result<Range<u64>> {
        let whole = bytes.start.div_ceil(BLOCK_BYTES)..bytes.end / BLOCK_BYTES;
        let head_end = (whole.start * BLOCK_BYTES).min(bytes.end);
        self.zero_in_block(ino, bytes.start..head_end)?;
        self.zero_in_block(ino, (whole.end * BLOCK_BYTES).max(head_end)..bytes.end).map(|()| whole)
    }

    /// Writes zeros over the bytes of a range within one block that the block holds.
    fn zero_in_block(&self, ino: Ino, bytes: Range<u64>) -> Result<()> {
        let block = bytes.start / BLOCK_BYTES;
        let held = self.store.query(|tree| extent::within(tree, ino, &(block..block + 1), 1))?.pop();
        let held_end =
            held.filter(Extent::is_written).map_or(0, |held| block * BLOCK_BYTES + held.tail_bytes as u64);
        match bytes.end.min(held_end).saturating_sub(bytes.start) as usize {
            0 => Ok(()),
            length => self.write_some(ino, bytes.start, &[0; BLOCK_SIZE][..length]).map(drop),
        }
    }

    /// The first offset from `offset` on that holds what is looked for. The end is a hole.
    pub fn seek(&self, ino: Ino, offset: u64, wanted: Seek) -> Result<u64> {
        let (size, has_inline) = self.store.query(|tree| {
            let inode = Inode::load_file(tree, ino)?;
            Ok((inode.size, inode.blocks == 0 && !blob::load(tree, ino, Kind::Inline)?.is_empty()))
        })?;
        if offset >= size {
            return Err(Error::PastEnd);
        }
        if has_inline && offset < BLOCK_BYTES {
            return Ok(if wanted == Seek::Data { offset } else { size.min(BLOCK_BYTES) });
        }
        let mut blocks = offset / BLOCK_BYTES..size.div_ceil(BLOCK_BYTES);
        let at = |block: u64| (block * BLOCK_BYTES).clamp(offset, size);
        loop {
            let extents = self.store.query(|tree| extent::within(tree, ino, &blocks, EXTENTS_AT_ONCE))?;
            for extent in &extents {
                match wanted {
                    Seek::Data if extent.is_written() => return Ok(at(extent.first)),
                    Seek::Hole if !extent.is_written() || extent.first > blocks.start => {
                        return Ok(at(blocks.start));
                    }
                    _ => blocks.start = extent.end(),
                }
            }
            if extents.len() < EXTENTS_AT_ONCE {
                return if wanted == Seek::Hole { Ok(at(blocks.start)) } else { Err(Error::PastEnd) };
            }
            self.volume().before_waiting();
        }
    }
}

//! Reading, with every block checked.
//!
//! A read takes no lock on the file. If a writer frees a block under it, the checksum fails, the
//! extents are found to have changed, and the read starts again.

use super::extent::{self, Extent};
use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Span};
use crate::ahead::Subject;
use crate::device::Buffer;
use crate::fs::tree::Kind;
use crate::fs::{Filesystem, Ino, Inode, Result, blob};
use crate::volume::Held;
use std::ops::Range;

/// What a range of a file consists of.
#[derive(PartialEq)]
struct Content {
    /// The end of the range, or of the file if that comes first.
    end: u64,
    size: u64,
    inline: Vec<u8>,
    extents: Vec<Extent>,
}

impl Filesystem {
    /// Reads up to `length` bytes at `offset`, using `buffer` for them.
    pub fn read<'a>(&self, ino: Ino, offset: u64, length: usize, buffer: &'a mut Buffer) -> Result<&'a [u8]> {
        let (bytes, lent) = self.read_or_lend(ino, offset, length, buffer)?;
        if let Some(blocks) = lent.as_ref().and_then(Held::wait) {
            buffer[..blocks.len()].copy_from_slice(blocks);
        }
        Ok(&buffer[bytes])
    }

    /// Like [`Filesystem::read`], and saves a copy: the bytes are that range of the blocks that are
    /// returned, or else of `buffer`.
    pub fn read_or_lend(
        &self,
        ino: Ino,
        offset: u64,
        length: usize,
        buffer: &mut Buffer,
    ) -> Result<(Range<usize>, Option<Held>)> {
        let first = offset / BLOCK_BYTES;
        let mut content = self.content(ino, offset, length)?;
        let lent = loop {
            if content.end <= offset {
                return Ok((0..0, None));
            }
            let blocks = buffer.scratch((content.end.div_ceil(BLOCK_BYTES) - first) as usize * BLOCK_SIZE);
            let error = match self.fill(ino, &content, first, blocks) {
                Ok(lent) => break lent,
                Err(error) => error,
            };
            let again = self.content(ino, offset, length)?;
            if (Content { size: again.size, ..content }) == again {
                return Err(error);
            }
            content = again;
        };
        let start = (offset % BLOCK_BYTES) as usize;
        Ok((start..start + (content.end - offset) as usize, lent))
    }

    fn content(&self, ino: Ino, offset: u64, length: usize) -> Result<Content> {
        self.store.query(|tree| {
            let inode = Inode::load_file(tree, ino)?;
            let end = offset.saturating_add(length as u64).min(inode.size);
            let mut content = Content { end, size: inode.size, inline: Vec::new(), extents: Vec::new() };
            if inode.blocks > 0 && offset < end {
                let blocks = offset / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES);
                for part in
                    extent::within(tree, ino, &blocks, usize::MAX)?.into_iter().filter(Extent::is_written)
                {
                    match content.extents.last_mut() {
                        Some(last) if last.leads_to(&part) => last.absorb(&part),
                        _ => content.extents.push(part),
                    }
                }
            } else if offset < BLOCK_BYTES {
                content.inline = blob::load(tree, ino, Kind::Inline)?;
                content.inline.truncate(BLOCK_SIZE);
            }
            Ok(content)
        })
    }

    /// Fills `blocks`, which start at block `first` of the file, or returns them from elsewhere.
    fn fill(&self, ino: Ino, content: &Content, first: u64, blocks: &mut [u8]) -> Result<Option<Held>> {
        let mut filled = content.inline.len();
        blocks[..filled].copy_from_slice(&content.inline);
        let mut lent = None;
        if !content.extents.is_empty() {
            let spans: Vec<Span> = content.extents.iter().map(|extent| extent.span).collect();
            let subject = Subject::File {
                object: ino.0,
                blocks: first..content.end.div_ceil(BLOCK_BYTES),
                length: content.size.div_ceil(BLOCK_BYTES),
            };
            let mut demand = self.volume().demand(subject, &spans)?;
            for extent in &content.extents {
                let (start, is_all) =
                    ((extent.first - first) as usize * BLOCK_SIZE, extent.bytes() == blocks.len());
                blocks[filled..start].fill(0);
                filled = start + extent.bytes();
                let own = &mut blocks[start..][..extent.span.len as usize * BLOCK_SIZE];
                let read = demand.read(extent.span, own);
                let held = read.as_ref().ok().and_then(Option::as_ref).and_then(Held::wait);
                let is_good = |(index, block)| extent.verifies(index, block);
                if read.is_err() || !held.unwrap_or(own).chunks(BLOCK_SIZE).enumerate().all(is_good) {
                    self.recover_extent(ino, extent, own)?;
                } else if is_all {
                    lent = read?;
                } else if let Some(held) = held {
                    own.copy_from_slice(held);
                }
            }
            let coming = demand.coming.take();
            drop(demand);
            coming.iter().for_each(|coming| self.unobserved().read_ahead(coming));
        }
        blocks[filled..].fill(0);
        Ok(lent)
    }
}

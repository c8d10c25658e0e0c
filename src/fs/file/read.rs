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
        let first = offset / BLOCK_BYTES;
        let mut content = self.content(ino, offset, length)?;
        loop {
            if content.end <= offset {
                return Ok(&[]);
            }
            let blocks = buffer.scratch((content.end.div_ceil(BLOCK_BYTES) - first) as usize * BLOCK_SIZE);
            let Err(error) = self.fill(ino, &content, first, blocks) else { break };
            let again = self.content(ino, offset, length)?;
            if (Content { size: again.size, ..content }) == again {
                return Err(error);
            }
            content = again;
        }
        let start = (offset % BLOCK_BYTES) as usize;
        Ok(&buffer[start..start + (content.end - offset) as usize])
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

    /// Fills `blocks`, which start at block `first` of the file.
    fn fill(&self, ino: Ino, content: &Content, first: u64, blocks: &mut [u8]) -> Result<()> {
        let mut filled = content.inline.len();
        blocks[..filled].copy_from_slice(&content.inline);
        if !content.extents.is_empty() {
            let spans: Vec<Span> = content.extents.iter().map(|extent| extent.span).collect();
            let subject = Subject::File {
                object: ino.0,
                blocks: first..content.end.div_ceil(BLOCK_BYTES),
                length: content.size.div_ceil(BLOCK_BYTES),
            };
            let mut demand = self.volume().demand(subject, &spans)?;
            for extent in &content.extents {
                let start = (extent.first - first) as usize * BLOCK_SIZE;
                blocks[filled..start].fill(0);
                filled = start + extent.bytes();
                let own = &mut blocks[start..][..extent.span.len as usize * BLOCK_SIZE];
                let is_good = |(index, block)| extent.verifies(index, block);
                if demand.read(extent.span, own).is_err() || !own.chunks(BLOCK_SIZE).enumerate().all(is_good)
                {
                    self.recover_extent(ino, extent, own)?;
                }
            }
            let coming = demand.coming.take();
            drop(demand);
            coming.iter().for_each(|coming| self.unobserved().read_ahead(coming));
        }
        blocks[filled..].fill(0);
        Ok(())
    }
}

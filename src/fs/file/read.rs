//! Reading, with every block checked.
//!
//! A read takes no lock on the file. If a writer frees a block under it, the checksum fails, the
//! extents are found to have changed, and the read starts again.

use super::extent::{self, Extent};
use crate::device::Buffer;
use crate::fs::tree::Kind;
use crate::fs::{Error, Filesystem, Ino, Inode, Result, blob};
use crate::layout::{BLOCK_BYTES, BLOCK_SIZE};

/// What a range of a file consists of.
#[derive(PartialEq)]
struct Content {
    /// The end of the range, or of the file if that comes first.
    end: u64,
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
            let Err(error) = self.fill(&content, first, blocks) else { break };
            let again = self.content(ino, offset, length)?;
            if again == content {
                return Err(error);
            }
            content = again;
        }
        self.read_ahead(ino, &content.extents);
        Ok(&buffer[(offset % BLOCK_BYTES) as usize..][..(content.end - offset) as usize])
    }

    fn content(&self, ino: Ino, offset: u64, length: usize) -> Result<Content> {
        self.store.query(|tree| {
            let inode = Inode::load_file(tree, ino)?;
            let end = offset.saturating_add(length as u64).min(inode.size);
            let mut content = Content { end, inline: Vec::new(), extents: Vec::new() };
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
    fn fill(&self, content: &Content, first: u64, blocks: &mut [u8]) -> Result<()> {
        let mut filled = content.inline.len();
        blocks[..filled].copy_from_slice(&content.inline);
        for extent in &content.extents {
            let start = (extent.first - first) as usize * BLOCK_SIZE;
            blocks[filled..start].fill(0);
            self.read_extent(extent, &mut blocks[start..][..extent.span.len as usize * BLOCK_SIZE])?;
            filled = start + extent.bytes();
        }
        blocks[filled..].fill(0);
        Ok(())
    }

    /// Reads and checks the blocks of an extent that is written.
    pub(super) fn read_extent(&self, extent: &Extent, blocks: &mut [u8]) -> Result<()> {
        self.volume().read(extent.span.start, blocks)?;
        match blocks.chunks(BLOCK_SIZE).enumerate().find(|(index, block)| !extent.verifies(*index, block)) {
            None => Ok(()),
            Some((index, _)) => {
                let offset = (extent.first + index as u64) * BLOCK_BYTES;
                Err(Error::damaged(format!("the block at byte {offset} fails its checksum")))
            }
        }
    }
}

//! Changing a file's size. Shrinking writes no data, so it works on a full filesystem.

use super::INLINE_BYTES;
use super::extent::{self, Extent};
use crate::address::BLOCK_BYTES;
use crate::fs::inode::LARGEST_FILE_BYTES;
use crate::fs::space::Need;
use crate::fs::store::Transaction;
use crate::fs::tree::{Attempt, Kind};
use crate::fs::{Error, Filesystem, Ino, Inode, Result, blob, orphan};
use crate::volume::checksum;

/// A change of size, with everything that it needs from the disk.
pub struct Resize {
    size: u64,
    /// The checksum of what is left of the block that the new end cuts.
    tail_checksum: Option<u32>,
}

impl Filesystem {
    /// The caller holds the content lock until the result is applied.
    pub(in crate::fs) fn prepare_resize(&self, ino: Ino, size: u64) -> Result<Resize> {
        if size > LARGEST_FILE_BYTES {
            return Err(Error::TooLarge);
        }
        let (block, kept) = (size / BLOCK_BYTES, (size % BLOCK_BYTES) as usize);
        let inode = self.store.query(|tree| Inode::load_file(tree, ino))?;
        if size > INLINE_BYTES {
            self.move_inline_to_block(&inode)?;
        }
        let last = self.store.query(|tree| extent::within(tree, ino, &(block..block + 1), 1))?.pop();
        let cut = last.filter(|last| last.is_written() && (1..last.tail_bytes).contains(&kept));
        let tail_checksum =
            cut.map(|last| self.read_block(ino, &last).map(|block| checksum(&block[..kept]))).transpose()?;
        Ok(Resize { size, tail_checksum })
    }

    /// Frees the rest of the blocks beyond a file's size. The caller holds the content lock.
    pub(in crate::fs) fn finish_shrinking(&self, ino: Ino) -> Result<Inode> {
        self.volume().before_waiting();
        loop {
            let step = self.store.transact(Need::Removal, |transaction| {
                let mut inode = Inode::load(transaction, ino)?;
                let size = inode.size;
                let is_done = orphan::shed(transaction, &mut inode, size)?;
                inode.store(transaction).map(|()| (inode, is_done))
            });
            if let (inode, true) = step.inspect_err(|_| self.parts.orphans.note_unshrunk(ino))? {
                return Ok(inode);
            }
        }
    }
}

impl Resize {
    /// Sets the size, and returns whether all blocks beyond it are freed too. The caller stores the inode.
    pub fn apply(&self, transaction: &mut Transaction, inode: &mut Inode) -> Attempt<bool> {
        if self.size > std::mem::replace(&mut inode.size, self.size) {
            return Ok(true);
        }
        if inode.blocks == 0 {
            let mut bytes = blob::load(transaction, inode.ino, Kind::Inline)?;
            bytes.truncate(self.size as usize);
            return blob::store(transaction, inode.ino, Kind::Inline, &bytes).map(|()| true);
        }
        if let Some(sum) = self.tail_checksum {
            let block = self.size / BLOCK_BYTES;
            for old in extent::carve(transaction, inode, &(block..block + 1), 1)? {
                let tail_bytes = (self.size % BLOCK_BYTES) as usize;
                extent::insert(
                    transaction,
                    inode,
                    &Extent { checksums: vec![sum], tail_bytes, is_sealed: true, ..old },
                )?;
            }
        }
        orphan::shed(transaction, inode, self.size)
    }
}

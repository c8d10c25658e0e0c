//! Writing a file's bad block anew from a hot copy, while programs go on.

use super::extent::{self, Extent};
use crate::address::BLOCK_SIZE;
use crate::device::Buffer;
use crate::fs::space::{Need, Purpose};
use crate::fs::store::Claim;
use crate::fs::store::mend::Mending;
use crate::fs::tree::{Kind, Nodes};
use crate::fs::{Filesystem, Ino, Inode, Result};

impl Filesystem {
    /// Checks block `number` of a file wherever it lies now, and mends it if a hot copy is good.
    pub fn mend_block(&self, ino: Ino, number: u64) -> Result<Mending> {
        // The lock keeps writers and tidying off the block. Deleting takes no lock, but waits for a hold.
        self.hold(ino);
        let mending = self.lock_content(ino).and_then(|_unchanging| self.mend_held(ino, number));
        self.release(ino, 1);
        mending
    }

    fn mend_held(&self, ino: Ino, number: u64) -> Result<Mending> {
        let extent = self.store.query(|tree| {
            // A file that had lost its last name before the hold may be losing its blocks right now.
            if tree.get(ino.key(Kind::Inode, 0))?.is_none() || Inode::load(tree, ino)?.links == 0 {
                return Ok(None);
            }
            Ok(extent::within(tree, ino, &(number..number + 1), 1)?.pop().filter(Extent::is_written))
        })?;
        let Some(extent) = extent else { return Ok(Mending::Sound) };
        let (home, mut block) = (extent.span.start, Buffer::zeroed(BLOCK_SIZE));
        if self.volume().read(home, &mut block).is_ok() && extent.verifies(0, &block) {
            return Ok(Mending::Sound);
        }
        let copies = self.volume().copies_of(home);
        let Some(good) = copies.iter().find(|copy| extent.verifies(0, copy)) else {
            return Ok(Mending::Lost);
        };
        // Writing ends the hot copies, so a spare block is at hand before it, in case the sector stays bad.
        let spare = self.store.claim(Need::Replacement, Purpose::SmallFiles, None, 1, 1);
        match (self.store.rewrite(home, good)?, spare) {
            (Mending::BadSector, Ok(spare)) => self.move_block(ino, &extent, good, spare),
            (mending, _) => Ok(mending),
        }
    }

    /// Gives the one block of `old` a new place. The file's times stay as they are.
    fn move_block(&self, ino: Ino, old: &Extent, good: &[u8], spare: Claim) -> Result<Mending> {
        let new = Extent { span: spare.spans()[0], ..old.clone() };
        // This flushes the block, so the record need not wait for it.
        if self.store.rewrite(new.span.start, good)? != Mending::Mended {
            return Ok(Mending::BadSector);
        }
        self.store.transact(Need::Removal, |transaction| {
            let mut inode = Inode::load(transaction, ino)?;
            extent::carve(transaction, &mut inode, &(old.first..old.end()), 1)?;
            transaction.free_blocks(old.span)?;
            transaction.use_blocks(new.span);
            extent::insert(transaction, &mut inode, &new)?;
            inode.store(transaction)
        })?;
        spare.keep();
        self.sync().map(|()| Mending::Mended)
    }
}

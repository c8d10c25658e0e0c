//! Mending a file's blocks while programs go on.

use super::extent::{self, Extent};
use crate::address::{BLOCK_BYTES, BLOCK_SIZE};
use crate::device::Buffer;
use crate::fs::space::{Need, Purpose};
use crate::fs::store::mend::Patient;
use crate::fs::tree::{Kind, Nodes};
use crate::fs::{Error, Filesystem, Ino, Inode, Result};
use crate::volume::{Loss, Mending, Verdict, Verified, Wanted};
use std::ops::Range;

/// For blocks that a program keeps changing, and for a new place beside bad sectors.
const MOST_TRIES: usize = 8;

impl Filesystem {
    /// A verified read of a written extent. A block that is lost makes the file known as damaged.
    fn verify_extent(&self, ino: Ino, extent: &Extent, blocks: &mut [u8]) -> Result<Verified> {
        let is_current = || {
            let now =
                self.store.query(|tree| extent::within(tree, ino, &(extent.first..extent.end()), usize::MAX));
            now.is_ok_and(|parts| {
                parts.iter().map(|part| part.span.len).sum::<u64>() == extent.span.len
                    && parts.iter().all(|part| {
                        let old = extent.within(&(part.first..part.end()));
                        old.is_some_and(|old| old.span == part.span && old.checksums == part.checksums)
                    })
            })
        };
        let wanted = Wanted {
            home: extent.span,
            twin: None,
            known: None,
            holds: &|index, block| extent.verifies(index, block),
            is_current: &is_current,
            // One write changes all sources of file data.
            is_at_rest: &|| true,
        };
        let verified = self.volume().read_verified(&wanted, blocks)?;
        for (number, verdict) in (extent.first..).zip(&verified.blocks) {
            if verdict.home == Mending::Lost && !verified.is_outdated {
                self.volume().health().damage().add_file(ino.0, Loss::Data, number..number + 1, "");
            }
        }
        Ok(verified)
    }

    /// Reads a written extent that was found wrong, from whichever sources are good.
    pub(super) fn recover_extent(&self, ino: Ino, extent: &Extent, blocks: &mut [u8]) -> Result<()> {
        let verified = self.verify_extent(ino, extent, blocks)?;
        let with = |mending| (extent.first..).zip(&verified.blocks).filter(move |(_, it)| it.home == mending);
        with(Mending::BadSector).for_each(|(number, _)| self.store.admit(Patient::Block(ino, number)));
        let Some(offset) = with(Mending::Lost).next().map(|(number, _)| number * BLOCK_BYTES) else {
            return Ok(());
        };
        let damaged = || Error::damaged(format!("the block at byte {offset} fails its checksum"));
        Err(verified.failure.map_or_else(damaged, Error::from))
    }

    /// Checks every source of these blocks of a file, at most an extent's worth, wherever they lie now.
    /// Mends the bad ones, and moves a block whose sector stays bad. Returns what came of each that is written.
    pub fn mend_blocks(&self, ino: Ino, blocks: Range<u64>) -> Result<Vec<(u64, Verdict)>> {
        let (mut verdicts, mut buffer, mut next) = (Vec::new(), Buffer::default(), blocks.start);
        let mut tries = 0..MOST_TRIES;
        while let Some(extent) =
            self.store.query(|tree| extent::within(tree, ino, &(next..blocks.end), 1))?.pop()
        {
            if extent.is_written() {
                let good = buffer.scratch(extent.span.len as usize * BLOCK_SIZE);
                let verified = self.verify_extent(ino, &extent, good)?;
                if verified.is_outdated && tries.next().is_some() {
                    continue;
                }
                let judged = verified.blocks.into_iter().filter(|_| !verified.is_outdated);
                for ((number, mut verdict), good) in (extent.first..).zip(judged).zip(good.chunks(BLOCK_SIZE))
                {
                    if let Some(old) =
                        extent.within(&(number..number + 1)).filter(|_| verdict.home == Mending::BadSector)
                        && self.move_block(ino, &old, good).unwrap_or(false)
                    {
                        self.volume().note_rescued(old.span.start);
                        verdict.home = Mending::Moved;
                    }
                    verdicts.push((number, verdict));
                }
            }
            next = extent.end();
        }
        Ok(verdicts)
    }

    /// Gives the one block of `old` a new place, and returns whether it could. The file's times stay as they are.
    fn move_block(&self, ino: Ino, old: &Extent, good: &[u8]) -> Result<bool> {
        // A writer may be about to change the block in place.
        let _unchanging = self.parts.content_locks.lock(self.volume().context(), ino);
        for _ in (0..MOST_TRIES).take_while(|_| self.is_attached()) {
            let spare = self.store.claim(Need::Replacement, Purpose::SmallFiles, None, 1, 1)?;
            let new = Extent { span: spare.spans()[0], ..old.clone() };
            self.volume().write(new.span.start, good).and_then(|()| self.volume().flush())?;
            if !self.volume().has_kept(new.span.start, good) {
                continue;
            }
            let is_moved = self.store.transact_unasked(|transaction| {
                let blocks = old.first..old.end();
                if transaction.get(ino.key(Kind::Inode, 0))?.is_none()
                    || extent::within(transaction, ino, &blocks, 1)?.first() != Some(old)
                {
                    return Ok(false);
                }
                // The count of blocks comes out as it was, so the inode is not stored.
                let mut inode = Inode::load(transaction, ino)?;
                extent::carve(transaction, &mut inode, &blocks, 1)?;
                transaction.free_blocks(old.span)?;
                transaction.use_blocks(new.span);
                new.written().into_iter().for_each(|written| transaction.depend_on(written));
                extent::insert(transaction, &mut inode, &new).map(|()| true)
            })?;
            if is_moved {
                spare.keep();
            }
            return self.sync().map(|()| is_moved);
        }
        Ok(false)
    }

    /// Mends what readers had to leave, and stores what is new of the volume's health.
    pub fn keep_healthy(&self) -> Result<()> {
        let may_write = |_: &Patient| self.is_attached() && self.volume().check_writable().is_ok();
        for patient in self.store.take_patients().into_iter().take_while(may_write) {
            let mended = match patient {
                Patient::Node(key, pointer) => self.store.mend_node(key, pointer).map(drop),
                Patient::Block(ino, number) => self.mend_blocks(ino, number..number + 1).map(drop),
            };
            mended.unwrap_or_else(|error| log::warn!("a bad block could not be mended: {error}"));
        }
        self.volume().look_into_failures();
        Ok(self.volume().store_health()?)
    }
}

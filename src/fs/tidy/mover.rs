//! Moving blocks of files, while programs use them.
//!
//! The blocks are copied with no lock held, and an ordinary transaction then points the files at
//! the copies of those that are still the same. Checksums go with their blocks and are never made anew.

use super::reader::Reader;
use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Block, Span};
use crate::device::Buffer;
use crate::fs::file::extent::{self, Extent};
use crate::fs::region::Ledger;
use crate::fs::store::{Loan, Transaction};
use crate::fs::tree::{Abort, Attempt};
use crate::fs::{Error, Ino, Inode, Result};
use crate::volume::Mending;
use std::collections::BTreeSet;

const PARCELS_AT_ONCE: usize = 32;

/// Blocks of a file from block `first` on, which lie in `from` and are to lie from `to` on.
#[derive(Clone, Copy)]
pub struct Move {
    pub ino: Ino,
    pub first: u64,
    pub from: Span,
    pub to: Block,
}

/// An extent on its way.
struct Parcel {
    ino: Ino,
    extent: Extent,
    to: Block,
    /// The number of its first block in the buffer.
    slot: usize,
}

impl Parcel {
    fn source(&self) -> Span {
        self.extent.span
    }

    fn target(&self) -> Span {
        Span::new(self.to, self.extent.span.len)
    }

    fn part(&self, extent: Extent) -> Self {
        let skipped = extent.first - self.extent.first;
        Self { ino: self.ino, extent, to: self.to + skipped, slot: self.slot + skipped as usize }
    }

    /// What is left of it between these slots.
    fn without(&self, slots: &BTreeSet<usize>) -> Vec<Self> {
        let lost = slots.range(self.slot..self.slot + self.extent.checksums.len());
        let mut next = self.extent.first;
        let ends = lost.map(|slot| self.extent.first + (slot - self.slot) as u64).chain([self.extent.end()]);
        ends.filter_map(|end| self.extent.within(&(std::mem::replace(&mut next, end + 1)..end)))
            .map(|extent| self.part(extent))
            .collect()
    }

    /// Points the file at the copies of the blocks that have not changed, and returns those.
    fn deliver(&self, transaction: &mut Transaction) -> Attempt<Vec<Self>> {
        let mut inode = match Inode::load(transaction, self.ino) {
            Err(Abort::Failed(Error::NotFound)) => return Ok(Vec::new()),
            other => other?,
        };
        let mut parts =
            extent::within(transaction, self.ino, &(self.extent.first..self.extent.end()), usize::MAX)?;
        parts.retain(|part| self.extent.within(&(part.first..part.end())).as_ref() == Some(part));
        let parts: Vec<Self> = parts.into_iter().map(|part| self.part(part)).collect();
        for part in &parts {
            let moved = Extent { span: part.target(), ..part.extent.clone() };
            // The count of blocks comes out as it was, so the inode is not stored.
            extent::carve(transaction, &mut inode, &(moved.first..moved.end()), 1)?;
            extent::insert(transaction, &mut inode, &moved)?;
            transaction.free_blocks(part.source())?;
            transaction.use_blocks(moved.span);
            moved.written().into_iter().for_each(|written| transaction.depend_on(written));
        }
        Ok(parts)
    }
}

pub struct Mover<'a> {
    pub reader: Reader<'a>,
    pub damaged_blocks: u64,
    buffer: Buffer,
}

impl<'a> Mover<'a> {
    pub fn new(reader: Reader<'a>) -> Self {
        Self { reader, damaged_blocks: 0, buffer: Buffer::default() }
    }

    /// Moves blocks to places that `loan` holds, and returns how many were copied and are in use there.
    pub fn carry_out(&mut self, moves: &[Move], loan: &mut Loan) -> Result<u64> {
        let parcels = self.collect(moves)?;
        let parcels = self.check(parcels, true)?;
        self.write(&parcels)?;
        // The only copy of a block is not given up for one that the disk has not been seen to hold.
        let parcels = self.check(parcels, false)?;
        self.commit(&parcels, loan)
    }

    /// The extents that are still where `moves` say.
    fn collect(&mut self, moves: &[Move]) -> Result<Vec<Parcel>> {
        let (mut parcels, mut slot) = (Vec::new(), 0);
        for &Move { ino, first, from, to } in moves {
            let found = self
                .reader
                .filesystem
                .store
                .query(|it| extent::within(it, ino, &(first..first + from.len), usize::MAX));
            for extent in self.reader.tolerate(found)?.into_iter().flatten() {
                let (skipped, blocks) = (extent.first - first, extent.checksums.len());
                if extent.span.start == from.start + skipped {
                    parcels.push(Parcel { ino, extent, to: to + skipped, slot });
                    slot += blocks;
                }
            }
        }
        self.buffer.scratch(slot * BLOCK_SIZE);
        Ok(parcels)
    }

    /// Reads the sources or the targets in the order of the disk, and returns what passes its checksums.
    fn check(&mut self, parcels: Vec<Parcel>, are_sources: bool) -> Result<Vec<Parcel>> {
        let place = |parcel: &Parcel| if are_sources { parcel.source() } else { parcel.target() };
        let written = parcels.iter().filter(|it| it.extent.is_written()).map(|it| (place(it), it));
        let (reader, mut bad) = (self.reader, BTreeSet::new());
        reader.filesystem.volume().sweep(
            written,
            || reader.pause(),
            |parcel, swept| {
                for (index, block) in swept.blocks().enumerate() {
                    let Some(block) = block.filter(|block| parcel.extent.verifies(index, block)) else {
                        bad.insert(parcel.slot + index);
                        self.report(parcel, index, are_sources)?;
                        continue;
                    };
                    if are_sources {
                        self.buffer[(parcel.slot + index) * BLOCK_SIZE..][..BLOCK_SIZE]
                            .copy_from_slice(block);
                    }
                }
                Ok(())
            },
        )?;
        Ok(if bad.is_empty() {
            parcels
        } else {
            parcels.iter().flat_map(|parcel| parcel.without(&bad)).collect()
        })
    }

    /// Has a bad source mended, or a bad target remembered. A source that a program has overwritten
    /// meanwhile is not damaged.
    fn report(&mut self, parcel: &Parcel, index: usize, is_source: bool) -> Result<()> {
        let (filesystem, block) = (self.reader.filesystem, parcel.extent.first + index as u64);
        let why = if is_source {
            let verdicts = self.reader.tolerate(filesystem.mend_blocks(parcel.ino, block..block + 1))?;
            verdicts.into_iter().flatten().any(|(_, it)| it.home > Mending::Moved).then_some("it is damaged")
        } else {
            let written = &self.buffer[(parcel.slot + index) * BLOCK_SIZE..][..BLOCK_SIZE];
            let is_kept = filesystem.volume().has_kept(parcel.to + index as u64, written);
            (!is_kept).then_some("the disk does not keep its copy")
        };
        if let Some(why) = why {
            self.damaged_blocks += 1;
            let (path, offset) = (filesystem.describe(parcel.ino), block.saturating_mul(BLOCK_BYTES));
            log::error!("{path}: the block at byte {offset} was not moved, because {why}");
        }
        Ok(())
    }

    /// Writes the copies, and has them on the platter.
    fn write(&mut self, parcels: &[Parcel]) -> Result<()> {
        let volume = self.reader.filesystem.volume();
        let written: Vec<&Parcel> = parcels.iter().filter(|parcel| parcel.extent.is_written()).collect();
        let continues = |left: &&Parcel, right: &&Parcel| {
            (left.target().end(), left.slot + left.extent.checksums.len()) == (right.to, right.slot)
        };
        for run in written.chunk_by(continues) {
            for span in
                Span::between(run[0].to, run[run.len() - 1].target().end()).chunks(extent::MOST_BLOCKS)
            {
                self.reader.pause()?;
                let slot = run[0].slot + (span.start - run[0].to) as usize;
                volume
                    .write(span.start, &self.buffer[slot * BLOCK_SIZE..][..span.len as usize * BLOCK_SIZE])?;
            }
        }
        if written.is_empty() { Ok(()) } else { Ok(volume.flush()?) }
    }

    /// A writer may be about to change a block in place, so each file is locked for its transaction.
    fn commit(&self, mut parcels: &[Parcel], loan: &mut Loan) -> Result<u64> {
        let (filesystem, mut copied) = (self.reader.filesystem, 0);
        let blocks =
            |parcels: &[Parcel]| parcels.iter().map(|it| it.extent.checksums.len() as u64).sum::<u64>();
        while let Some(first) = parcels.first() {
            self.reader.pause()?;
            // Only the first is waited for, so that no lock is held up by another.
            let mut locks =
                vec![filesystem.parts.content_locks.lock(filesystem.volume().context(), first.ino)];
            let mut is_locked = |pair: &&[Parcel]| {
                pair[0].ino == pair[1].ino
                    || filesystem.parts.content_locks.try_lock(pair[1].ino).map(|it| locks.push(it)).is_some()
            };
            let group;
            (group, parcels) = parcels.split_at(
                1 + parcels.windows(2).take(PARCELS_AT_ONCE - 1).take_while(&mut is_locked).count(),
            );
            let delivered = filesystem.store.transact_unasked(|transaction| {
                let mut delivered = Vec::new();
                for parcel in group {
                    delivered.extend(parcel.deliver(transaction)?);
                }
                Ledger::edit(transaction, |ledger| ledger.add_moved(blocks(&delivered))).map(|()| delivered)
            });
            drop(locks);
            let delivered = self.reader.tolerate(delivered)?.unwrap_or_default();
            for parcel in &delivered {
                loan.keep(parcel.target());
                filesystem.volume().note_moved(parcel.source(), parcel.to);
            }
            copied += blocks(&delivered);
        }
        Ok(copied)
    }
}

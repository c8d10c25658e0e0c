//! The rules for every device that holds copies. Nothing is copied unchecked, and no copy goes while its
//! home is in use and bad: it may be the last good one.

use super::Table;
use crate::address::{BLOCK_SIZE, Block, Span, SpanSet};
use crate::device::Buffer;
use crate::layout::HotRun;
use crate::volume::disk::MappedDisk;
use crate::volume::{Context, Error, Mending, Result, Supervisor, Verdict, bytes};

/// So many blocks are copied under one update of the table. It bounds the memory that copying takes,
/// and the work that a stop loses.
pub(in crate::volume) const BATCH_BLOCKS: u64 = 4096;
/// The most that is read or written at once, and so the longest that a request waits behind it.
const PIECE_BLOCKS: u64 = 128;

/// Where the copies of a table lie: in a hot area, or on an SSD.
pub(in crate::volume) trait Shelf {
    fn table(&self) -> &Table;

    /// Reads the copies of `run` and counts each fault. Returns the homes of those that could not be read.
    fn read_each(&self, run: &HotRun, into: &mut [u8]) -> Vec<Block>;

    fn is_in_bad_sector(&self, run: &HotRun) -> bool;
}

pub(in crate::volume) struct Keeper<'a> {
    pub shelf: &'a dyn Shelf,
    pub context: &'a Context,
    /// The disk from which homes are read.
    pub disk: &'a MappedDisk,
    pub supervisor: &'a dyn Supervisor,
}

/// `runs`, cut into pieces, in groups of at most [`BATCH_BLOCKS`].
pub(in crate::volume) fn batches(runs: &[HotRun]) -> Vec<Vec<HotRun>> {
    let (mut batches, mut blocks) = (Vec::<Vec<HotRun>>::new(), BATCH_BLOCKS);
    for piece in runs.iter().flat_map(|run| run.home.chunks(PIECE_BLOCKS).map(|part| run.narrowed(part))) {
        if blocks + piece.home.len > BATCH_BLOCKS {
            batches.push(Vec::new());
            blocks = 0;
        }
        blocks += piece.home.len;
        batches.last_mut().into_iter().for_each(|batch| batch.push(piece));
    }
    batches
}

impl Keeper<'_> {
    pub fn proceed(&self) -> Result<()> {
        if self.supervisor.proceed() { Ok(()) } else { Err(Error::Stopped) }
    }

    /// The homes of `runs`, in their order, and those that could not be read. The disk is not asked for a
    /// block that `recall` supplies.
    fn gather(
        &self,
        runs: &[HotRun],
        recall: impl Fn(Block, &mut [u8]) -> bool,
    ) -> Result<(Buffer, Vec<Block>)> {
        let mut data = Buffer::zeroed(bytes(runs.iter().map(|run| run.home.len).sum()));
        let (mut wanted, mut lost, mut at) = (Vec::new(), Vec::new(), 0);
        for run in runs {
            let blocks = run.home.chunks(1).zip(data[at..].chunks_mut(BLOCK_SIZE));
            let recalled: Vec<Span> =
                blocks.filter_map(|(home, into)| recall(home.start, into).then_some(home)).collect();
            let rest = run.home.without(recalled.into_iter()).into_iter();
            wanted.extend(rest.map(|part| (part, (part, at + bytes(part.start - run.home.start)))));
            at += bytes(run.home.len);
        }
        self.disk.sweep(
            self.context,
            wanted,
            || self.proceed(),
            |(home, at), swept| {
                for ((home, block), into) in
                    home.blocks().zip(swept.blocks()).zip(data[at..].chunks_mut(BLOCK_SIZE))
                {
                    block.map_or_else(|| lost.push(home), |block| into.copy_from_slice(block));
                }
                Ok(())
            },
        )?;
        Ok((data, lost))
    }

    /// The content for `runs`, which the table expects. It stops expecting the blocks that are bad. Those are
    /// mended if they can be, and get their copies in a later round.
    pub fn fetch(&self, runs: &[HotRun]) -> Result<Buffer> {
        let (data, mut bad) = self.gather(runs, |home, into| self.supervisor.recall(home, into))?;
        let mut unchecked = &data[..];
        for run in runs {
            let own = unchecked.split_off(..bytes(run.home.len)).unwrap_or_default();
            bad.extend(self.supervisor.suspects(run.home, own));
        }
        bad.iter().for_each(|&home| self.shelf.table().reject(Span::new(home, 1)));
        self.supervisor.verify(&bad).map(|_| data)
    }

    /// The homes of `runs` that are in use and differ from these copies, or where either cannot be read.
    fn disputes(&self, runs: &[HotRun]) -> Result<Vec<Block>> {
        let (mut used, mut disputed, mut copy) = (Vec::new(), SpanSet::default(), Buffer::default());
        for run in runs {
            used.extend(self.supervisor.in_use(run.home)?.into_iter().map(|part| run.narrowed(part)));
        }
        for batch in batches(&used) {
            let (homes, mut doubted) = self.gather(&batch, |_, _| false)?;
            let mut homes = homes.chunks(BLOCK_SIZE);
            for run in &batch {
                self.proceed()?;
                let copy = copy.scratch(bytes(run.home.len));
                doubted.extend(self.shelf.read_each(run, copy));
                let blocks = run.home.blocks().zip(copy.chunks(BLOCK_SIZE)).zip(&mut homes);
                doubted.extend(blocks.filter(|((_, copy), home)| copy != home).map(|((block, _), _)| block));
            }
            doubted.into_iter().for_each(|block| drop(disputed.insert(Span::new(block, 1))));
        }
        let is_served = |block: &Block| self.shelf.table().served().of(Span::new(*block, 1)).next().is_some();
        Ok(disputed.runs().flat_map(Span::blocks).filter(is_served).collect())
    }

    /// Whether the copies of `home` may hold what nothing else does.
    fn is_needed(&self, home: Block, verdict: Verdict) -> bool {
        let copies: Vec<HotRun> = self.shelf.table().served().of(Span::new(home, 1)).collect();
        // A sector that fails today may be read tomorrow.
        let is_wrong = verdict.has_bad_copy && !copies.iter().any(|run| self.shelf.is_in_bad_sector(run));
        verdict.home > Mending::Moved && !(verdict.home == Mending::Lost && is_wrong)
    }

    /// Has the bad homes of `runs` mended. Returns those that stay bad, whose copies must stay too.
    pub fn release(&self, runs: &[HotRun]) -> Result<SpanSet> {
        let (disputed, mut needed) = (self.disputes(runs)?, SpanSet::default());
        for (&home, verdict) in disputed.iter().zip(self.supervisor.verify(&disputed)?) {
            if self.is_needed(home, verdict) {
                needed.insert(Span::new(home, 1));
            }
        }
        Ok(needed)
    }

    /// Ends each copy that is wrong or cannot be read, and counts their blocks.
    pub fn check(&self) -> Result<u64> {
        let (disputed, mut bad) = (self.disputes(self.shelf.table().current().runs())?, 0);
        for (&home, verdict) in disputed.iter().zip(self.supervisor.verify(&disputed)?) {
            if !self.is_needed(home, verdict) {
                bad += u64::from(verdict.has_bad_copy);
                self.shelf.table().outdate(Span::new(home, 1));
            }
        }
        Ok(bad)
    }
}

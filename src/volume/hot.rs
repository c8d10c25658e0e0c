//! The copies in the hot area: making them, and seeing that a stale one is never served.
//!
//! A block's home is always valid, so giving a copy up costs nothing. A write ends the block's copies
//! in memory at once, and on disk before the next anchor. Until then the journal names the block, and
//! a recovery ends them again.

use super::checksum::checksum;
use super::demand::Fetched;
use super::{Error, Result, Supervisor, Volume, stored};
use crate::address::{BLOCK_SIZE, Block, Span, SpanSet};
use crate::ahead::{Copies, Costs, Policy};
use crate::device::Buffer;
use crate::layout::{Comparison, HotRun, HotTable};
use std::sync::Arc;

/// So many blocks are copied under one update of the table. It bounds the memory that copying takes,
/// and the work that a stop loses.
const BATCH_BLOCKS: u64 = 4096;
/// The most that is read or written at once, and so the longest that a request waits behind it.
const PIECE_BLOCKS: u64 = 128;

/// What a write must tell, under one lock.
pub(super) struct Reading {
    pub policy: Policy<Fetched>,
    /// The copies that are being made.
    pub arriving: Copies,
    /// Whether the table on disk names copies that have ended.
    pub is_table_behind: bool,
}

fn bytes(blocks: u64) -> usize {
    blocks as usize * BLOCK_SIZE
}

/// `runs`, cut into pieces, in groups of at most `most` blocks.
fn batches(runs: &[HotRun], most: u64) -> Vec<Vec<HotRun>> {
    let (mut batches, mut blocks) = (Vec::<Vec<HotRun>>::new(), most);
    for piece in runs.iter().flat_map(|run| run.home.chunks(PIECE_BLOCKS).map(|part| run.narrowed(part))) {
        if blocks + piece.home.len > most {
            batches.push(Vec::new());
            blocks = 0;
        }
        blocks += piece.home.len;
        batches.last_mut().into_iter().for_each(|batch| batch.push(piece));
    }
    batches
}

impl Volume {
    /// The most runs that a hot table may have.
    pub fn most_hot_runs(&self) -> usize {
        self.table_record.lock().capacity() / stored::HOT_RUN_SIZE
    }

    pub(super) fn hot_table(&self) -> Arc<HotTable> {
        self.reading.lock().policy.copies().current()
    }

    /// Stops serving `span` from anywhere but its home.
    pub fn drop_copies(&self, span: Span) {
        let reading = &mut *self.reading.lock();
        reading.arriving.outdate(span);
        reading.is_table_behind |= reading.policy.outdate(span);
    }

    /// Brings the table on disk up to date.
    pub fn store_table(&self) -> Result<()> {
        let mut record = self.table_record.lock();
        if !std::mem::take(&mut self.reading.lock().is_table_behind) {
            return Ok(());
        }
        let table = self.hot_table();
        let runs = &table.runs()[..table.runs().len().min(record.capacity() / stored::HOT_RUN_SIZE)];
        record
            .write(&self.disk, &stored::encode_table(runs))
            .inspect_err(|_| self.reading.lock().is_table_behind = true)
    }

    /// Replaces the table by what `change` makes of it and of the copies that have arrived.
    fn change_table(&self, change: impl FnOnce(&HotTable, &HotTable) -> Vec<HotRun>) -> Result<()> {
        let mut reading = self.reading.lock();
        let (present, arrived) =
            (reading.policy.copies().current(), std::mem::take(&mut reading.arriving).current());
        let table = HotTable::new(change(&present, &arrived)).unwrap_or_default();
        if table != *present {
            reading.policy.set_table(Arc::new(table));
            reading.is_table_behind = true;
        }
        drop(reading);
        self.store_table()
    }

    /// Makes `target` the hot table, less the blocks that are written meanwhile or cannot be read.
    pub fn rearrange_hot(&self, target: &HotTable, supervisor: &dyn Supervisor) -> Result<()> {
        self.rearrange_hot_with(target, supervisor, &|_| {})
    }

    /// The same. `progress` is told how many blocks have been copied.
    pub fn rearrange_hot_with(
        &self,
        target: &HotTable,
        supervisor: &dyn Supervisor,
        progress: &dyn Fn(u64),
    ) -> Result<()> {
        let _moving = self.moving.lock();
        self.check_writable()?;
        if target.runs().len() > self.most_hot_runs()
            || !target.runs().iter().all(|run| stored::fits(run, &self.superblock))
        {
            return Err(Error::Invalid("the plan does not fit the hot area".into()));
        }
        let proceed = || if supervisor.proceed() { Ok(()) } else { Err(Error::Stopped) };
        let (mut wanted, mut done) = (Vec::new(), 0);
        proceed()?;
        // No slot is overwritten while the table on disk still uses it.
        self.change_table(|present, _| {
            let Comparison { same, different } = target.compare(present);
            wanted = different;
            same
        })?;
        for batch in batches(&wanted, BATCH_BLOCKS) {
            // From before a home is read, a write to it is noticed.
            self.reading.lock().arriving =
                Copies::new(Arc::new(HotTable::new(batch.clone()).unwrap_or_default()));
            if let Err(error) = self.copy_in(&batch, &proceed).and_then(|()| proceed()) {
                self.reading.lock().arriving = Copies::default();
                return Err(error);
            }
            self.change_table(|present, arrived| HotRun::joined([present.runs(), arrived.runs()].concat()))?;
            done += batch.iter().map(|run| run.home.len).sum::<u64>();
            progress(done);
        }
        Ok(())
    }

    /// Reads the homes of `runs` in the order of the disk, and returns them in the order of `runs`.
    /// What cannot be read is given to `lost`.
    fn gather(
        &self,
        runs: &[HotRun],
        proceed: &dyn Fn() -> Result<()>,
        mut lost: impl FnMut(Span),
    ) -> Result<Buffer> {
        let place =
            |at: &mut usize, run: &HotRun| Some((run.home, std::mem::replace(at, *at + bytes(run.home.len))));
        let mut homes: Vec<(Span, usize)> = runs.iter().scan(0, place).collect();
        let mut data = Buffer::zeroed(bytes(runs.iter().map(|run| run.home.len).sum()));
        let (costs, mut scratch) = (Costs::new(&self.options.profile), Buffer::default());
        homes.sort_unstable();
        for near in costs.sweeps(&homes, |(home, _)| (home.start, home.end())) {
            proceed()?;
            let sweep = near
                .iter()
                .fold(near[0].0, |all, (home, _)| Span::between(all.start, all.end().max(home.end())));
            let swept = scratch.scratch(bytes(sweep.len));
            let is_whole = self.read_logical(sweep, swept).is_ok();
            for &(home, at) in near {
                let part = &mut data[at..][..bytes(home.len)];
                if is_whole {
                    part.copy_from_slice(&swept[bytes(home.start - sweep.start)..][..part.len()]);
                } else if self.read_logical(home, part).is_err() {
                    lost(home);
                }
            }
        }
        Ok(data)
    }

    /// The spans of the hot area that `runs` fill, none longer than a piece.
    fn slot_spans(&self, runs: &[HotRun]) -> Vec<Span> {
        let (area, mut spans) = (self.superblock.hot_area(), Vec::new());
        for near in runs.chunk_by(|a, b| a.slots().end == b.slot) {
            spans.extend(
                Span::between(near[0].copy(area).start, near[near.len() - 1].copy(area).end())
                    .chunks(PIECE_BLOCKS),
            );
        }
        spans
    }

    fn copy_in(&self, runs: &[HotRun], proceed: &dyn Fn() -> Result<()>) -> Result<()> {
        let data = self.gather(runs, proceed, |home| _ = self.reading.lock().arriving.outdate(home))?;
        let (mut rest, mut sums) = (&data[..], Vec::new());
        for span in self.slot_spans(runs) {
            proceed()?;
            let part;
            (part, rest) = rest.split_at(bytes(span.len));
            self.disk.write_pieces(&self.placement().locate(span), part)?;
            sums.push((span, checksum(part)));
        }
        // The copies are on the platter before the table names them.
        self.disk.flush()?;
        let mut scratch = Buffer::default();
        for (span, sum) in sums {
            proceed()?;
            let found = scratch.scratch(bytes(span.len));
            self.read_logical(span, found)?;
            if checksum(found) != sum {
                return Err(std::io::Error::other(format!(
                    "block {} of the hot area did not read back",
                    span.start
                ))
                .into());
            }
        }
        Ok(())
    }

    /// Each copy of `block` that can be read. None of them is checked.
    pub fn copies_of(&self, block: Block) -> Vec<Buffer> {
        let runs: Vec<HotRun> = self.reading.lock().policy.copies().of(Span::new(block, 1)).collect();
        let read = |run: HotRun| {
            let mut copy = Buffer::zeroed(BLOCK_SIZE);
            self.read_logical(run.copy(self.superblock.hot_area()), &mut copy).ok().map(|()| copy)
        };
        runs.into_iter().filter_map(read).collect()
    }

    /// Compares every copy with its home, gives up those that differ or cannot be read, and returns
    /// how many blocks that concerned. Homes should have been mended first.
    pub fn check_copies(&self, supervisor: &dyn Supervisor) -> Result<u64> {
        let _moving = self.moving.lock();
        let proceed = || if supervisor.proceed() { Ok(()) } else { Err(Error::Stopped) };
        let (mut bad, mut copy) = (0, Buffer::default());
        for batch in batches(self.hot_table().runs(), BATCH_BLOCKS) {
            // A home that cannot be read says nothing against its copy, and a free one holds anything.
            let mut unknown = SpanSet::default();
            let homes = self.gather(&batch, &proceed, |home| drop(unknown.insert(home)))?;
            let mut homes = homes.chunks(BLOCK_SIZE);
            for run in &batch {
                proceed()?;
                let copy = copy.scratch(bytes(run.home.len));
                let is_read = self.read_logical(run.copy(self.superblock.hot_area()), copy).is_ok();
                for ((block, copy), home) in run.home.blocks().zip(copy.chunks(BLOCK_SIZE)).zip(&mut homes) {
                    let block = Span::new(block, 1);
                    if !is_read || (copy != home && !unknown.missing(block).is_empty()) {
                        let is_current = self.reading.lock().policy.copies().of(block).next().is_some();
                        bad += u64::from(is_current && !supervisor.in_use(block)?.is_empty());
                        self.drop_copies(block);
                    }
                }
            }
        }
        if self.check_writable().is_ok() { self.store_table().map(|()| bad) } else { Ok(bad) }
    }
}

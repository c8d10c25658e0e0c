//! Making copies, and comparing them with their homes.

use super::Copies;
use crate::address::{BLOCK_SIZE, Span, SpanSet};
use crate::device::Buffer;
use crate::layout::{Comparison, HotRun, HotTable};
use crate::volume::disk::{MappedDisk, stored};
use crate::volume::{Context, Error, Result, Supervisor, bytes, checksum};
use parking_lot::MutexGuard;

/// So many blocks are copied under one update of the table. It bounds the memory that copying takes,
/// and the work that a stop loses.
const BATCH_BLOCKS: u64 = 4096;
/// The most that is read or written at once, and so the longest that a request waits behind it.
const PIECE_BLOCKS: u64 = 128;

/// The one who may change a hot area.
pub(in crate::volume) struct Arranger<'a> {
    copies: &'a Copies,
    context: &'a Context,
    disk: &'a MappedDisk,
    supervisor: &'a dyn Supervisor,
    area: Span,
    _moving: MutexGuard<'a, ()>,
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

impl Copies {
    pub fn arranger<'a>(
        &'a self,
        context: &'a Context,
        disk: &'a MappedDisk,
        supervisor: &'a dyn Supervisor,
    ) -> Arranger<'a> {
        let area = disk.superblock().hot_area();
        Arranger { copies: self, context, disk, supervisor, area, _moving: disk.moving.lock() }
    }
}

impl Arranger<'_> {
    fn proceed(&self) -> Result<()> {
        if self.supervisor.proceed() { Ok(()) } else { Err(Error::Stopped) }
    }

    /// Makes `target` the table. `progress` is told how many blocks have been copied.
    pub fn lay_down(&self, target: &HotTable, progress: &dyn Fn(u64)) -> Result<()> {
        let (copies, superblock) = (self.copies, self.disk.superblock());
        self.disk.raw.check_writable()?;
        if target.runs().len() > copies.most_runs
            || !target.runs().iter().all(|run| stored::fits(run, &superblock))
        {
            return Err(Error::Invalid("the plan does not fit the hot area".into()));
        }
        let (mut wanted, mut done) = (Vec::new(), 0);
        self.proceed()?;
        // No slot is overwritten while the table on disk still uses it.
        copies.change(self.disk, |present, _| {
            let Comparison { same, different } = target.compare(present);
            wanted = different;
            same
        })?;
        for batch in batches(&wanted, BATCH_BLOCKS) {
            copies.expect(&batch);
            self.copy_in(&batch).and_then(|()| self.proceed()).inspect_err(|_| copies.expect(&[]))?;
            copies.change(self.disk, |present, arrived| {
                HotRun::joined([present.runs(), arrived.runs()].concat())
            })?;
            done += batch.iter().map(|run| run.home.len).sum::<u64>();
            progress(done);
        }
        Ok(())
    }

    /// The homes of `runs`, in their order. What cannot be read is given to `lost`.
    fn gather(&self, runs: &[HotRun], mut lost: impl FnMut(Span)) -> Result<Buffer> {
        let place = |at: &mut usize, run: &HotRun| {
            Some((run.home, (run.home, std::mem::replace(at, *at + bytes(run.home.len)))))
        };
        let mut data = Buffer::zeroed(bytes(runs.iter().map(|run| run.home.len).sum()));
        self.disk.sweep(
            self.context,
            runs.iter().scan(0, place),
            || self.proceed(),
            |(home, at), swept| {
                for ((home, block), into) in
                    home.chunks(1).zip(swept.blocks()).zip(data[at..].chunks_mut(BLOCK_SIZE))
                {
                    block.map_or_else(|| lost(home), |block| into.copy_from_slice(block));
                }
                Ok(())
            },
        )?;
        Ok(data)
    }

    /// The spans of the hot area that `runs` fill, none longer than a piece.
    fn slot_spans(&self, runs: &[HotRun]) -> Vec<Span> {
        let whole = |near: &[HotRun]| {
            Span::between(near[0].copy(self.area).start, near[near.len() - 1].copy(self.area).end())
        };
        runs.chunk_by(|a, b| a.slots().end == b.slot)
            .flat_map(|near| whole(near).chunks(PIECE_BLOCKS))
            .collect()
    }

    fn copy_in(&self, runs: &[HotRun]) -> Result<()> {
        let data = self.gather(runs, |home| _ = self.copies.state.write().arriving.outdate(home))?;
        let (mut rest, mut sums) = (&data[..], Vec::new());
        for span in self.slot_spans(runs) {
            self.proceed()?;
            let part;
            (part, rest) = rest.split_at(bytes(span.len));
            self.disk.write(self.context, span, part)?;
            sums.push((span, checksum(part)));
        }
        // The copies are on the platter before the table names them.
        self.disk.raw.flush(self.context)?;
        let mut scratch = Buffer::default();
        for (span, sum) in sums {
            self.proceed()?;
            let found = scratch.scratch(bytes(span.len));
            self.disk.read(self.context, span, found)?;
            if checksum(found) != sum {
                let why = format!("block {} of the hot area did not read back", span.start);
                return Err(std::io::Error::other(why).into());
            }
        }
        Ok(())
    }

    /// Gives up each copy that differs from its home or cannot be read, and counts their blocks.
    pub fn check(&self) -> Result<u64> {
        let (mut bad, mut copy) = (0, Buffer::default());
        for batch in batches(self.copies.table().runs(), BATCH_BLOCKS) {
            // A home that cannot be read says nothing against its copy, and a free one holds anything.
            let mut unknown = SpanSet::default();
            let homes = self.gather(&batch, |home| drop(unknown.insert(home)))?;
            let mut homes = homes.chunks(BLOCK_SIZE);
            for run in &batch {
                self.proceed()?;
                let copy = copy.scratch(bytes(run.home.len));
                let is_read = self.disk.read(self.context, run.copy(self.area), copy).is_ok();
                for ((block, copy), home) in run.home.chunks(1).zip(copy.chunks(BLOCK_SIZE)).zip(&mut homes) {
                    if !is_read || (copy != home && !unknown.missing(block).is_empty()) {
                        let is_current = self.copies.served().of(block).next().is_some();
                        bad += u64::from(is_current && !self.supervisor.in_use(block)?.is_empty());
                        self.copies.outdate(block);
                    }
                }
            }
        }
        if self.disk.raw.check_writable().is_ok() {
            self.copies.store(self.disk).map(|()| bad)
        } else {
            Ok(bad)
        }
    }
}

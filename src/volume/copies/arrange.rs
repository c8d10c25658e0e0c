//! Making copies.

use super::Copies;
use crate::address::{BLOCK_SIZE, Span};
use crate::device::Buffer;
use crate::layout::{Comparison, HotRun, HotTable};
use crate::volume::disk::{MappedDisk, stored};
use crate::volume::health::Fault;
use crate::volume::{Context, Error, Result, Supervisor, bytes};
use parking_lot::MutexGuard;

/// So many blocks are copied under one update of the table. It bounds the memory that copying takes,
/// and the work that a stop loses.
pub(super) const BATCH_BLOCKS: u64 = 4096;
/// The most that is read or written at once, and so the longest that a request waits behind it.
const PIECE_BLOCKS: u64 = 128;

/// The one who may change a hot area.
pub(in crate::volume) struct Arranger<'a> {
    pub(super) copies: &'a Copies,
    pub(super) context: &'a Context,
    pub(super) disk: &'a MappedDisk,
    pub(super) supervisor: &'a dyn Supervisor,
    pub(super) area: Span,
    _moving: MutexGuard<'a, ()>,
}

/// `runs`, cut into pieces, in groups of at most `most` blocks.
pub(super) fn batches(runs: &[HotRun], most: u64) -> Vec<Vec<HotRun>> {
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
    pub(super) fn proceed(&self) -> Result<()> {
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
        let bad = self.disk.bad_blocks(self.area).into_iter().map(|block| Span::new(block, 1));
        let target = target.around(bad, self.area);
        let needed = self.release(&copies.table().compare(&target).different)?;
        // No slot is overwritten while the table on disk still uses it.
        copies.change(self.disk, |present, _| {
            let kept: Vec<HotRun> = needed.runs().flat_map(|homes| present.within(homes)).collect();
            let target = target.around(kept.iter().map(|run| run.copy(self.area)), self.area);
            let Comparison { same, different } = target.compare(present);
            wanted = different;
            HotRun::joined([same, kept].concat())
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
    pub(super) fn gather(&self, runs: &[HotRun], mut lost: impl FnMut(Span)) -> Result<Buffer> {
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
        let mut bad = Vec::new();
        let data = self.gather(runs, |home| bad.push(home.start))?;
        let (mut unchecked, mut rest, mut written) = (&data[..], &data[..], Vec::new());
        for run in runs {
            let own = unchecked.split_off(..bytes(run.home.len)).unwrap_or_default();
            bad.extend(self.supervisor.suspects(run.home, own));
        }
        // They are mended if they can be, and then get their copies in a later round.
        bad.iter().for_each(|&home| _ = self.copies.state.write().arriving.outdate(Span::new(home, 1)));
        self.supervisor.verify(&bad)?;
        for span in self.slot_spans(runs) {
            self.proceed()?;
            let part;
            (part, rest) = rest.split_at(bytes(span.len));
            self.disk.write(self.context, span, part)?;
            written.push((span, part));
        }
        // The copies are on the platter before the table names them.
        self.disk.raw.flush(self.context)?;
        let (mut scratch, mut first) = (Buffer::default(), None);
        for (span, part) in written {
            self.proceed()?;
            let found = scratch.scratch(bytes(span.len));
            let unreadable = self.disk.read_each(self.context, span, found, Fault::Write);
            for (slot, (found, part)) in
                span.chunks(1).zip(found.chunks(BLOCK_SIZE).zip(part.chunks(BLOCK_SIZE)))
            {
                if found != part || unreadable.contains(&slot.start) {
                    self.disk.faults.note(self.disk.locate(slot)[0].start, Fault::Write);
                    first = first.or(Some(slot.start));
                }
            }
        }
        let failure = |slot| std::io::Error::other(format!("block {slot} of the hot area did not read back"));
        first.map_or(Ok(()), |slot| Err(failure(slot).into()))
    }
}

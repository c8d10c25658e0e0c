//! Making copies.

use super::Copies;
use super::frames::{FRAME_BLOCKS, Frame, Packer};
use crate::address::{BLOCK_SIZE, Span, SpanSet};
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
        self.proceed()?;
        let bad = self.disk.bad_blocks(self.area).into_iter().map(|block| Span::new(block, 1));
        let wanted = self.make_room(&target.around(bad, self.area))?;
        let room = copies.most_runs.saturating_sub(target.runs().len() + copies.frames().all().len());
        let (mut packer, mut done) = (Packer::new(room), 0);
        for batch in batches(wanted.runs(), BATCH_BLOCKS) {
            copies.expect(&batch);
            let copied = self.copy_in(&batch, &mut packer).and_then(|packed| self.proceed().map(|()| packed));
            copies.change(self.disk, &copied.inspect_err(|_| copies.expect(&[]))?, |present, arrived| {
                HotRun::joined([present.runs(), arrived.runs()].concat())
            })?;
            done += batch.iter().map(|run| run.home.len).sum::<u64>();
            progress(done);
        }
        Ok(())
    }

    /// Gives up the copies that `target` has no use for, and those whose frames are in its way: no block is
    /// overwritten while the table on disk still uses it. Returns the part of `target` that is to be copied.
    fn make_room(&self, target: &HotTable) -> Result<HotTable> {
        let ((present, frames), mut written) = (self.copies.snapshot(), SpanSet::default());
        target.compare(&present).different.iter().for_each(|run| drop(written.insert(run.copy(self.area))));
        let lost = frames.lost_with(written);
        let Comparison { same, different } = target.compare(&present.around(lost.clone(), self.area));
        let [same, wanted] = [same, different].map(|runs| HotTable::new(runs).unwrap_or_default());
        let needed = self.release(&present.compare(&same).different)?;
        let kept: Vec<Span> =
            needed.runs().flat_map(|homes| present.within(homes)).map(|run| run.copy(self.area)).collect();
        self.copies.change(self.disk, &[], |present, _| {
            let kept = needed.runs().flat_map(|homes| present.within(homes)).collect::<Vec<_>>();
            let others = same.around(kept.iter().map(|run| run.copy(self.area)), self.area);
            HotRun::joined([others.compare(present).same, kept].concat())
        })?;
        let framed =
            kept.iter().flat_map(|&slots| frames.of(slots)).flat_map(|frame| [frame.slots, frame.place()]);
        Ok(wanted.around(framed.chain(kept.iter().copied()), self.area))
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

    /// The slots that `runs` fill, each span with its chain and no longer than a frame.
    fn slot_spans(&self, runs: &[HotRun]) -> Vec<(Span, u32)> {
        let whole = |near: &[HotRun]| {
            Span::between(near[0].copy(self.area).start, near[near.len() - 1].copy(self.area).end())
        };
        runs.chunk_by(|a, b| (a.slots().end, a.chain) == (b.slot, b.chain))
            .flat_map(|near| whole(near).chunks(FRAME_BLOCKS).map(|slots| (slots, near[0].chain)))
            .collect()
    }

    /// Returns the frames in which it has stored them.
    fn copy_in(&self, runs: &[HotRun], packer: &mut Packer) -> Result<Vec<Frame>> {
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
        for (slots, chain) in self.slot_spans(runs) {
            self.proceed()?;
            let (frame, stored) =
                packer.pack(slots, chain, rest.split_off(..bytes(slots.len)).unwrap_or_default());
            self.disk.write(self.context, frame.place(), &stored)?;
            written.push((frame, stored));
        }
        // The copies are on the platter before the table names them.
        self.disk.raw.flush(self.context)?;
        let (mut scratch, mut first) = (Buffer::default(), None);
        for (frame, part) in &written {
            self.proceed()?;
            let span = frame.place();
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
        let frames = written.iter().map(|(frame, _)| *frame).filter(Frame::is_needed);
        first.map_or(Ok(frames.collect()), |slot| Err(failure(slot).into()))
    }
}

//! Making copies in a hot area, and checking them.

use super::frames::{FRAME_BLOCKS, Frame, Frames, Packer};
use super::{Copies, Keeper, Shelf, Table, batches};
use crate::address::{BLOCK_SIZE, Block, Span, SpanSet};
use crate::device::Buffer;
use crate::layout::{Comparison, HotRun, HotTable};
use crate::volume::disk::{MappedDisk, stored};
use crate::volume::health::Fault;
use crate::volume::{Context, Error, Result, Supervisor, bytes};
use parking_lot::MutexGuard;
use std::convert::Infallible;

/// The one who may change a hot area.
pub(in crate::volume) struct Arranger<'a> {
    copies: &'a Copies,
    context: &'a Context,
    disk: &'a MappedDisk,
    supervisor: &'a dyn Supervisor,
    area: Span,
    /// As they were when it began, and read anew from the disk.
    frames: Frames,
    _moving: MutexGuard<'a, ()>,
}

impl Shelf for Arranger<'_> {
    fn table(&self) -> &Table {
        &self.copies.table
    }

    fn read_each(&self, run: &HotRun, into: &mut [u8]) -> Vec<Block> {
        let mut failed = Vec::new();
        let Ok(()) = self.frames.read(run.copy(self.area), into, |span, into| {
            failed.extend(self.disk.read_each(self.context, span, into, Fault::Read));
            Ok::<(), Infallible>(())
        });
        let has_failed = |&(_, slot): &(Block, Span)| {
            failed.iter().any(|&bad| self.frames.places(slot).iter().any(|place| place.contains(bad)))
        };
        run.home.blocks().zip(run.copy(self.area).chunks(1)).filter(has_failed).map(|it| it.0).collect()
    }

    fn is_in_bad_sector(&self, run: &HotRun) -> bool {
        self.frames.places(run.copy(self.area)).into_iter().any(|it| !self.disk.bad_blocks(it).is_empty())
    }
}

impl Copies {
    pub fn arranger<'a>(
        &'a self,
        context: &'a Context,
        disk: &'a MappedDisk,
        supervisor: &'a dyn Supervisor,
    ) -> Arranger<'a> {
        let (area, _moving) = (disk.superblock().hot_area(), disk.moving.lock());
        Arranger {
            copies: self,
            context,
            disk,
            supervisor,
            area,
            frames: self.frames().afresh(area),
            _moving,
        }
    }
}

impl Arranger<'_> {
    fn keeper(&self) -> Keeper<'_> {
        Keeper { shelf: self, context: self.context, disk: self.disk, supervisor: self.supervisor }
    }

    fn proceed(&self) -> Result<()> {
        self.keeper().proceed()
    }

    /// Gives up each copy that is wrong or cannot be read, and counts their blocks.
    pub fn check(&self) -> Result<u64> {
        let bad = self.keeper().check()?;
        if self.disk.raw.check_writable().is_ok() {
            self.copies.store(self.disk)?;
        }
        Ok(bad)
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
        for batch in batches(wanted.runs()) {
            copies.table.expect(&batch);
            let copied = self.copy_in(&batch, &mut packer).and_then(|packed| self.proceed().map(|()| packed));
            copies.change(
                self.disk,
                &copied.inspect_err(|_| copies.table.expect(&[]))?,
                |present, arrived| HotRun::joined([present.runs(), arrived.runs()].concat()),
            )?;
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
        let needed = self.keeper().release(&present.compare(&same).different)?;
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
        let data = self.keeper().fetch(runs)?;
        let (mut rest, mut written) = (&data[..], Vec::new());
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

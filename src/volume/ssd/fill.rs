//! Making copies on the SSD and giving them up, within its room and the day's budget.

use super::{Ssd, write_durably};
use crate::address::{BLOCK_BYTES, Block, Slot, Span, SpanSet};
use crate::layout::{HotRun, HotTable};
use crate::volume::copies::{BATCH_BLOCKS, Keeper, batches};
use crate::volume::{Result, Supervisor, Volume, bytes};
use std::sync::atomic::Ordering::SeqCst;

/// Copies leave one part in this many of the budget to the log.
const LOG_SHARE: u64 = 8;

/// Why a copy is there, from the strongest claim to the weakest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rank {
    Metadata,
    Habit,
    /// A small file, or an end of a large one, that was read again.
    File,
}

impl Rank {
    /// A copy gives way to one with a lower number, so those of files go oldest first.
    fn number(self, day: u64) -> u32 {
        if self == Self::File { u32::MAX - day.min(1 << 31) as u32 } else { self as u32 }
    }

    pub(super) fn of(run: &HotRun) -> Self {
        *[Self::Metadata, Self::Habit].get(run.chain as usize).unwrap_or(&Self::File)
    }
}

impl Ssd {
    /// Gives up these copies, but for those whose homes are bad. Returns how many blocks those are.
    pub(super) fn release(&self, keeper: &Keeper, runs: &[HotRun]) -> Result<u64> {
        let needed = keeper.release(runs)?;
        runs.iter().flat_map(|run| needed.missing(run.home)).for_each(|home| self.table.outdate(home));
        Ok(needed.runs().map(|span| span.len).sum())
    }

    /// Gives up as many copies of a weaker claim as are in the way of `wanted`.
    fn make_room(&self, keeper: &Keeper, wanted: &[HotRun]) -> Result<()> {
        let table = self.table.current();
        let blocks = table.blocks() + wanted.iter().map(|run| run.home.len).sum::<u64>();
        let mut excess_blocks = blocks.saturating_sub(self.label.slots());
        let mut excess_runs = (table.runs().len() + wanted.len()).saturating_sub(self.label.most_runs());
        if excess_blocks == 0 && excess_runs == 0 {
            return Ok(());
        }
        let mut weaker: Vec<HotRun> =
            table.runs().iter().filter(|run| run.chain > wanted[0].chain).copied().collect();
        weaker.sort_by_key(|run| std::cmp::Reverse(run.chain));
        let leaving = weaker.into_iter().map_while(|run| {
            let blocks = if excess_runs > 0 { run.home.len } else { run.home.len.min(excess_blocks) };
            (excess_blocks, excess_runs) =
                (excess_blocks.saturating_sub(blocks), excess_runs.saturating_sub(1));
            (blocks > 0).then(|| run.narrowed(Span::new(run.home.start, blocks)))
        });
        self.release(keeper, &leaving.collect::<Vec<_>>()).map(drop)
    }

    /// Gives `wanted` free slots, as far as they, the table and `most_blocks` go.
    fn find_slots(&self, table: &HotTable, wanted: &[HotRun], mut most_blocks: u64) -> Vec<HotRun> {
        let (first, slots) = (self.label.half(2).0, self.label.slots());
        let bad = self.faults.bad_sectors().into_iter().filter_map(|place| place.0.checked_sub(first));
        let mut taken: Vec<Span> = bad.map(|slot| Span::new(Block(slot), 1)).collect();
        taken.extend(table.runs().iter().map(|run| Span::new(Block(run.slot.0), run.home.len)));
        taken.sort();
        let next = Block(self.log.lock().0.tally.next_slot.get() % slots);
        let mut free = [Span::between(next, Block(slots)), Span::between(Block(0), next)]
            .into_iter()
            .flat_map(|side| side.without(taken.iter().filter_map(|span| span.overlap(side))));
        let (room, mut gap, mut runs) =
            (self.label.most_runs().saturating_sub(table.runs().len()), None, Vec::new());
        for run in wanted {
            let mut rest = run.home;
            while !rest.is_empty() && most_blocks > 0 && runs.len() < room {
                let Some(into) = gap.take().or_else(|| free.next()) else { return runs };
                let home = Span::new(rest.start, rest.len.min(into.len).min(most_blocks));
                runs.push(HotRun { home, slot: Slot(into.start.0), chain: run.chain });
                gap = Some(Span::between(into.start + home.len, into.end())).filter(|gap| !gap.is_empty());
                (rest, most_blocks) = (Span::between(home.end(), rest.end()), most_blocks - home.len);
            }
        }
        runs
    }

    /// Returns whether all of `wanted` found room.
    fn copy_in(&self, keeper: &Keeper, wanted: &[HotRun]) -> Result<bool> {
        let (budget, day) = (self.budget_bytes.load(SeqCst), self.day());
        let left =
            (budget - budget / LOG_SHARE).saturating_sub(self.log.lock().0.tally.bytes_on(day)) / BLOCK_BYTES;
        if left == 0 {
            return Ok(false);
        }
        self.make_room(keeper, wanted)?;
        let runs = self.find_slots(&self.table.current(), wanted, left);
        // No slot is overwritten while the log still names it.
        let Some(last) = runs.last().filter(|_| self.store()) else { return Ok(false) };
        self.table.expect(&runs);
        let data = keeper.fetch(&runs).inspect_err(|_| self.table.expect(&[]))?;
        let (mut rest, mut parts) = (&data[..], Vec::new());
        for near in runs.chunk_by(|left, right| left.slots().end == right.slot) {
            let length = bytes(near.iter().map(|run| run.home.len).sum());
            parts.push((self.place(&near[0]), rest.split_off(..length).unwrap_or_default()));
        }
        if !self.write(|device| write_durably(device, &parts)) {
            self.table.expect(&[]);
            return Ok(false);
        }
        let ((log, stamp), mut new) = (&mut *self.log.lock(), Vec::new());
        log.tally.count(day, data.len());
        log.tally.next_slot = last.slots().end.0.into();
        self.table.change(|present, arrived| {
            new = HotRun::joined(arrived.runs().to_vec());
            Ok(HotTable::new(HotRun::joined([present.runs(), &new].concat())))
        })?;
        let is_all = data.len() == bytes(wanted.iter().map(|run| run.home.len).sum());
        Ok(self.append(log, [*stamp; 2], &new) && is_all)
    }
}

impl Volume {
    /// Runs `work` as the only one who changes the SSD, if there is one.
    pub(in crate::volume) fn keep_ssd<T: Default>(
        &self,
        supervisor: &dyn Supervisor,
        work: impl FnOnce(&Ssd, &Keeper) -> Result<T>,
    ) -> Result<T> {
        let (Some(ssd), leader) = (self.parts.ssd.in_use(), self.leader()) else { return Ok(T::default()) };
        let _filling = ssd.filling.lock();
        work(&ssd, &Keeper { shelf: &*ssd, context: &self.context, disk: &leader.disk, supervisor })
    }

    /// The parts of `span` that the SSD has no copy of.
    pub fn not_on_ssd(&self, span: Span) -> Vec<Span> {
        let Some(ssd) = self.parts.ssd.in_use() else { return vec![span] };
        span.without(ssd.table.served().of(span).map(|run| run.home))
    }

    /// The homes whose copies are on the SSD for this reason.
    pub fn on_ssd(&self, rank: Rank) -> SpanSet {
        let (table, mut homes) = (self.parts.ssd.in_use().map(|ssd| ssd.table.current()), SpanSet::default());
        let runs = table.iter().flat_map(|table| table.runs()).filter(|run| Rank::of(run) == rank);
        runs.for_each(|run| drop(homes.insert(run.home)));
        homes
    }

    /// Copies those of `homes` that the SSD lacks, less the blocks that are written meanwhile or are bad.
    /// Returns `false` if its room or the day's budget ran out.
    pub fn copy_to_ssd(&self, homes: &[Span], rank: Rank, supervisor: &dyn Supervisor) -> Result<bool> {
        self.keep_ssd(supervisor, |ssd, keeper| {
            let (chain, mut lacking) = (rank.number(ssd.day()), SpanSet::default());
            let usable = homes.iter().filter_map(|home| home.overlap(self.usable()));
            usable.flat_map(|home| self.not_on_ssd(home)).for_each(|home| drop(lacking.insert(home)));
            let pieces = lacking.runs().flat_map(|home| home.chunks(BATCH_BLOCKS));
            for batch in
                batches(&pieces.map(|home| HotRun { home, slot: Slot(0), chain }).collect::<Vec<_>>())
            {
                self.check_writable()?;
                keeper.proceed()?;
                if !ssd.copy_in(keeper, &batch)? {
                    return Ok(false);
                }
            }
            Ok(true)
        })
    }

    /// Gives up the SSD's copies of `homes`, unless one may be the last good one.
    pub fn drop_from_ssd(&self, homes: &SpanSet, supervisor: &dyn Supervisor) -> Result<()> {
        self.keep_ssd(supervisor, |ssd, keeper| {
            let served = ssd.table.served();
            let runs: Vec<HotRun> = homes.runs().flat_map(|home| served.of(home)).collect();
            drop(served);
            ssd.release(keeper, &runs).map(drop)
        })
    }
}

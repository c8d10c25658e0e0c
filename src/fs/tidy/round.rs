//! A round's tidying, from top to bottom.

use super::agenda;
use super::files::Tidier;
use super::free::FreeSpace;
use super::job::{Job, Tidying};
use super::mover::Mover;
use super::read_counts::ReadCounts;
use super::reader::Reader;
use crate::address::Block;
use crate::drive::Costs;
use crate::fs::region::{Record, Region};
use crate::fs::{Filesystem, Ino, Result};

/// On a volume with little room, files and free space take turns at most this often.
const MOST_TURNS: usize = 32;

pub fn tidy(filesystem: &Filesystem, job: &Job) -> Result<Tidying> {
    let costs = &Costs::new(job.profile);
    let proceed = || job.supervisor.proceed();
    let mut tidier = Tidier {
        job,
        mover: Mover::new(Reader { filesystem, costs, proceed: &proceed }),
        read_counts: ReadCounts::new(filesystem.volume()),
        report: Tidying::default(),
        now_ms: filesystem.now_ms(),
        tidied: <_>::default(),
        last_run: None,
        waiting: (0, 0.0),
        progress: (0, 0),
    };
    tidier.tidy_unrecorded()?;
    let reader = tidier.mover.reader;
    let space = FreeSpace::new(&reader, 0);
    let has_more_room = space.free_blocks > tidier.ledger()?.free_then.get().saturating_add(space.wanted / 8);
    for turn in 1..=MOST_TURNS {
        tidier.waiting = (0, 0.0);
        tidier.tidy_recorded(turn > 1 || has_more_room)?;
        let may_gather = tidier.waiting.0 > 0 && turn < MOST_TURNS;
        if !may_gather || reader.tolerate(tidier.gather_for_files())?.unwrap_or(0) == 0 {
            break;
        }
    }
    reader.tolerate(tidier.gather_for_new_files())?;
    if !job.dry_run && filesystem.store.has_unsynced() {
        // No thread of a mount will, since no program has asked for anything.
        tidier.mover.reader.pause()?;
        filesystem.store.checkpoint()?;
    }
    Ok(Tidying { damaged_blocks: tidier.mover.damaged_blocks, ..tidier.report })
}

impl Tidier<'_> {
    /// Goes once through all that was written before changes were recorded.
    fn tidy_unrecorded(&mut self) -> Result<()> {
        let mut first = Ino(self.ledger()?.unrecorded_from.get());
        while first.0 != u64::MAX {
            let (regions, next) = agenda::all_regions(&self.mover.reader, first)?;
            self.tidy_regions(&regions)?;
            first = next.filter(|&next| next > first).unwrap_or(Ino(u64::MAX));
            self.edit_ledger(|ledger| ledger.unrecorded_from = first.0.into())?;
        }
        Ok(())
    }

    /// Tidies what has changed, and what was left earlier and has since become worth it.
    fn tidy_recorded(&mut self, has_more_room: bool) -> Result<()> {
        let (reader, mut next, now_ms) = (self.mover.reader, Some(Region(0)), self.now_ms);
        (self.report.unprofitable_ms, self.report.cramped_ms) = (0.0, 0.0);
        while let Some(first) = next {
            let (records, mut due, mut expired) = (agenda::records(&reader, first)?, Vec::new(), Vec::new());
            let mut left_ms = [0.0; 2];
            for (region, record) in records.0 {
                if record.state != Record::SURVEYED
                    || (record.lacks_room != 0 && has_more_room)
                    || (record.excess_us > 0 && self.has_come_to_pay(&record))
                {
                    due.push(region);
                } else if record.excess_us > 0 {
                    left_ms[usize::from(record.lacks_room != 0)] +=
                        f64::from(record.excess_us.get()) / 1000.0;
                } else if record.recent_tidyings(now_ms) == 0 {
                    expired.push((region, ()));
                }
            }
            self.edit_records(&expired, |record, _, ()| record.tidyings = 0)?;
            if due.is_empty() {
                self.report.unprofitable_ms += left_ms[0];
                self.report.cramped_ms += left_ms[1];
            } else {
                self.tidy_regions(&due)?;
            }
            next = records.1;
        }
        Ok(())
    }

    fn has_come_to_pay(&self, record: &Record) -> bool {
        let samples = record.samples.map(|block| Block(block.get()));
        let reads = self.read_counts.reads(samples, record.last_tidied_ms(self.now_ms));
        let wanted = f64::from(record.break_even.get()) / 1000.0;
        self.job.force || record.presumed_reads(self.now_ms) + reads >= wanted
    }
}

//! Putting some regions in order: the worst first, and only where the reading saved repays the moves.

use super::free;
use super::job::{Job, Tidying};
use super::leaves;
use super::mover::{Move, Mover};
use super::nodes;
use super::plan::Batch;
use super::read_counts::ReadCounts;
use super::survey::Survey;
use super::tour::Tour;
use crate::address::{BLOCK_BYTES, Block, Span};
use crate::drive::Uses;
use crate::fs::region::{Ledger, Record, Region};
use crate::fs::space::Purpose;
use crate::fs::{Ino, Result};
use rustc_hash::FxHashSet;
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// The survey stops for the moves once it holds this many fragments: 12 MiB.
pub const MOST_FRAGMENTS: usize = 1 << 18;
const RECORDS_AT_ONCE: usize = 64;

/// What became of a region.
#[derive(Default)]
struct Outcome {
    is_tidied: bool,
    is_cramped: bool,
    excess_ms: f64,
    /// The reads at which some of what is left pays, and the blocks that tell of those.
    break_even: Option<(f64, [Block; 4])>,
}

pub struct Tidier<'a> {
    pub job: &'a Job<'a>,
    pub mover: Mover<'a>,
    pub read_counts: ReadCounts<'a>,
    pub report: Tidying,
    pub now_ms: u64,
    /// What this round has moved of, so that it is counted once.
    pub tidied: FxHashSet<Ino>,
    /// The run that was laid down last.
    pub last_run: Option<Span>,
    /// The blocks that would have moved if there had been a run for them, and their gain.
    pub waiting: (u64, f64),
    /// Blocks dealt with, and blocks known to be due.
    pub progress: (u64, u64),
}

impl Tidier<'_> {
    pub fn advance(&mut self, done: u64, due: u64) {
        self.progress = (self.progress.0 + done, self.progress.1 + due);
        (self.job.progress)(self.progress.0, self.progress.1);
    }

    pub fn ledger(&self) -> Result<Ledger> {
        self.mover.reader.filesystem.store.query(Ledger::load)
    }

    pub fn edit_ledger(&self, edit: impl Fn(&mut Ledger)) -> Result<()> {
        let store = &self.mover.reader.filesystem.store;
        if self.job.dry_run { Ok(()) } else { store.transact_unasked(|it| Ledger::edit(it, &edit)) }
    }

    pub fn edit_records<T>(
        &self,
        edits: &[(Region, T)],
        edit: impl Fn(&mut Record, Region, &T),
    ) -> Result<()> {
        let reader = &self.mover.reader;
        for edits in edits.chunks(RECORDS_AT_ONCE).filter(|_| !self.job.dry_run) {
            reader.pause()?;
            reader.tolerate(reader.filesystem.store.transact_unasked(|transaction| {
                edits.iter().try_for_each(|(region, argument)| {
                    let mut record = Record::load(transaction, *region)?;
                    edit(&mut record, *region, argument);
                    record.store(transaction, *region)
                })
            }))?;
        }
        Ok(())
    }

    /// `regions` are in order. They stay due until all is done, whatever stops the round.
    pub fn tidy_regions(&mut self, regions: &[Region]) -> Result<()> {
        if !self.job.dry_run {
            // Homes that were left only a moment ago count as free.
            self.mover.reader.filesystem.store.reclaim()?;
        }
        let due: Vec<_> = regions.iter().map(|&region| (region, ())).collect();
        self.edit_records(&due, |record, _, ()| record.state = Record::IN_HAND)?;
        let mut outcomes: BTreeMap<_, _> =
            regions.iter().map(|&region| (region, Outcome::default())).collect();
        let (mut survey, moved_before) = (Survey::new(self.mover.reader), self.report.moved_bytes);
        let (mut tour, mut goes_on) = (Tour::new(&mut survey, regions)?, true);
        while goes_on {
            goes_on = tour.advance(&mut survey)?;
            if !goes_on || survey.fragments >= MOST_FRAGMENTS {
                survey.fragments = 0;
                self.tidy_batches(std::mem::take(&mut survey.batches), &tour.directories, &mut outcomes)?;
            }
        }
        self.report.surveyed_items += survey.items;
        self.tidy_leaves(&survey, self.report.moved_bytes > moved_before)?;
        let now_ms = self.mover.reader.filesystem.now_ms();
        self.edit_records(&Vec::from_iter(outcomes), |record, region, outcome| {
            let (is_whole, excess_us) =
                (regions.binary_search(&region).is_ok(), (outcome.excess_ms * 1000.0) as u32);
            if is_whole && record.state == Record::IN_HAND {
                record.state = Record::SURVEYED;
            }
            // A tidying counts once, when it is finished.
            let is_counted = (self.now_ms + 1..=now_ms).contains(&record.tidied_ms.get());
            if outcome.is_tidied && !outcome.is_cramped && !is_counted {
                (record.tidyings, record.tidied_ms) = (record.recent_tidyings(now_ms) + 1, now_ms.into());
            }
            if is_whole || outcome.is_tidied || excess_us > record.excess_us.get() {
                let (reads, samples) = outcome.break_even.unwrap_or_default();
                (record.excess_us, record.best_us) =
                    (excess_us.into(), ((survey.best_ms(region) * 1000.0) as u32).into());
                record.lacks_room = outcome.is_cramped.into();
                record.break_even = ((reads * 1000.0).ceil() as u32).into();
                record.samples = samples.map(|block| block.0.into());
            }
        })
    }

    fn tidy_batches(
        &mut self,
        mut batches: Vec<Batch>,
        directories: &FxHashSet<Ino>,
        outcomes: &mut BTreeMap<Region, Outcome>,
    ) -> Result<()> {
        // Batches that are about as bad keep their order, and so are laid down one after the other.
        batches.sort_by_key(|batch| Reverse(((batch.gain_ms / batch.best_ms) as u64).checked_ilog(4)));
        self.advance(0, batches.iter().map(Batch::blocks).sum());
        let (store, now_ms) = (&self.mover.reader.filesystem.store, self.now_ms);
        let rewritten = batches.iter().filter(|batch| batch.homes.is_none()).map(Batch::blocks).sum();
        let room_ms =
            self.mover.reader.tolerate(free::price_of_room(&self.mover.reader, rewritten))?.unwrap_or(0.0);
        for batch in batches {
            let (mut regions, mut presumed, mut since_ms) = (Vec::new(), 0.0, 0);
            for (region, share) in batch.shares() {
                let record = store.query(|tree| Record::load(tree, region))?;
                let own = record.presumed_reads(now_ms);
                (presumed, since_ms) = (presumed + share * own, since_ms.max(record.last_tidied_ms(now_ms)));
                regions.push((region, share, own));
            }
            let strays: Vec<Block> = batch.strays().map(|fragment| fragment.span.start).collect();
            let samples =
                [1, 3, 5, 7].map(|eighth| strays.get(strays.len() * eighth / 8).copied().unwrap_or_default());
            // Sliding moves many blocks for each that it wins, so it is done only for a sure gain: one reading's.
            let room_ms = if batch.homes.is_none() {
                Uses::PRESUMED.worth_ms(room_ms * batch.blocks() as f64)
            } else {
                0.0
            };
            // How many reads must be seen, beyond those that are presumed.
            let lacking = |cost_ms: f64| Uses(presumed).lacking(batch.gain_ms, cost_ms);
            let repays = |cost_ms| {
                self.job.force
                    || lacking(cost_ms) <= 0.0
                    || self.read_counts.reads(samples, since_ms) >= lacking(cost_ms)
            };
            let (pays_with_room, pays) = (repays(batch.moving_ms), repays(batch.moving_ms + room_ms));
            let copied = if pays { self.carry_out(&batch)? } else { None };
            *match copied {
                Some(_) => &mut self.report.saved_ms,
                None if pays_with_room => &mut self.report.cramped_ms,
                None => &mut self.report.unprofitable_ms,
            } += batch.gain_ms;
            if pays && copied.is_none() {
                self.waiting = (self.waiting.0 + batch.blocks(), self.waiting.1 + batch.gain_ms);
            }
            self.report.moved_bytes += copied.unwrap_or(0) * BLOCK_BYTES;
            self.report.moving_ms += copied.map_or(0.0, |_| batch.moving_ms);
            for (region, share, own) in regions {
                let outcome = outcomes.entry(region).or_default();
                if copied.is_some() {
                    outcome.is_tidied = true;
                    let (report, is_directory) = (&mut self.report, directories.contains(&region.ino()));
                    *if is_directory { &mut report.directories } else { &mut report.files } +=
                        u64::from(self.tidied.insert(region.ino()));
                } else {
                    let reads = if pays {
                        f64::MAX
                    } else {
                        own + lacking(batch.moving_ms + if pays_with_room { room_ms } else { 0.0 })
                    };
                    outcome.is_cramped |= pays_with_room;
                    outcome.excess_ms += share * batch.gain_ms;
                    outcome.break_even =
                        outcome.break_even.filter(|it| it.0 <= reads).or(Some((reads, samples)));
                }
            }
            self.advance(batch.blocks(), 0);
        }
        Ok(())
    }

    /// Returns how many blocks were copied, or `None` if there is no better place for them.
    fn carry_out(&mut self, batch: &Batch) -> Result<Option<u64>> {
        if self.job.dry_run {
            return Ok(Some(batch.blocks()));
        }
        let reader = self.mover.reader;
        reader.pause()?;
        let (mut loan, mut moves) = (reader.filesystem.store.lend()?, Vec::new());
        if let Some(homes) = &batch.homes {
            for (fragment, &to) in batch.fragments.iter().zip(homes) {
                if loan.add(Span::new(to, fragment.span.len))? {
                    moves.push(Move { ino: fragment.ino, first: fragment.first, from: fragment.span, to });
                }
            }
        } else {
            // The new place ends most of the loss, and is not worth leaving again.
            let bearable_ms = Uses::PRESUMED.share_ms(reader.costs.copying_ms(batch.blocks()));
            let most_runs = 1 + (bearable_ms.min(batch.gain_ms / 4.0) / reader.costs.reaching_ms) as usize;
            let mut runs =
                loan.extend(Purpose::Moved, self.last_run.map(Span::end), batch.blocks(), most_runs)?;
            if runs.is_none() {
                // What earlier batches have left may serve, or what is set aside for files to grow into.
                drop(loan);
                reader.filesystem.store.close_windows();
                reader.filesystem.store.reclaim()?;
                loan = reader.filesystem.store.lend()?;
                runs = loan.extend(Purpose::Moved, None, batch.blocks(), most_runs)?;
            }
            let Some(runs) = runs else { return Ok(None) };
            self.last_run = runs.last().copied();
            let mut places = runs.iter().flat_map(|run| run.blocks());
            for fragment in &batch.fragments {
                let (targets, mut done): (Vec<Block>, _) =
                    (places.by_ref().take(fragment.span.len as usize).collect(), 0);
                for run in targets.chunk_by(|&left, &right| left + 1 == right) {
                    let from = Span::new(fragment.span.start + done, run.len() as u64);
                    moves.push(Move { ino: fragment.ino, first: fragment.first + done, from, to: run[0] });
                    done += from.len;
                }
            }
        }
        (!moves.is_empty()).then(|| self.mover.carry_out(&moves, &mut loan)).transpose()
    }

    /// Moves of data join extents and so empty leaves, which is why the leaves come last.
    fn tidy_leaves(&mut self, survey: &Survey, has_moved: bool) -> Result<()> {
        let (reader, force) = (self.mover.reader, self.job.force);
        let mut done_to = None;
        for seen in survey.leaves.values().filter(|seen| has_moved || seen.pays(reader.costs, force)) {
            let Some(group) = reader.tolerate(leaves::assess(&reader, seen.low))? else { continue };
            if done_to.replace(group.low) == Some(group.low) || !group.pays(reader.costs, force) {
                continue;
            }
            let blocks = match self.job.dry_run {
                true => 2 * group.packed,
                false => reader.tolerate(nodes::order(&reader, &group, &mut self.last_run))?.unwrap_or(0),
            };
            if blocks > 0 {
                self.report.moved_bytes += blocks * BLOCK_BYTES;
                self.report.metadata_bytes += blocks * BLOCK_BYTES;
                self.report.moving_ms += reader.costs.copying_ms(group.packed);
                self.report.saved_ms += group.gain_ms(reader.costs);
            }
        }
        Ok(())
    }
}

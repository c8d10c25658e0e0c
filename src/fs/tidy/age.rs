//! How far a filesystem is from its best order. Nothing here writes.

use super::agenda;
use super::files::MOST_FRAGMENTS;
use super::free::FreeSpace;
use super::reader::Reader;
use super::survey::Survey;
use super::tour::Tour;
use crate::address::BLOCK_BYTES;
use crate::drive::{Costs, Profile};
use crate::fs::region::{Ledger, Record, Region};
use crate::fs::{Error, Filesystem, Ino, Result};
use crate::volume;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// A person is waiting, so each of the three parts of the answer is looked for only this long.
pub(super) const PATIENCE: Duration = Duration::from_millis(500);
const NAMED: usize = 5;

/// How far a filesystem is from its best order. Times are modelled, for reads that are not made ahead.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Age {
    /// The time to read everything at best, and how much of the present time tidying could save.
    pub best_ms: f64,
    pub excess_ms: f64,
    /// False if more has changed since the last round than there was time to look at.
    pub is_complete: bool,
    /// Whether a new large file would lack long runs, if there was time to find out.
    pub is_free_space_scattered: Option<bool>,
    /// The files and directories that lose the most time.
    pub worst: Vec<Disorder>,
    /// Over the volume's life: the data that programs wrote, and what tidying moved.
    pub written_bytes: u64,
    pub moved_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Disorder {
    pub path: String,
    /// The time to read its parts that are out of order at best, and how much longer they take.
    pub best_ms: f64,
    pub excess_ms: f64,
}

/// Runs `work` for a short time. Gives `None` if that was too short.
fn briefly<T>(
    filesystem: &Filesystem,
    costs: &Costs,
    patience: Duration,
    work: impl FnOnce(Reader) -> Result<T>,
) -> Result<Option<T>> {
    let start = Instant::now();
    let reader = Reader { filesystem, costs, proceed: &|| start.elapsed() < patience };
    match reader.tolerate(reader.pause().and_then(|()| work(reader))) {
        Err(Error::Volume(volume::Error::Stopped)) => Ok(None),
        other => other,
    }
}

pub fn measure(filesystem: &Filesystem, profile: &Profile, patience: Duration) -> Result<Age> {
    let (costs, ledger) = (&Costs::new(profile), filesystem.store.query(Ledger::load)?);
    // The best and the excess time of each region.
    let (mut known, mut changed) = (BTreeMap::<Region, (f64, f64)>::new(), Vec::new());
    let has_all = briefly(filesystem, costs, patience, |reader| {
        let mut next = Some(Region(0));
        while let Some(first) = next {
            let records;
            (records, next) = agenda::records(&reader, first)?;
            for (region, Record { state, best_us, excess_us, .. }) in records {
                let times = [best_us, excess_us].map(|us| f64::from(us.get()) / 1000.0);
                known.extend((excess_us > 0).then_some((region, times.into())));
                changed.extend((state != Record::SURVEYED).then_some(region));
            }
        }
        if ledger.unrecorded_from == u64::MAX {
            return Ok(true);
        }
        let (regions, next) = agenda::all_regions(&reader, Ino(ledger.unrecorded_from.get()))?;
        changed.extend(regions);
        Ok(next.is_none())
    })?;
    changed.sort_unstable();
    changed.dedup();
    let mut leaves_ms = 0.0;
    let has_surveyed = briefly(filesystem, costs, patience, |reader| {
        let mut survey = Survey::new(reader);
        let ended = Tour::new(&mut survey, &changed).and_then(|mut tour| {
            while survey.fragments < MOST_FRAGMENTS && tour.advance(&mut survey)? {}
            Ok(survey.fragments < MOST_FRAGMENTS)
        });
        survey.cut();
        known.retain(|region, _| !survey.blocks.contains_key(region));
        for batch in &survey.batches {
            for (region, share) in batch.shares() {
                known.entry(region).or_insert((survey.best_ms(region), 0.0)).1 += share * batch.gain_ms;
            }
        }
        leaves_ms = survey.leaves.values().map(|group| group.gain_ms(costs)).sum();
        ended
    })?;
    let mut by_inode = BTreeMap::<Ino, Disorder>::new();
    for (region, (best_ms, excess_ms)) in known.into_iter().filter(|(_, times)| times.1 > 0.0) {
        let sum = by_inode.entry(region.ino()).or_default();
        (sum.best_ms, sum.excess_ms) = (sum.best_ms + best_ms, sum.excess_ms + excess_ms);
    }
    let mut worst = Vec::from_iter(by_inode);
    worst.sort_by(|left, right| right.1.excess_ms.total_cmp(&left.1.excess_ms));
    let scattered =
        briefly(filesystem, costs, patience, |reader| FreeSpace::new(&reader, 0).scattered(&reader))?;
    let written = ledger.written.get().saturating_add(filesystem.parts.written.uncounted_blocks());
    Ok(Age {
        best_ms: costs.reaching_ms + filesystem.store.totals().used_blocks.get() as f64 * costs.block_ms,
        excess_ms: worst.iter().fold(leaves_ms, |sum, (_, it)| sum + it.excess_ms).abs(),
        is_complete: has_all == Some(true) && has_surveyed == Some(true),
        is_free_space_scattered: scattered.map(|counts| counts.is_some()),
        worst: worst
            .into_iter()
            .take(NAMED)
            .map(|(ino, it)| Disorder { path: filesystem.describe(ino), ..it })
            .collect(),
        written_bytes: written.saturating_mul(BLOCK_BYTES),
        moved_bytes: ledger.moved.get().saturating_mul(BLOCK_BYTES),
    })
}

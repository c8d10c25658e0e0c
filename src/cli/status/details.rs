//! What `--verbose` adds: what has been moved, and why.

use super::answers::standing;
use super::{Summary, Topic};
use crate::adapt::{DiskStatus, Report};
use crate::address::BLOCK_BYTES;
use crate::cli::round::{Tense, those, tiers};
use crate::console::text::count;
use crate::console::units::{format_ms, format_size};
use crate::fs::tidy::{Age, Disorder};
use crate::volume::Standing;

/// What is slower than its best by less than this share counts as in order.
const NOTICEABLE: f64 = 0.05;

impl Summary {
    pub(super) fn details(&self) -> Vec<Topic> {
        let status = &self.status;
        let [hot, capacity] =
            [status.hot_blocks, status.hot_capacity_blocks].map(|it| format_size(it * BLOCK_BYTES));
        let (moved, all, size) =
            (status.displaced_cylinders, status.cylinders, format_size(status.cylinder_bytes));
        let mirror = status.disks.iter().filter(|_| status.disks.len() > 1);
        let worst = out_of_order(&status.age).map(|Disorder { path, excess_ms, .. }| {
            format!("{path} could be read up to {} sooner (modelled)", format_ms(*excess_ms))
        });
        let (rounds, exchanges) = (count(status.rounds, "round"), count(status.exchanges, "exchange"));
        let dropped = format!("{} came too fast to be logged", count(status.dropped_accesses, "request"));
        vec![
            (
                "Hot area",
                vec![format!("{hot} of {capacity} hold copies for {}", count(status.sequences, "habit"))],
            ),
            ("Cylinders", vec![format!("{moved} of {all} have changed places; each has {size}")]),
            ("Disks", mirror.map(|disk| format!("{}: {}", disk.path, describe_disk(disk))).collect()),
            ("Order", describe_order(&status.age).into_iter().chain(worst).collect()),
            ("So far", vec![format!("{rounds}, with {exchanges} of cylinders")]),
            ("Last moves", self.round(status.last_move)),
            ("Last round", self.round(status.last_round.filter(|report| !report.moves()))),
            ("Log", those([(status.dropped_accesses > 0, dropped)])),
        ]
    }

    fn round(&self, report: Option<Report>) -> Vec<String> {
        let Some(report) = report else { return Vec::new() };
        let when =
            format!("{}, planned from {}", self.ago(report.time_s), count(report.accesses, "logged request"));
        let outcomes = tiers(&report, Tense::Done).map(|(tier, outcome)| format!("{tier}: {outcome}"));
        [when].into_iter().chain(outcomes).collect()
    }
}

/// How one disk of a mirror is.
pub(in crate::cli) fn describe_disk(disk: &DiskStatus) -> String {
    let [hot, read] = [disk.hot_blocks * BLOCK_BYTES, disk.read_bytes].map(format_size);
    let moved = count(disk.displaced_cylinders, "cylinder");
    match disk.state {
        Standing::Whole => format!("{moved} moved, {hot} in its hot area, {read} read from it"),
        _ => standing(disk).into(),
    }
}

/// How far the files are from their best order, and what tidying has cost.
pub(in crate::cli) fn describe_order(age: &Age) -> Vec<String> {
    let slowdown = age.excess_ms / age.best_ms.max(1.0);
    let order = match (slowdown < NOTICEABLE, age.is_complete) {
        (true, true) => "files are in order on the whole".into(),
        (true, false) => "the files that there was time to look at are in order on the whole".into(),
        (false, _) => {
            format!("reading everything takes about {:.0}% longer than it need (modelled)", 100.0 * slowdown)
        }
    };
    let [moved, written] = [age.moved_bytes, age.written_bytes].map(format_size);
    those([
        (true, order),
        (age.is_free_space_scattered == Some(true), "free space is scattered".into()),
        (age.moved_bytes > 0, format!("tidying has moved {moved} in all, while programs wrote {written}")),
    ])
}

/// The files and directories that are noticeably slow to read.
pub fn out_of_order(age: &Age) -> impl Iterator<Item = &Disorder> {
    age.worst.iter().filter(|it| it.excess_ms >= (NOTICEABLE * it.best_ms).max(1.0))
}

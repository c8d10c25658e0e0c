//! Akyürek and Salem: four days on a Fujitsu M2266 under CLOOK, with 3,500 blocks rearranged each
//! night by the counts of the day before.

use crate::report::{Report, with_share};
use crate::workload::{self, BLOCK_BYTES, USERS_NEW_FILES};
use annealfs::drive::Policy;
use annealfs::lab::formats::Trace;
use annealfs::lab::replay::{HotSize, Layout, Periods, Replay, Score, Settings};
use anyhow::Result;
use rustc_hash::FxHashMap;

const HOT_BLOCKS: [u64; 5] = [100, 500, 1000, 2000, 3500];

/// One of the paper's traces.
struct Disk {
    name: &'static str,
    requests: usize,
    new_files: f64,
    /// Mean seek time and service time from its Table VI: as traced, organ pipe, serial.
    paper_ms: [[f64; 2]; 3],
}

const DISKS: [Disk; 2] = [
    Disk {
        name: "Binaries (sakarya1)",
        requests: 177_269,
        new_files: 0.0,
        paper_ms: [[7.28, 19.89], [1.18, 14.63], [2.56, 15.48]],
    },
    Disk {
        name: "User files (sakarya2)",
        requests: 124_556,
        new_files: USERS_NEW_FILES,
        paper_ms: [[4.37, 16.72], [2.72, 15.03], [2.77, 15.14]],
    },
];

pub fn run(report: &mut Report) -> Result<()> {
    DISKS.iter().try_for_each(|disk| rearrange(report, disk))
}

fn rearrange(report: &mut Report, disk: &Disk) -> Result<()> {
    let drive = workload::drive("fujitsu-m2266")?;
    let trace = workload::time_sharing(drive.capacity_bytes() / 100 * 96, disk.requests, disk.new_files)?;
    let hot = |organ_pipe| Layout::Hot { organ_pipe, bounded: true };
    let sizes = HOT_BLOCKS.map(|count| HotSize::Bytes(count * BLOCK_BYTES));
    let settings = Settings {
        layouts: vec![Layout::None, hot(true), hot(false)],
        hot_sizes: vec![sizes[4]],
        schedulers: vec![Policy::Clook],
        periods: Periods::Count(4),
        // The paper has 6,000, and each of its blocks is two of ours.
        counters: Some(12_000),
        ..Settings::default()
    };
    let scores = Replay::new(&trace, &drive, &settings)?.scores();
    let times_ms = |score: &Score| [score.mean_seek_ms, score.mean_service_ms];
    report.table(&[disk.name, "Seek ms, paper", "Ours", "Service ms, paper", "Ours"])?;
    for (score, paper_ms) in scores.iter().zip(disk.paper_ms) {
        let paper = [0, 1].map(|time| with_share(paper_ms[time], 2, disk.paper_ms[0][time]));
        let ours = [0, 1].map(|time| with_share(times_ms(score)[time], 2, times_ms(&scores[0])[time]));
        report.row(&[&score.name, &paper[0], &ours[0], &paper[1], &ours[1]])?;
    }

    let sweep = Settings { layouts: vec![hot(true)], hot_sizes: sizes.to_vec(), ..settings };
    let swept = Replay::new(&trace, &drive, &sweep)?.scores();
    let cuts: Vec<f64> =
        swept.iter().map(|score| 1.0 - score.mean_seek_ms / scores[0].mean_seek_ms).collect();
    report.table(&["Busiest blocks", "Their share of requests", "Cut in seek time"])?;
    for (count, &cut) in HOT_BLOCKS.iter().zip(&cuts) {
        let [share, cut] = [busiest_share(&trace, *count), cut].map(|share| format!("{:.0}%", 100.0 * share));
        report.row(&[count, &share, &cut])?;
    }
    report.claim("rearranging 3% of the disk cuts seek time by 30% or more", cuts[4] >= 0.3)?;
    report.claim("the first thousand blocks bring most of that", cuts[2] > cuts[4] / 2.0)
}

fn busiest_share(trace: &Trace, blocks: u64) -> f64 {
    let mut counts: FxHashMap<u64, usize> = FxHashMap::default();
    trace.accesses.iter().for_each(|access| *counts.entry(access.offset).or_default() += 1);
    let mut counts: Vec<usize> = counts.into_values().collect();
    counts.sort_unstable();
    counts.iter().rev().take(blocks as usize).sum::<usize>() as f64 / trace.accesses.len() as f64
}

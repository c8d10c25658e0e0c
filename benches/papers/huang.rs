//! Huang and Chiueh: random 4 KiB requests, three writes to each read, with the queue of a Seagate
//! ST41601N kept full. The paper draws its results, and gives one figure in words: the schedulers
//! that know the rotation improve utilisation by 200 to 250% over CSCAN and FCFS.

use crate::report::Report;
use crate::workload;
use annealfs::drive::Policy;
use annealfs::lab::formats::Trace;
use annealfs::lab::replay::{Layout, Replay, Score, Settings};
use annealfs::trace::{Access, Op};
use anyhow::Result;
use rand::RngExt;

const REQUEST_BYTES: u64 = 4096;
const POLICIES: [Policy; 5] = [Policy::Fcfs, Policy::Cscan, Policy::Stf, Policy::Gstf, Policy::Wstf];
const DEPTHS: [usize; 3] = [8, 64, 512];

pub fn run(report: &mut Report) -> Result<()> {
    let drive = workload::drive("st41601n")?.without_write_cache();
    let mut random = workload::random();
    let mut runs: Vec<Vec<Score>> = Vec::new();
    for queue_depth in DEPTHS {
        let request = |_| Access {
            time_s: 0.0,
            op: if random.random_ratio(1, 4) { Op::Read } else { Op::Write },
            offset: random.random_range(0..drive.capacity_bytes() / REQUEST_BYTES) * REQUEST_BYTES,
            size: REQUEST_BYTES as u32,
            stream: 0,
        };
        let trace = Trace::from((0..100 * queue_depth).map(request).collect::<Vec<_>>());
        let settings = Settings {
            layouts: vec![Layout::None],
            schedulers: POLICIES.to_vec(),
            warmup: Some(0.0),
            saturate: true,
            queue_depth,
            ..Settings::default()
        };
        runs.push(Replay::new(&trace, &drive, &settings)?.scores());
    }

    let longest = &runs[DEPTHS.len() - 1];
    let columns = [
        "Scheduler",
        "Utilisation, 8 queued",
        "64",
        "512",
        "Against FCFS",
        "Against CSCAN",
        "Worst response, s",
    ];
    report.table(&columns)?;
    for (index, score) in longest.iter().enumerate() {
        let used = [0, 1, 2].map(|depth| format!("{:.1}%", 100.0 * runs[depth][index].utilisation));
        let against = [0, 1].map(|peer| format!("{:.2}×", score.utilisation / longest[peer].utilisation));
        let worst = format!("{:.1}", score.worst_response_ms / 1000.0);
        report.row(&[&score.scheduler, &used[0], &used[1], &used[2], &against[0], &against[1], &worst])?;
    }
    report.claim(
        "schedulers that know the rotation use the disk better than CSCAN",
        longest[2..].iter().all(|score| score.utilisation > longest[1].utilisation),
    )?;
    report.claim(
        "GSTF and WSTF starve requests less than STF",
        longest[3..].iter().all(|score| score.worst_response_ms < longest[2].worst_response_ms),
    )
}

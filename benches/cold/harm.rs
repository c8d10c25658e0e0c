//! What adapting costs work that has no habit, and work that goes on during a round.

use crate::aging::{LARGE_MIB, read_all};
use crate::contender::{Contender, Mode, seconds};
use crate::packages::{self, LIBRARY_BYTES, MODULES, PACKAGES};
use crate::process::run;
use crate::programs::{PROGRAMS, Programs};
use crate::support::bench::percentile;
use crate::support::programs::annealfs;
use crate::table::Row;
use anyhow::{Result, ensure};
use rand::prelude::*;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

/// Work in a mount's root, of which the seed chooses the details.
type Workload = fn(&Path, &mut StdRng) -> Result<()>;

const WORKLOADS: [(&str, Workload); 3] = [
    ("300 reads at random", |root, random| (0..300).try_for_each(|_| read_at_random(root, random))),
    ("a scan of a large file", |root, _| read_all(&root.join("large"))),
    ("one-off work on 200 files", |root, random| (0..200).try_for_each(|_| read_a_module(root, random))),
];

/// Reads one block from anywhere in the packages' libraries.
fn read_at_random(root: &Path, random: &mut StdRng) -> Result<()> {
    let file = File::open(root.join(format!("lib/{}/lib.so", random.random_range(0..PACKAGES))))?;
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random)?;
    Ok(file.read_exact_at(&mut [0; 4096], random.random_range(0..LIBRARY_BYTES as u64 / 4096) * 4096)?)
}

fn read_a_module(root: &Path, random: &mut StdRng) -> Result<()> {
    let (package, module) = (random.random_range(0..PACKAGES), random.random_range(0..MODULES));
    Ok(fs::read(root.join(format!("lib/{package}/{module}.py"))).map(drop)?)
}

/// Each workload is timed with `adapt=off`. Then annealfs sees others of its kind and has a round, so
/// that it holds wrong guesses, and the same work is timed with `adapt=on`.
pub fn without_a_habit(contender: &Contender) -> Result<[Vec<Row>; 2]> {
    contender.mounted(Mode::Untimed, |root| {
        packages::install(root)?;
        packages::write_large(&root.join("large"), LARGE_MIB)
    })?;
    let time_each = |mode: Mode, seed: u64| -> Result<Vec<Row>> {
        let time = |work: Workload| contender.time(mode, |root| work(root, &mut StdRng::seed_from_u64(seed)));
        WORKLOADS.into_iter().map(|(name, work)| Ok((name.into(), time(work)?))).collect()
    };
    let off = time_each(Mode::Unlearned, 1)?;
    time_each(Mode::Timed, 2)?;
    contender.rest()?;
    Ok([time_each(Mode::Timed, 1)?, off])
}

/// A program reads at random, with a pause after each read, for as long as `goes_on` says.
fn latencies(root: &Path, mut goes_on: impl FnMut(usize) -> bool) -> Result<Vec<Row>> {
    const PAUSE: Duration = Duration::from_millis(5);
    let (mut random, mut times_s) = (StdRng::seed_from_u64(3), Vec::new());
    while times_s.is_empty() || goes_on(times_s.len()) {
        times_s.push(seconds(|| read_at_random(root, &mut random))?);
        std::thread::sleep(PAUSE);
    }
    let shares = [("a read at random: median", 0.5), ("  99th percentile", 0.99)];
    Ok(shares.map(|(name, share)| (name.into(), percentile(times_s.clone(), share))).into())
}

/// The round has three programs' habits to lay down.
pub fn during_a_round(contender: &Contender) -> Result<[Vec<Row>; 2]> {
    let programs = Programs::new()?;
    contender.mounted(Mode::Untimed, packages::install)?;
    let without = contender.mounted(Mode::Unlearned, |root| latencies(root, |reads| reads < 600))?;
    for (name, _) in PROGRAMS {
        contender.mounted(Mode::Timed, |root| programs.start(name, root, 1))?;
    }
    contender.mounted(Mode::Timed, |root| {
        let during = std::thread::scope(|scope| {
            let round = scope.spawn(|| run(annealfs("optimize").arg(root)));
            let during = latencies(root, |_| !round.is_finished());
            round.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(during)
        })?;
        let status: serde_json::Value =
            serde_json::from_str(&run(annealfs("status").arg("--json").arg(root))?)?;
        ensure!(
            status["hot_blocks"] != 0 || status["exchanges"] != 0,
            "the round moved nothing, so it shows nothing"
        );
        Ok([during, without])
    })
}

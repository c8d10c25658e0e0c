//! What adapting costs work that has no habit, and work that goes on during a round.

use crate::support::MIB;
use crate::support::image::Mount;
use crate::support::programs::{Outcome, annealfs};
use crate::system::{PACKAGES, System, TIMED, TRAINING};
use crate::{median_of_three, percentile};
use rand::prelude::*;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

const ADAPTING: &str = "emulate=modern,adapt=on";
const RANDOM_READS: usize = 400;
const LARGE_FILE_MIB: usize = 256;

/// Reads one block from anywhere in the packages' data, and returns the seconds that it took.
fn read_at_random(mount: &Mount, random: &mut StdRng) -> f64 {
    let began = Instant::now();
    let file = File::open(mount.join(format!("{}/data", random.random_range(0..PACKAGES)))).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
    file.read_exact_at(&mut [0; 4096], random.random_range(0..512) * 4096).unwrap();
    began.elapsed().as_secs_f64()
}

fn random_reads(mount: &Mount, seed: u64) {
    let mut random = StdRng::seed_from_u64(seed);
    for _ in 0..RANDOM_READS {
        read_at_random(mount, &mut random);
    }
}

fn sequential_read(mount: &Mount, _seed: u64) {
    io::copy(&mut File::open(mount.join("large")).unwrap(), &mut io::sink()).unwrap();
}

/// Each workload is timed with `adapt=off`, then learned from, and then timed with `adapt=on`.
pub fn without_a_habit(out: &mut dyn Write) -> io::Result<()> {
    let system = System::new(&[]);
    let mount = system.image.mount_with("adapt=off");
    std::fs::write(mount.join("large"), crate::support::noise(2, LARGE_FILE_MIB * MIB))?;
    mount.unmount();
    writeln!(out, "No habit to learn             adapt=off   adapt=on")?;
    let workloads = [
        ("uniformly random reads", random_reads as fn(&Mount, u64)),
        ("a large sequential read", sequential_read),
    ];
    for (name, workload) in workloads {
        let copy = system.copy();
        let time = |options: &str, seed: u64| {
            let mount = copy.image.mount_with(options);
            let began = Instant::now();
            workload(&mount, seed);
            let seconds = began.elapsed().as_secs_f64();
            mount.unmount();
            seconds
        };
        let median = |options: &str| {
            let mut seeds = 0..;
            median_of_three(|| time(options, seeds.next().unwrap()))
        };
        let off_s = median(TIMED);
        for seed in 100..110 {
            time(TRAINING, seed);
        }
        copy.optimize(&[]);
        let on_s = median(ADAPTING);
        writeln!(out, "  {name:26}{off_s:9.2} s{on_s:9.2} s{:7.2} x", on_s / off_s)?;
    }
    Ok(())
}

/// A program reads at random, with a pause after each read, for as long as `goes_on` says.
fn latencies_ms(mount: &Mount, mut goes_on: impl FnMut(usize) -> bool) -> Vec<f64> {
    const PAUSE: Duration = Duration::from_millis(5);
    let (mut random, mut latencies) = (StdRng::seed_from_u64(3), Vec::new());
    while latencies.is_empty() || goes_on(latencies.len()) {
        latencies.push(read_at_random(mount, &mut random) * 1000.0);
        std::thread::sleep(PAUSE);
    }
    latencies
}

pub fn during_a_round(out: &mut dyn Write) -> io::Result<()> {
    let mut system = System::new(&[]);
    let program = system.modules(0..40);
    system.train(3, &[&program]);
    let mount = system.image.mount_with(TIMED);
    let without = latencies_ms(&mount, |reads| reads < 1500);
    mount.unmount();

    let mount = system.image.mount_with(ADAPTING);
    let began = Instant::now();
    let during = std::thread::scope(|scope| {
        let round = scope.spawn(|| annealfs("optimize").arg(&*mount).succeeds());
        latencies_ms(&mount, |_| !round.is_finished())
    });
    let (seconds, exchanges, blocks) =
        (began.elapsed().as_secs(), mount.status("exchanges"), mount.status("hot_blocks"));
    mount.unmount();
    writeln!(
        out,
        "Random reads during a round of {exchanges} exchanges and {blocks} hot blocks, which took {seconds} s"
    )?;
    for (name, share) in [("median", 0.5), ("99th percentile", 0.99)] {
        let [without, during] = [&without, &during].map(|latencies| percentile(latencies.clone(), share));
        writeln!(out, "  {name:18}{without:6.1} ms without{during:6.1} ms during{:7.2} x", during / without)?;
    }
    Ok(())
}

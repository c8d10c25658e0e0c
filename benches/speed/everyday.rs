//! Everyday work on a device in memory, where the filesystem's own code is the only cost.

use crate::peers::{self, Contender};
use crate::support::programs::Outcome;
use crate::support::{MIB, noise};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use tempfile::TempDir;

const LARGE_MIB: u64 = 1024;
const RANDOM_REQUESTS: usize = 50_000;

/// Work in a mount's root, given the tree to copy.
type Work = fn(&Path, &Path) -> io::Result<()>;

const STEPS: [(&str, Work); 9] = [
    ("write 1 GiB", |at, _| write_large(&at.join("large"))),
    ("read 1 GiB", |at, _| read_large(&at.join("large"))),
    ("50k random reads", |at, _| read_at_random(&at.join("large"))),
    ("50k random writes", |at, _| write_at_random(&at.join("large"))),
    ("copy tree in", |at, tree| shell(at, tree, r#"cp -a "$0" tree"#)),
    ("stat tree", |at, tree| shell(at, tree, "find tree -printf %s | wc -c")),
    ("read tree", |at, tree| shell(at, tree, "tar c tree | wc -c")),
    ("delete tree", |at, tree| shell(at, tree, "rm -r tree")),
    ("20k in one folder", |at, tree| shell(at, tree, "mkdir many && cd many && seq 20000 | xargs touch")),
];

fn shell(at: &Path, argument: &Path, line: &str) -> io::Result<()> {
    Command::new("bash").args(["-o", "pipefail", "-c", line]).arg(argument).current_dir(at).succeeds();
    Ok(())
}

pub fn write_large(path: &Path) -> io::Result<()> {
    let (mut file, data) = (File::create(path)?, noise(1, MIB));
    (0..LARGE_MIB).try_for_each(|_| file.write_all(&data))?;
    file.sync_all()
}

pub fn read_large(path: &Path) -> io::Result<()> {
    let (file, mut data) = (File::open(path)?, vec![0; MIB]);
    (0..LARGE_MIB).try_for_each(|part| file.read_exact_at(&mut data, part * MIB as u64))
}

fn random_offsets(seed: u64) -> impl Iterator<Item = u64> {
    let blocks =
        rand::seq::index::sample(&mut StdRng::seed_from_u64(seed), LARGE_MIB as usize * 256, RANDOM_REQUESTS);
    blocks.into_iter().map(|block| block as u64 * 4096)
}

pub fn read_at_random(path: &Path) -> io::Result<()> {
    let (file, mut data) = (File::open(path)?, [0; 4096]);
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random)?;
    random_offsets(2).try_for_each(|offset| file.read_exact_at(&mut data, offset))
}

fn write_at_random(path: &Path) -> io::Result<()> {
    let (file, data) = (File::options().write(true).open(path)?, noise(3, 4096));
    random_offsets(4).try_for_each(|offset| file.write_all_at(&data, offset))?;
    file.sync_all()
}

/// 30,000 files of 100 bytes to 100 kB, spread evenly over the orders of magnitude.
fn make_tree() -> io::Result<TempDir> {
    let (tree, data, mut random) =
        (TempDir::new_in("/dev/shm")?, noise(5, 100_000), StdRng::seed_from_u64(6));
    for number in 0..1500 {
        let directory = tree.path().join(format!("package-{}/part-{number}", number / 30));
        fs::create_dir_all(&directory)?;
        for file in 0..20 {
            let size = 10f64.powf(random.random_range(2.0..5.0)) as usize;
            fs::write(directory.join(format!("source-{file}.h")), &data[..size])?;
        }
    }
    Ok(tree)
}

pub fn beside_peers(out: &mut dyn Write) -> io::Result<()> {
    let (tree, names) = (make_tree()?, peers::available());
    let measure = |name: &&str| {
        let contender = Contender::new(name)?;
        STEPS.iter().map(|(_, step)| contender.time("defaults", |at| step(at, tree.path()))).collect()
    };
    let times: Vec<Vec<f64>> = names.iter().map(measure).collect::<io::Result<_>>()?;
    let (ours, theirs) = (&times[0], &times[1..]);
    let heads: String = names[1..].iter().map(|name| format!("{:>12}", format!("/ {name}"))).collect();
    writeln!(out, "{:20}{:>12}{heads}", "Everyday work", "annealfs")?;
    for (step, (name, _)) in STEPS.iter().enumerate() {
        let ratios: String = theirs.iter().map(|peer| format!("{:12.2}", ours[step] / peer[step])).collect();
        writeln!(out, "{name:20}{:10.2} s{ratios}", ours[step])?;
    }
    let mean = |times: &[f64]| (times.iter().map(|time| time.ln()).sum::<f64>() / times.len() as f64).exp();
    let ratios: String = theirs.iter().map(|peer| format!("{:12.2}", mean(ours) / mean(peer))).collect();
    writeln!(out, "{:20}{:10.2} s{ratios}", "geometric mean", mean(ours))
}

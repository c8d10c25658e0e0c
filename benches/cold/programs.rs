//! Programs that start as real ones do. Each is this benchmark's own executable under another name.

use crate::packages::{DATABASE_MIB, LIBRARY_BYTES, MODULES, PACKAGES};
use crate::process::run;
use crate::support::image::Scratch;
use anyhow::Result;
use rand::prelude::*;
use rand::seq::index::sample;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

/// Its value seeds what differs from one start to the next.
const SEED_VARIABLE: &str = "ANNEALFS_BENCH_START";
/// A start skips this share of its files.
const SKIPPED: f64 = 0.05;

type Start = fn(&mut StdRng) -> Result<()>;

pub const PROGRAMS: [(&str, Start); 3] =
    [("application", application), ("interpreter", interpreter), ("database", database)];

/// The programs' executables, which lie outside the disk.
pub struct Programs(Scratch);

impl Programs {
    pub fn new() -> Result<Self> {
        let directory = Scratch::default();
        for (name, _) in PROGRAMS {
            fs::copy(std::env::current_exe()?, directory.join(name))?;
        }
        Ok(Self(directory))
    }

    pub fn start(&self, name: &str, root: &Path, seed: u64) -> Result<()> {
        run(Command::new(self.0.join(name)).env(SEED_VARIABLE, seed.to_string()).current_dir(root)).map(drop)
    }
}

pub fn run_if_started_as_one() -> Option<Result<()>> {
    let (seed, own) = (std::env::var(SEED_VARIABLE).ok()?.parse().ok()?, std::env::current_exe().ok()?);
    let (_, start) = PROGRAMS.into_iter().find(|(name, _)| own.ends_with(name))?;
    Some(start(&mut StdRng::seed_from_u64(seed)))
}

/// A program works on what it has read, and a disk can get ahead meanwhile.
fn think(microseconds: u64) {
    let began = Instant::now();
    while began.elapsed() < Duration::from_micros(microseconds) {
        std::hint::spin_loop();
    }
}

fn choose(habit: &mut StdRng, among: u64, count: usize) -> Vec<u64> {
    sample(habit, among as usize, count).into_iter().map(|it| it as u64).collect()
}

/// Reads the head and some other parts of 40 libraries, and then two resources of each.
fn application(random: &mut StdRng) -> Result<()> {
    const PART_BYTES: usize = 32 << 10;
    let (mut habit, mut part) = (StdRng::seed_from_u64(1), vec![0; PART_BYTES]);
    let packages = choose(&mut habit, PACKAGES, 40);
    for package in &packages {
        let library = File::open(format!("lib/{package}/lib.so"))?;
        for index in [0].into_iter().chain(choose(&mut habit, (LIBRARY_BYTES / PART_BYTES) as u64, 3)) {
            library.read_exact_at(&mut part, index * PART_BYTES as u64)?;
            think(500);
        }
    }
    for package in packages {
        for module in choose(&mut habit, MODULES, 2).into_iter().filter(|_| !random.random_bool(SKIPPED)) {
            fs::read(format!("lib/{package}/{module}.py"))?;
            think(1000);
        }
    }
    Ok(())
}

/// Imports 480 small modules of 40 packages, interleaved. It lists each package once, and looks for a
/// compiled module before it reads the source.
fn interpreter(random: &mut StdRng) -> Result<()> {
    let (mut habit, mut imports, mut listed) = (StdRng::seed_from_u64(2), Vec::new(), Vec::new());
    for package in choose(&mut habit, PACKAGES, 40) {
        imports.extend(choose(&mut habit, MODULES, 12).into_iter().map(|module| (package, module)));
    }
    imports.chunks_mut(60).for_each(|near| near.shuffle(&mut habit));
    for (package, module) in imports.into_iter().filter(|_| !random.random_bool(SKIPPED)) {
        if !listed.contains(&package) {
            listed.push(package);
            fs::read_dir(format!("lib/{package}"))?.try_for_each(|entry| entry.map(drop))?;
        }
        fs::exists(format!("lib/{package}/{module}.pyc"))?;
        fs::read(format!("lib/{package}/{module}.py"))?;
        think(400);
    }
    Ok(())
}

/// Answers 300 queries, never in the same order. Nine in ten want one of 150 busy pages, and the others any.
fn database(random: &mut StdRng) -> Result<()> {
    const PAGE_BYTES: u64 = 8192;
    let pages = (DATABASE_MIB << 20) / PAGE_BYTES;
    let (busy, file) = (choose(&mut StdRng::seed_from_u64(3), pages, 150), File::open("database")?);
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random)?;
    for _ in 0..300 {
        let page = if random.random_bool(0.9) {
            busy[random.random_range(0..busy.len())]
        } else {
            random.random_range(0..pages)
        };
        file.read_exact_at(&mut [0; PAGE_BYTES as usize], page * PAGE_BYTES)?;
        think(300);
    }
    Ok(())
}

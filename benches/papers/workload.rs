//! What the experiments run on, in place of the papers' own traces.

use annealfs::address::Cylinder;
use annealfs::drive::Profile;
use annealfs::lab::baselines::{Algorithm, arrange};
use annealfs::lab::formats::Trace;
use annealfs::layout::{Cost, CylinderMap, Effort};
use annealfs::trace::{Access, Op};
use anyhow::{Context, Result};
use rand::distr::weighted::WeightedIndex;
use rand::prelude::*;
use rand::rngs::Xoshiro256PlusPlus;

/// The file system block of all the papers' UNIX machines.
pub const BLOCK_BYTES: u64 = 8192;
const GROUPS: u64 = 48;
const DIRECTORIES: usize = 200;
const FILES_PER_DIRECTORY: usize = 30;
const LONGEST_FILE_BLOCKS: u64 = 4;
/// Chosen so that a thousand blocks get about 90% of the requests, as Akyürek and Salem found.
const ZIPF_EXPONENT: f64 = 1.5;
/// How often a file is written anew where users work.
pub const USERS_NEW_FILES: f64 = 0.05;
const EFFORT: Effort = Effort::new(5_000_000, 1);

pub fn random() -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(1)
}

pub fn drive(name: &str) -> Result<Profile> {
    Profile::named(name).with_context(|| format!("there is no drive profile {name}"))
}

pub fn fit(algorithm: Algorithm, visits: &[Cylinder], cylinders: u32, cost: &Cost) -> CylinderMap {
    arrange(algorithm, visits, cylinders, cost, EFFORT).map
}

pub fn visits(trace: &Trace, cylinder_bytes: u64) -> Vec<Cylinder> {
    trace.accesses.iter().map(|access| Cylinder((access.offset / cylinder_bytes) as u32)).collect()
}

/// A file, by the blocks of its inode and its data.
#[derive(Clone, Copy)]
struct File {
    inode: u64,
    start: u64,
    blocks: u64,
}

/// Time sharing on a file system in the Berkeley style. A directory's inodes lie at the head of a
/// cylinder group and its files within that group. A job picks a directory and reads a few of its
/// files, inode first, both by Zipf's law. With the chance `new_files` a file is instead
/// written anew, anywhere.
pub fn time_sharing(disk_bytes: u64, requests: usize, new_files: f64) -> Result<Trace> {
    let mut random = random();
    let group_blocks = disk_bytes / BLOCK_BYTES / GROUPS;
    let new_file = |random: &mut Xoshiro256PlusPlus, group: u64, inode: u64| File {
        inode: group * group_blocks + inode,
        start: group * group_blocks + random.random_range(16..group_blocks - LONGEST_FILE_BLOCKS),
        blocks: random.random_range(1..=LONGEST_FILE_BLOCKS),
    };
    let mut directories = Vec::new();
    for _ in 0..DIRECTORIES {
        let (group, inode) = (random.random_range(0..GROUPS), random.random_range(0..16));
        directories.push([(); FILES_PER_DIRECTORY].map(|()| new_file(&mut random, group, inode)));
    }
    let zipf = |count: usize| WeightedIndex::new((1..=count).map(|rank| (rank as f64).powf(-ZIPF_EXPONENT)));
    let (which_directory, which_file) = (zipf(DIRECTORIES)?, zipf(FILES_PER_DIRECTORY)?);

    // Four jobs run at once, and the disk serves them in no fixed order.
    let mut jobs: [Vec<(Op, u64)>; 4] = Default::default();
    let (mut accesses, mut time_s, mut running) = (Vec::new(), 0.0, 0);
    while accesses.len() < requests {
        if random.random_bool(0.3) {
            running = random.random_range(0..jobs.len());
        }
        let job = &mut jobs[running];
        if let Some((op, block)) = job.pop() {
            time_s += random.random_range(0.0..0.2);
            accesses.push(Access {
                time_s,
                op,
                offset: block * BLOCK_BYTES,
                size: BLOCK_BYTES as u32,
                stream: 0,
            });
            continue;
        }
        let directory = &directories[which_directory.sample(&mut random)];
        for _ in 0..random.random_range(1..=4) {
            let (mut file, mut op) = (directory[which_file.sample(&mut random)], Op::Read);
            if random.random_bool(new_files) {
                let group = random.random_range(0..GROUPS);
                (file, op) = (new_file(&mut random, group, 0), Op::Write);
            }
            job.extend((0..file.blocks).rev().map(|block| (op, file.start + block)));
            job.push((op, file.inode));
        }
    }
    Ok(accesses.into())
}

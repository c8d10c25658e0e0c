//! An image full of packages, and programs that read parts of them as they start.

use crate::support::image::{Image, Mount};
use crate::support::programs::{Outcome, annealfs};
use crate::support::{MIB, noise};
use rand::prelude::*;
use std::fs;
use std::ops::Range;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

/// The mount options of a timed run. It is not logged, so measuring teaches nothing.
pub const TIMED: &str = "emulate=modern,adapt=off";
pub const TRAINING: &str = "adapt=on";
pub const PACKAGES: usize = 200;
const MODULES: usize = 30;
const MODULES_USED: usize = 8;
/// A run skips this share of its files, as if they were cached.
const SKIPPED: f64 = 0.05;

pub struct System {
    pub image: Image,
    random: StdRng,
}

impl System {
    /// A 1 GiB image, half full. `arguments` are for mkfs.
    pub fn new(arguments: &[&str]) -> Self {
        let image = Image::formatted(&[&["--size", "1G"], arguments].concat());
        let mut random = StdRng::seed_from_u64(1);
        let (mount, bytes) = (image.mount_with("adapt=off"), noise(1, 2 * MIB));
        for package in 0..PACKAGES {
            fs::create_dir(mount.join(package.to_string())).unwrap();
            for module in 0..MODULES {
                let size = 1000.0 * random.random_range(0.0..6.0f64).exp2();
                fs::write(mount.join(format!("{package}/{module}")), &bytes[..size as usize]).unwrap();
            }
            fs::write(mount.join(format!("{package}/data")), &bytes).unwrap();
        }
        mount.unmount();
        Self { image, random }
    }

    pub fn copy(&self) -> Self {
        let image = Image::absent();
        Command::new("cp").arg("--sparse=always").args([&self.image.path, &image.path]).succeeds();
        Self { image, random: StdRng::seed_from_u64(2) }
    }

    /// Modules of the packages that have these places in one fixed, scattered order. Their loading
    /// is interleaved, as imports are.
    pub fn modules(&mut self, packages: Range<usize>) -> Vec<String> {
        let mut files = Vec::new();
        for package in packages.map(|place| place * 77 % PACKAGES) {
            let used = rand::seq::index::sample(&mut self.random, MODULES, MODULES_USED);
            files.extend(used.into_iter().map(|module| format!("{package}/{module}")));
        }
        files.chunks_mut(5 * MODULES_USED).for_each(|near| near.shuffle(&mut self.random));
        files
    }

    fn spawn(&mut self, mount: &Mount, program: &[String]) -> Child {
        let files = program.iter().filter(|_| !self.random.random_bool(SKIPPED));
        Command::new("cat").args(files).current_dir(&**mount).stdout(Stdio::null()).spawn().unwrap()
    }

    /// Starts `programs` at the same time on a fresh mount, and returns the seconds until all had ended.
    pub fn start(&mut self, options: &str, programs: &[&[String]]) -> f64 {
        let mount = self.image.mount_with(options);
        let began = Instant::now();
        let children: Vec<Child> = programs.iter().map(|program| self.spawn(&mount, program)).collect();
        children.into_iter().for_each(|mut child| assert!(child.wait().unwrap().success()));
        let seconds = began.elapsed().as_secs_f64();
        mount.unmount();
        seconds
    }

    pub fn train(&mut self, runs: u32, programs: &[&[String]]) {
        for _ in 0..runs {
            self.start(TRAINING, programs);
        }
    }

    /// The median time of a cold start on the emulated drive.
    pub fn cold_s(&mut self, program: &[String]) -> f64 {
        crate::median_of_three(|| self.start(TIMED, &[program]))
    }

    /// Does a round, and returns how many blocks it brought into the hot area and how many exchanges it made.
    pub fn optimize(&self, arguments: &[&str]) -> (u64, u64) {
        annealfs("optimize").args(arguments).arg(&self.image.path).succeeds();
        let status = annealfs("status").arg("--json").arg(&self.image.path).succeeds();
        let round = &serde_json::from_str::<serde_json::Value>(&status).unwrap()["last_round"];
        (round["blocks_in"].as_u64().unwrap(), round["exchanges"].as_u64().unwrap())
    }
}

//! `annealfs demo`.

mod files;

use super::{optimize, umount};
use crate::adapt::Tier;
use crate::console::interruption::Interruption;
use crate::console::units::format_size;
use crate::console::{image, progress};
use crate::drive::Profile;
use crate::layout::forecast;
use crate::trace::Op;
use anyhow::{Context, Result, ensure};
use files::{File, Program};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use tempfile::TempDir;

const IMAGE_BYTES: u64 = 256 << 20;
const TRAINING_RUNS: u32 = 4;

/// Show the whole story on an image that is made for it and removed afterwards
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Chooses the workload
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub seed: u64,
}

/// What one run costs on the modelled drive.
struct Score {
    reads: usize,
    /// The means of a read.
    stroke_share: f64,
    service_ms: f64,
}

pub fn run(options: &Options) -> Result<()> {
    crate::fuse::check_available()?;
    let mut out = io::stdout();
    let demo = Demo::new()?;
    demo.command("mkfs-annealfs", |mkfs| mkfs.arg(format!("--size={IMAGE_BYTES}")).arg(&demo.image))?;
    let mut bytes = 0;
    demo.mounted(|| {
        demo.each("filling", File::all(), |file| file.write(&demo.at).map(|size| bytes += size))
    })?;
    writeln!(
        out,
        "Filled a {} image with {} files, {}.",
        format_size(IMAGE_BYTES),
        files::COUNT,
        format_size(bytes)
    )?;

    let mut program = Program::new(options.seed);
    (0..TRAINING_RUNS).try_for_each(|_| demo.start(&mut program).map(drop))?;
    writeln!(
        out,
        "Started a program {TRAINING_RUNS} times, each on a fresh mount and each a little differently."
    )?;
    let mut scores = vec![("before", demo.start(&mut program)?)];
    for (name, tier) in [("cylinders moved", Tier::Cylinders), ("hot area too", Tier::Hot)] {
        let options = optimize::Options {
            target: demo.at.clone(),
            dry_run: false,
            force: false,
            only: Some(tier),
            drive: None,
        };
        let report = demo.mounted(|| optimize::optimize(&options))?;
        writeln!(out, "Optimized: {}.", optimize::moves(&report))?;
        scores.push((name, demo.start(&mut program)?));
    }
    write_scores(&mut out, &scores)?;

    demo.mounted(|| demo.each("comparing", File::all(), |file| file.read_and_compare(&demo.at)))?;
    writeln!(out, "All {} files compare equal.", files::COUNT)?;
    demo.command("fsck-annealfs", |fsck| fsck.arg("-fn").arg(&demo.image))?;
    demo.folder.close().context("cannot remove the demo's image")?;
    Ok(writeln!(out, "fsck-annealfs found nothing wrong. The image has been removed.")?)
}

fn write_scores(out: &mut impl Write, scores: &[(&str, Score)]) -> io::Result<()> {
    writeln!(out, "\nA fresh run each time, modelled on a 7200 rpm disk that the image spans:\n")?;
    writeln!(out, "layout            reads   mean seek distance   mean service time   change   whole run")?;
    for (name, Score { reads, stroke_share, service_ms }) in scores {
        let (stroke, change) = (stroke_share * 100.0, (service_ms / scores[0].1.service_ms - 1.0) * 100.0);
        let run_s = service_ms * *reads as f64 / 1000.0;
        writeln!(
            out,
            "{name:16}{reads:7}{stroke:8.1}% of the disk{service_ms:17.2} ms{change:+8.0}%{run_s:10.2} s"
        )?;
    }
    writeln!(out)
}

struct Demo {
    folder: TempDir,
    image: PathBuf,
    at: PathBuf,
    interruption: Interruption,
}

impl Demo {
    fn new() -> Result<Self> {
        let interruption = Interruption::watch()?;
        let folder = TempDir::with_prefix("annealfs-demo-").context("cannot make a temporary folder")?;
        let (image, at) = (folder.path().join("demo.img"), folder.path().join("mount"));
        std::fs::create_dir(&at)?;
        Ok(Self { folder, image, at, interruption })
    }

    /// Runs one of the package's programs, which are installed side by side.
    fn command(&self, name: &str, arguments: impl FnOnce(&mut Command) -> &mut Command) -> Result<()> {
        self.interruption.check()?;
        let beside = std::env::current_exe()?.with_file_name(name);
        let mut command = Command::new(if beside.exists() { beside } else { name.into() });
        // In a group of its own, Ctrl-C cannot leave it halfway through mounting.
        let output = arguments(&mut command).process_group(0).output();
        let output = output
            .with_context(|| format!("cannot run {name}; build all three programs with `cargo build`"))?;
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        ensure!(output.status.success(), "{name} failed: {}", said.trim());
        Ok(())
    }

    fn mounted<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.command("annealfs", |mount| mount.arg("mount").args([&self.image, &self.at]).arg("-oadapt=on"))?;
        let result = work();
        let unmounted = umount::run(&umount::Options { directory: self.at.clone() });
        result.and_then(|value| unmounted.map(|()| value))
    }

    fn each(
        &self,
        what: &'static str,
        files: impl Iterator<Item = File>,
        mut work: impl FnMut(File) -> Result<()>,
    ) -> Result<()> {
        let bar = progress::bar(what, files.size_hint().0 as u64);
        bar.wrap_iter(files).try_for_each(|file| {
            self.interruption.check()?;
            work(file)
        })
    }

    /// Starts `program` cold, and scores the reads that the mount logged for it.
    fn start(&self, program: &mut Program) -> Result<Score> {
        let earlier = image::open(&self.image, false)?.volume().accesses()?.len();
        let sample = program.sample().into_iter();
        self.mounted(|| self.each("running", sample, |file| file.read_and_compare(&self.at)))?;

        let filesystem = image::open(&self.image, false)?;
        let accesses = filesystem.volume().accesses()?.into_iter().skip(earlier);
        let reads: Vec<_> = accesses.filter(|access| access.op == Op::Read).collect();
        ensure!(!reads.is_empty(), "the mount logged no reads");
        let profile = Profile::default().scaled_to(IMAGE_BYTES);
        let costs = forecast(&reads, &filesystem.volume().current_placement(), &profile);
        let (distance, service_ms) =
            costs.iter().fold((0.0, 0.0), |sum, cost| (sum.0 + cost.seek_distance, sum.1 + cost.service_ms));
        let count = reads.len() as f64;
        Ok(Score {
            reads: reads.len(),
            stroke_share: distance / count / profile.cylinders() as f64,
            service_ms: service_ms / count,
        })
    }
}

//! `annealfs demo`.

mod files;
mod scratch;

use super::optimize;
use crate::adapt::{Reply, Request, StartCost, Tier};
use crate::console::units::format_size;
use crate::daemon::control::Target;
use anyhow::{Context, Result, bail};
use files::{File, Program};
use scratch::Scratch;
use std::io::{self, Write};

const IMAGE_BYTES: u64 = 256 << 20;
const LEARNING: &str = "emulate=modern,adapt=on";
/// Such a start teaches nothing, so that the habit is that of one start alone.
const UNLEARNED: &str = "emulate=modern,adapt=off";
/// For all but the starts, which need not wait for the emulated drive.
const UNDELAYED: &str = "adapt=off";

/// Show the whole story on an image that is made for it and removed afterwards
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Chooses the workload
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub seed: u64,
}

struct Demo {
    scratch: Scratch,
    program: Program,
    /// Of the files that are installed.
    version: u64,
    /// For each start: its name, the seconds that it took, and the model's account of it.
    rows: Vec<(&'static str, f64, StartCost)>,
}

pub fn run(options: &Options) -> Result<()> {
    crate::fuse::check_available()?;
    let mut out = io::stdout();
    let mut demo =
        Demo { scratch: Scratch::new()?, program: Program::new(options.seed), version: 0, rows: Vec::new() };
    demo.scratch.command("mkfs-annealfs", |mkfs| {
        mkfs.arg(format!("--size={IMAGE_BYTES}")).arg(&demo.scratch.image)
    })?;
    let (image, filled) = (format_size(IMAGE_BYTES), format_size(demo.install("filling")?));
    writeln!(out, "Filled a {image} image with {} files, {filled}.", files::COUNT)?;

    demo.start("first start", LEARNING)?;
    writeln!(out, "Started a program once.")?;
    writeln!(out, "Moved cylinders alone, by force: {}.", demo.optimize(Some(Tier::Cylinders))?)?;
    demo.start("cylinders moved", UNLEARNED)?;
    writeln!(out, "Laid its habit down: {}.", demo.optimize(Some(Tier::Hot))?)?;
    demo.start("hot area too", UNLEARNED)?;
    demo.install("upgrading")?;
    writeln!(out, "Upgraded: every file was replaced by one of another size, in another place.")?;
    demo.start("just upgraded", UNLEARNED)?;
    writeln!(out, "Had one round, with no new start to learn from: {}.", demo.optimize(None)?)?;
    demo.start("after one round", UNLEARNED)?;
    demo.write_rows(&mut out)?;

    let Demo { scratch, version, .. } = demo;
    let compare = |file: File| file.read_and_compare(&scratch.at, version);
    scratch.mounted(UNDELAYED, || scratch.each("comparing", File::all(), compare))?;
    writeln!(out, "All {} files compare equal.", files::COUNT)?;
    scratch.command("fsck-annealfs", |fsck| fsck.arg("-fn").arg(&scratch.image))?;
    scratch.folder.close().context("cannot remove the demo's image")?;
    Ok(writeln!(out, "fsck-annealfs found nothing wrong. The image has been removed.")?)
}

impl Demo {
    /// Installs the next version of every file, and returns their size.
    fn install(&mut self, what: &'static str) -> Result<u64> {
        self.version += 1;
        let (scratch, mut bytes) = (&self.scratch, 0);
        let install = |file: File| file.install(&scratch.at, self.version).map(|size| bytes += size);
        scratch.mounted(UNDELAYED, || scratch.each(what, File::all(), install))?;
        Ok(bytes)
    }

    /// Does a round, and says what it moved.
    fn optimize(&self, only: Option<Tier>) -> Result<String> {
        let options = optimize::Options {
            target: self.scratch.at.clone(),
            dry_run: false,
            force: only == Some(Tier::Cylinders),
            only,
            drive: None,
        };
        self.scratch
            .mounted(UNDELAYED, || optimize::optimize(&options))
            .map(|report| super::round::moves(&report))
    }

    /// Times a start on a fresh mount. No two read quite the same files.
    fn start(&mut self, name: &'static str, options: &str) -> Result<()> {
        let (scratch, files) = (&self.scratch, self.program.sample());
        let seconds = scratch.mounted(options, || scratch.time_reading(&files, self.version))?;
        let Reply::Gains(gains) =
            Target::find(&scratch.image, false)?.ask(Request::Gains, <_>::default(), &|_| true)?
        else {
            bail!("the image gave an answer to another question")
        };
        let start =
            gains.starts.into_iter().max_by_key(|start| start.reads).context("the mount learned no habit")?;
        self.rows.push((name, seconds, start));
        Ok(())
    }

    fn write_rows(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(
            out,
            "\nEach start is timed on a fresh mount, with the delays of a modelled 7200 rpm disk:\n"
        )?;
        writeln!(out, "                    start   change   mean seek distance   mean service time")?;
        for (name, seconds, StartCost { reads, drive_ms: [_, drive_ms], strokes: [_, strokes], .. }) in
            &self.rows
        {
            let (change, reads) = ((seconds / self.rows[0].1 - 1.0) * 100.0, (*reads).max(1) as f64);
            let (stroke, service_ms) = (100.0 * strokes / reads, drive_ms / reads);
            writeln!(
                out,
                "{name:16}{seconds:7.2} s{change:+8.0}%{stroke:8.1}% of the disk{service_ms:17.2} ms"
            )?;
        }
        writeln!(out)
    }
}

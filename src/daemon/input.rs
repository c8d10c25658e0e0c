//! Loading the trace that a command line names.

use crate::adapt::{Reply, Request};
use crate::console::progress;
use crate::daemon::control::Target;
use crate::lab::formats::{self, ReadOptions, Trace};
use crate::trace::Access;
use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// The options of every command that takes a trace.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Input")]
pub struct TraceOptions {
    /// Of a trace that holds several devices, use this one, or `all` end to end [default: the busiest]
    #[arg(long, value_name = "NAME")]
    device: Option<String>,
    /// The unit of a DiskSim ASCII trace's times [default: judged from the times]
    #[arg(long, value_name = "UNIT")]
    time_unit: Option<TimeUnit>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum TimeUnit {
    S,
    Ms,
    Us,
    Ns,
}

impl TraceOptions {
    /// Reads the trace at `path`, standard input for `-`, or the log of a mount point or image.
    /// Prints its notes on standard error.
    pub fn load(&self, path: &Path) -> Result<Trace> {
        let time_unit_s = self.time_unit.map(|unit| match unit {
            TimeUnit::S => 1.0,
            TimeUnit::Ms => 1e-3,
            TimeUnit::Us => 1e-6,
            TimeUnit::Ns => 1e-9,
        });
        let options = ReadOptions {
            device: self.device.clone(),
            time_unit_s,
            most_requests: Some(crate::lab::most_requests()),
        };
        let trace = if path == Path::new("-") {
            if io::stdin().is_terminal() {
                bail!("standard input is a terminal; pipe a trace in, or name a file");
            }
            formats::read(io::stdin().lock(), &options).context("standard input")?
        } else if Target::is_named_by(path) {
            let accesses = accesses(path)?;
            ensure!(!accesses.is_empty(), "{} has logged no accesses yet", path.display());
            accesses.into()
        } else {
            let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
            let bar = progress::bar("reading", file.metadata()?.len());
            formats::read(bar.wrap_read(file), &options).with_context(|| path.display().to_string())?
        };
        for note in &trace.notes {
            eprintln!("note: {note}");
        }
        Ok(trace)
    }
}

/// Fails if `path` is the very `input` that a result comes from, or any annealfs image.
pub fn check_output(path: &Path, input: &Path) -> Result<()> {
    let input = if input == Path::new("-") { Path::new("/dev/stdin") } else { input };
    let identity = |path: &Path| path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()));
    if identity(path).is_some_and(|output| Some(output) == identity(input)) {
        bail!("{} is the input; name another file for the output", path.display());
    }
    let is_image = path.is_file() && Target::is_named_by(path);
    ensure!(!is_image, "{} is an annealfs image; name another file for the output", path.display());
    Ok(())
}

/// Creates the file for a result, if [`check_output`] allows it.
pub fn create_output(path: &Path, input: &Path) -> Result<File> {
    check_output(path, input)?;
    File::create(path).with_context(|| format!("cannot create {}", path.display()))
}

/// The access log of a mount point or an image, with times counted from its first access.
pub(crate) fn accesses(path: &Path) -> Result<Vec<Access>> {
    let accesses = Mutex::new(Vec::new());
    let collect = |reply| {
        if let Reply::Accesses(more) = reply {
            accesses.lock().extend(more);
        }
        true
    };
    let target = Target::find(path, false)?;
    target.ask(Request::Trace, <_>::default(), &collect).with_context(|| path.display().to_string())?;
    let mut accesses = accesses.into_inner();
    let first_s = accesses.first().map_or(0.0, |access| access.time_s);
    accesses.iter_mut().for_each(|access| access.time_s -= first_s);
    Ok(accesses)
}

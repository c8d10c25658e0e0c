//! `annealfs replay`: what rearranging would do for a trace, on a model of a drive.

mod methods;
mod output;

pub use methods::Methods;
pub use output::{COLUMNS, describe, row};

use crate::console::progress;
use crate::daemon::input::{TraceOptions, create_output};
use crate::lab::baselines::order_tests;
use crate::lab::replay::{self, Disk, Layout, Replay, Run, Score, ScratchFile, Settings};
use anyhow::{Context, Result};
use output::Findings;
use std::io;
use std::path::{Path, PathBuf};

const BAR_LEN: u64 = 1000;

/// Show what rearranging would do for a trace, on a model of a drive
///
/// Each layout is planned from earlier requests and scored on later ones: by default `none` and
/// `auto`, on the two halves. The trace may be the native CSV, MSR Cambridge, SPC, DiskSim ASCII or
/// its validation format, binary blktrace, blkparse text or fio's iolog, gzipped or not.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A trace in any known format, or - for standard input
    trace: PathBuf,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// Write each scored request to FILE as CSV, with its service_ms and response_ms
    #[arg(long, value_name = "FILE")]
    requests: Option<PathBuf>,
    /// Also issue every request to a real FILE, and time that. FILE is created, or is one that an earlier run created
    #[arg(long, value_name = "FILE")]
    on: Option<PathBuf>,
    /// Fill all of that FILE with data, and not only where the trace reaches, so that distances are kept
    #[arg(long, requires = "on")]
    fill_gaps: bool,
    /// Test whether the cylinders visited are a Markov chain of order 0, 1 or more
    #[arg(long)]
    order_tests: bool,
    /// Also price a mirror of two such drives: with nothing moved, with equal maps, and with a map for each
    #[arg(long)]
    mirror: bool,
    /// Replay, in place of the trace, N requests drawn from its Markov model
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=50_000_000))]
    generate: Option<u32>,
    #[command(flatten)]
    methods: Methods,
    #[command(flatten)]
    input: TraceOptions,
}

pub fn run(options: &Options) -> Result<()> {
    let settings = options.methods.settings(Settings::default().layouts)?;
    anyhow::ensure!(
        !options.mirror || settings.layouts.contains(&Layout::Auto),
        "--mirror needs `auto` among the layouts"
    );
    let profile = options.methods.profile()?;
    let mut trace = options.input.load(&options.trace)?;
    if let Some(requests) = options.generate {
        let most = crate::lab::most_requests();
        anyhow::ensure!(u64::from(requests) <= most, "there is memory to generate at most {most} requests");
        let disk = Disk::new(&trace.accesses, &profile, settings.cylinder_bytes)?;
        trace = replay::generate(&trace, &disk, requests as usize, settings.seed);
    }
    let replay = options.methods.prepare(&trace, &profile, &settings)?;
    let order_tests = options.order_tests.then(|| order_tests(&replay.disk.visits(&trace.accesses)));
    let on_file =
        options.on.as_deref().map(|path| time_file(path, &replay, options.fill_gaps)).transpose()?;
    let requests = options.requests.as_deref().map(|path| create_output(path, &options.trace)).transpose()?;

    let (mut outcomes, mut mirror) = (Vec::new(), None);
    let scores = run_with_bar(&replay, |run| {
        outcomes.extend(requests.is_some().then(|| run.outcomes.to_vec()));
        if options.mirror && run.plan.layout == Layout::Auto {
            mirror.get_or_insert_with(|| replay.mirror_scores(run.plan));
        }
    });
    if let Some(file) = requests {
        output::write_requests(file, &replay, &scores, &outcomes).context("cannot write the requests")?;
    }
    let findings = Findings { replay: &replay, scores: &scores, order_tests, on_file, mirror };
    let out = io::stdout().lock();
    Ok(if options.json { findings.write_json(out) } else { findings.write_text(out) }?)
}

/// Runs `replay` under a progress bar.
pub fn run_with_bar(replay: &Replay, visit: impl FnMut(Run)) -> Vec<Score> {
    let bar = progress::bar("replaying", BAR_LEN);
    replay.run(&|share| bar.set_position((share * BAR_LEN as f64) as u64), visit)
}

fn time_file(path: &Path, replay: &Replay, fill_gaps: bool) -> Result<replay::FileTiming> {
    let reporter = |what| {
        let bar = progress::bar(what, BAR_LEN);
        move |done: u64, total: u64| bar.set_position((done as f64 / total as f64 * BAR_LEN as f64) as u64)
    };
    let timing = ScratchFile::open(path).and_then(|mut file| {
        file.fill(&replay.trace.accesses, fill_gaps, reporter("filling the file"))?;
        file.time(&replay.trace.accesses, reporter("timing the file"))
    });
    timing.with_context(|| format!("cannot replay on {}", path.display()))
}

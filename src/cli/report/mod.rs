//! `annealfs report`: a replay in pictures, as one HTML file that needs no network.

mod charts;
mod page;

use super::replay::{Methods, run_with_bar};
use crate::daemon::control::Target;
use crate::daemon::input::{TraceOptions, create_output};
use crate::replay::{Layout, Periods, Replay, Run, Score};
use anyhow::{Context, Result};
use std::io::{self, Write};
use std::path::PathBuf;

/// A mount's log may hold only a few runs of a program, and learning takes three.
const LOG_WARMUP: f64 = 0.75;

/// Show in pictures what rearranging would do
///
/// Replays the accesses under every layout, or those that --layout names, and writes one HTML file
/// that needs no network. Of a mount's or an image's log, the last quarter is scored by default.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A trace in any known format, - for standard input, a mount point or an unmounted image
    #[arg(value_name = "TRACE|TARGET")]
    source: PathBuf,
    /// Where to write the page
    #[arg(short, long, value_name = "FILE.html")]
    output: PathBuf,
    #[command(flatten)]
    methods: Methods,
    #[command(flatten)]
    input: TraceOptions,
}

/// What the pictures need of one run.
struct Picture {
    score: Score,
    /// Where on the drive each scored request started, as a share of the disk.
    places: Vec<f32>,
    /// In rising order.
    services_ms: Vec<f32>,
}

impl Picture {
    fn of(replay: &Replay, run: &Run) -> Self {
        let disk_bytes = u64::from(run.plan.disk.unmoved.cylinders) * run.plan.disk.cylinder_bytes();
        let offsets = run.plan.stages.iter().flat_map(|stage| {
            replay.trace.accesses[stage.requests.clone()]
                .iter()
                .filter_map(|&access| run.plan.offset_of(stage, access))
        });
        let mut services_ms: Vec<_> = run.outcomes.iter().map(|outcome| outcome.service_ms).collect();
        services_ms.sort_unstable_by(f32::total_cmp);
        Self {
            score: run.score.clone(),
            places: offsets.map(|offset| offset as f32 / disk_bytes as f32).collect(),
            services_ms,
        }
    }
}

/// Everything that the page shows.
struct Findings {
    before: Picture,
    /// `auto`, or else the quickest layout.
    after: Option<Picture>,
    /// The first layout that searched, and its energies.
    curve: Option<(Layout, Vec<f64>)>,
    scores: Vec<Score>,
}

impl Findings {
    /// The pictures compare layouts under the first scheduler, idle move and cache.
    fn gather(replay: &Replay) -> Option<Self> {
        let (mut before, mut after, mut curve) = (None::<Picture>, None::<Picture>, None);
        let rank = |score: &Score| (score.name != Layout::Auto.name(), score.mean_service_ms);
        let scores = run_with_bar(replay, |run| {
            if curve.is_none() && run.plan.curve.len() > 1 {
                curve = Some((run.plan.layout, run.plan.curve.clone()));
            }
            let Some(Picture { score: first, .. }) = &before else {
                before = Some(Picture::of(replay, &run));
                return;
            };
            let comparable = (&first.scheduler, &first.idle, &first.cache)
                == (&run.score.scheduler, &run.score.idle, &run.score.cache);
            if comparable && after.as_ref().is_none_or(|best| rank(run.score) < rank(&best.score)) {
                after = Some(Picture::of(replay, &run));
            }
        });
        Some(Self { before: before?, after, curve, scores })
    }

    fn verdict(&self) -> String {
        self.after.as_ref().unwrap_or(&self.before).score.verdict()
    }
}

pub fn run(options: &Options) -> Result<()> {
    let mut settings = options.methods.settings(Layout::all().collect())?;
    settings.layouts.retain(|&layout| layout != Layout::None);
    settings.layouts.insert(0, Layout::None);
    if Target::is_named_by(&options.source) && matches!(settings.periods, Periods::Once) {
        settings.warmup.get_or_insert(LOG_WARMUP);
    }
    let profile = options.methods.profile()?;
    let trace = options.input.load(&options.source)?;
    let replay = options.methods.prepare(&trace, &profile, &settings)?;
    let mut file = create_output(&options.output, &options.source)?;

    let findings = Findings::gather(&replay).context("there is no layout to show")?;
    let name = options.source.file_name().unwrap_or(options.source.as_os_str()).to_string_lossy();
    let html = page::render(if name == "-" { "standard input" } else { &name }, &replay, &findings)?;
    file.write_all(html.as_bytes()).with_context(|| format!("cannot write {}", options.output.display()))?;
    Ok(writeln!(io::stdout(), "{}", findings.verdict())?)
}

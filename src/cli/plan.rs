//! `annealfs plan`: a permutation of cylinders fitted to a trace.

use crate::address::Cylinder;
use crate::console::{drive, progress, units};
use crate::daemon::input::{TraceOptions, create_output};
use crate::lab::baselines::{Algorithm, OrderTest, arrange, order_tests};
use crate::layout::{Cost, CylinderMap, Effort, Markov};
use anyhow::{Context, Result, anyhow, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// Independent searches, of which the best is kept. Fixed, so that a plan is the same on any machine.
const SEARCHES: u64 = 2;
/// The map has a row for every cylinder, and this many rows are already 20 GB of text.
const MOST_CYLINDERS: u64 = 1 << 30;
const DEFAULT_TIME: Duration = Duration::from_secs(10);
const BAR_LEN: u64 = 1000;

/// Fit a permutation of cylinders to a trace, and print it as CSV
///
/// The output has the header `cylinder,position` and a row for each cylinder from 0 to the highest
/// visited. A request visits the cylinder that it starts in. The tests of the Markov order, and the
/// cost before and after, go to standard error.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A trace in any known format, or - for standard input
    trace: PathBuf,
    /// The unit that is moved, such as 4M
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    cylinder_size: u64,
    /// What to minimise. A paper's algorithm keeps its paper's cost, and is only scored by this one
    #[arg(long, default_value = "time")]
    cost: CostName,
    /// How to search
    #[arg(long, default_value = "anneal", value_parser = algorithm_parser())]
    algorithm: Algorithm,
    /// Search for at most this long [default: 10, or no limit with --steps]
    #[arg(long, value_name = "N", value_parser = units::parse_duration)]
    seconds: Option<Duration>,
    /// Search for this many steps, a few million a second. Without --seconds, a seed then repeats its plan
    #[arg(long, value_name = "N")]
    steps: Option<u64>,
    /// Seeds the random choices
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// The drive for --cost time: a profile's name or file [default: a 7200 rpm disk]
    #[arg(long, value_name = "NAME|FILE")]
    drive: Option<String>,
    /// Write the Markov model to FILE as CSV: each transition, with its count and the estimated probabilities
    #[arg(long, value_name = "FILE")]
    estimates: Option<PathBuf>,
    #[command(flatten)]
    input: TraceOptions,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum CostName {
    /// Cylinders crossed
    Distance,
    /// Seek time on the drive
    Time,
    /// Positions that pass under the head on one track that turns one way
    Circular,
    /// The same on Corbett's two-dimensional disk
    Platter,
}

fn algorithm_parser() -> impl TypedValueParser<Value = Algorithm> {
    let values =
        Algorithm::ALL.map(|algorithm| PossibleValue::new(algorithm.name()).help(algorithm.summary()));
    PossibleValuesParser::new(values).try_map(|name| Algorithm::named(&name).ok_or("no such algorithm"))
}

pub fn run(options: &Options) -> Result<()> {
    let size = options.cylinder_size;
    ensure!(size > 0, "--cylinder-size must be at least one byte");
    let mut profile = options.drive.as_deref().map(drive::load).transpose()?.unwrap_or_default();
    let (visits, cylinders) = load_visits(options)?;
    let (cost, unit) = match options.cost {
        CostName::Distance => (Cost::Distance, "cylinders"),
        CostName::Circular => (Cost::Circular { positions: cylinders }, "positions"),
        CostName::Platter => (Cost::platter(cylinders), "columns"),
        CostName::Time => {
            let needed = u64::from(cylinders).saturating_mul(size);
            if needed > profile.capacity_bytes() {
                eprintln!("note: the drive is enlarged to {} to hold the trace", units::format_size(needed));
                profile = profile.scaled_to(needed);
            }
            (Cost::time(&profile, size), "ms of modelled seeking")
        }
    };
    order_tests(&visits).iter().for_each(|test| eprintln!("{}", describe_order(test)));

    if let Some(path) = &options.estimates {
        let file = create_output(path, &options.trace)?;
        write_estimates(file, &Markov::fit(&visits))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }

    let maps = search(options, &visits, cylinders, &cost);
    let model = Markov::fit(&visits);
    let own_cost = options.algorithm.cost(&cost, cylinders);
    let scored = maps.into_iter().map(|map| (own_cost.total(&model, &map), map));
    let map = scored.min_by(|first, second| first.0.total_cmp(&second.0)).unwrap_or_default().1;
    let [before, after] = [&CylinderMap::default(), &map].map(|map| cost.total(&model, map));
    eprintln!("cost of the whole trace: {before:.0} {unit} as traced, {after:.0} as planned");
    Ok(write_map(&map, cylinders)?)
}

/// The cylinder of each request, and how many there are up to the highest.
fn load_visits(options: &Options) -> Result<(Vec<Cylinder>, u32)> {
    let accesses = options.input.load(&options.trace)?.accesses;
    let last_offset = accesses.iter().map(|access| access.offset).max();
    let last_offset = last_offset.ok_or_else(|| anyhow!("{} holds no requests", options.trace.display()))?;
    let highest = last_offset / options.cylinder_size;
    ensure!(
        highest < MOST_CYLINDERS,
        "the trace reaches cylinder {highest}, and a map holds {MOST_CYLINDERS}; use a --cylinder-size of {} or more",
        (last_offset / MOST_CYLINDERS + 1).next_power_of_two()
    );
    let visits = accesses.iter().map(|access| Cylinder((access.offset / options.cylinder_size) as u32));
    Ok((visits.collect(), highest as u32 + 1))
}

/// The outcome of a test, and a warning if the trace is too short for it.
pub(super) fn describe_order(test: &OrderTest) -> String {
    let OrderTest { order, chi_squared, degrees, paper_degrees, .. } = *test;
    let mut text = format!(
        "Markov order {order} against {}: order {order} is {} at the 0.001 level (χ² = {chi_squared:.0}, \
         {degrees:.0} degrees of freedom, z = {:.1}; by Geist's count of {paper_degrees:.0}, z = {:.1})",
        order + 1,
        if test.rejected() { "rejected" } else { "not rejected" },
        test.score(degrees),
        test.score(paper_degrees),
    );
    if test.too_short() {
        text += &format!(
            "\nwarning: the trace is too short for this test: it has {} observations and needs about {:.0}",
            test.observations, test.observations_needed
        );
    }
    text
}

/// Runs the searches side by side, and returns each one's map.
fn search(options: &Options, visits: &[Cylinder], cylinders: u32, cost: &Cost) -> Vec<CylinderMap> {
    let limit = options.seconds.or(options.steps.is_none().then_some(DEFAULT_TIME));
    let bar = progress::bar("planning", BAR_LEN);
    let start = Instant::now();
    let pace = |step_share: f64| {
        let time_share = limit.map_or(0.0, |limit| start.elapsed().div_duration_f64(limit).min(1.0));
        bar.set_position(bar.position().max((step_share.max(time_share) * BAR_LEN as f64) as u64));
        time_share
    };
    let one = |index: u64| {
        let seed = options.seed.wrapping_mul(SEARCHES).wrapping_add(index);
        let effort = Effort { steps: options.steps.unwrap_or(u64::MAX), seed, pace: Some(&pace) };
        arrange(options.algorithm, visits, cylinders, cost, effort).map
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..SEARCHES).map(|index| scope.spawn(move || one(index))).collect();
        let finished = threads.into_iter().map(|thread| thread.join());
        finished.map(|result| result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
    })
}

fn write_estimates(out: impl Write, model: &Markov) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    let mut transitions: Vec<_> = model.transitions().collect();
    transitions.sort_unstable_by_key(|&(from, to, _)| (from, to));
    writeln!(out, "from,to,count,visit_probability,transition_probability")?;
    for (from, to, count) in transitions {
        let (visit, transition) = (model.visit_probability(from), model.transition_probability(from, to));
        writeln!(out, "{},{},{count},{visit},{transition}", from.0, to.0)?;
    }
    out.flush()
}

fn write_map(map: &CylinderMap, cylinders: u32) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    writeln!(out, "cylinder,position")?;
    for cylinder in 0..cylinders {
        writeln!(out, "{cylinder},{}", map.position(Cylinder(cylinder)).0)?;
    }
    out.flush()
}

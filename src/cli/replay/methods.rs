//! The options that say what to compare and on which drive, for `replay` and `report`.

use crate::address::BLOCK_BYTES;
use crate::console::{drive, units};
use crate::drive::{Policy, Profile};
use crate::lab::formats::Trace;
use crate::lab::replay::{Cache, Eviction, HotSize, IdleMove, Layout, Periods, Replay, Settings};
use crate::trace::Access;
use anyhow::{Result, ensure};
use clap::ValueEnum;
use clap::builder::{PossibleValue, PossibleValuesParser};
use std::num::NonZeroUsize;
use std::time::Duration;

const USUAL_CACHE_BYTES: u64 = 64 << 20;
const MOST_COMBINATIONS: usize = 4096;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Methods (a list with commas compares them)")]
pub struct Methods {
    /// Where the data lies
    #[arg(long, value_name = "A,B,…", value_delimiter = ',', value_parser = layout_parser())]
    layout: Vec<String>,
    /// The size of the hot area, such as 64M, or its share of the traced disk [default: 3%]
    #[arg(long, value_name = "SIZE,…", value_delimiter = ',', value_parser = parse_hot_size)]
    hot_size: Vec<HotSize>,
    /// Which waiting request the drive gets next [default: fcfs]
    #[arg(long, value_name = "S,…", value_delimiter = ',', ignore_case = true)]
    scheduler: Vec<Policy>,
    /// Where the arm goes while the drive is idle [default: none]
    #[arg(long, value_name = "MOVE,…", value_delimiter = ',')]
    idle: Vec<IdleMove>,
    /// The host's cache: none, random, fifo, lru or conditional, and a size as in lru:16M [default: none; 64M]
    #[arg(long, value_name = "C,…", value_delimiter = ',', value_parser = parse_cache)]
    cache: Vec<CacheChoice>,
    /// Predictive read-ahead: fetch into the cache the read that usually comes next [default cache: lru]
    #[arg(long)]
    read_ahead: bool,

    /// The share of the requests that is learned from and not scored [default: 0.5, or the first period]
    #[arg(long, value_name = "F", value_parser = parse_warmup, help_heading = "Learning")]
    warmup: Option<f64>,
    /// Cut the trace into N periods of equally many requests, and plan anew before each
    #[arg(long, value_name = "N", help_heading = "Learning")]
    periods: Option<NonZeroUsize>,
    /// Cut the trace into periods of this length, such as 24h, and plan anew before each
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration, conflicts_with = "periods", help_heading = "Learning")]
    period: Option<Duration>,
    /// Plan each period from its own requests: a bound on what learning could gain
    #[arg(long, help_heading = "Learning")]
    oracle: bool,
    /// The unit that cylinder layouts move [default: about 1/2000 of the traced disk]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size, help_heading = "Learning")]
    cylinder_size: Option<u64>,
    /// How many counters the bounded hot layouts have [default: two for each block of the hot area]
    #[arg(long, value_name = "N", help_heading = "Learning")]
    counters: Option<NonZeroUsize>,
    /// The steps of each search for a cylinder layout, a few million a second
    #[arg(long, value_name = "N", default_value_t = Settings::default().steps, help_heading = "Learning")]
    steps: u64,
    /// Seeds the random choices
    #[arg(long, value_name = "N", default_value_t = Settings::default().seed, help_heading = "Learning")]
    seed: u64,

    #[arg(long, value_name = "NAME|FILE", help_heading = "Drive", default_value = Profile::NAMES[0])]
    #[arg(help = format!("The drive: a profile's file, or one of {}", Profile::NAMES.join(", ")))]
    drive: String,
    /// Shrink the drive so that the trace spans its whole stroke
    #[arg(long, help_heading = "Drive")]
    fit: bool,
    /// Turn the drive's write cache off, so that each write lasts until it is on the platter
    #[arg(long, help_heading = "Drive")]
    no_write_cache: bool,
    /// How many requests the scheduler chooses among [default: 128]
    #[arg(long, value_name = "N", help_heading = "Drive")]
    queue_depth: Option<NonZeroUsize>,
    /// Ignore the trace's times, and keep the queue full
    #[arg(long, help_heading = "Drive")]
    saturate: bool,
}

#[derive(Clone, Copy, Debug)]
struct CacheChoice(Option<(Eviction, u64)>);

fn layout_parser() -> PossibleValuesParser {
    let named = Layout::all().map(|layout| PossibleValue::new(layout.name()).help(layout.summary()));
    PossibleValuesParser::new(named.chain([PossibleValue::new("all").help("Every one of these")]))
}

fn parse_hot_size(text: &str) -> Result<HotSize, String> {
    let Some(percent) = text.strip_suffix('%') else { return units::parse_size(text).map(HotSize::Bytes) };
    match percent.parse::<f64>() {
        Ok(percent) if (0.0..=100.0).contains(&percent) => Ok(HotSize::Share(percent / 100.0)),
        _ => Err("a share lies between 0% and 100%".into()),
    }
}

fn parse_warmup(text: &str) -> Result<f64, String> {
    let share = text.parse().ok().filter(|share| (0.0..1.0).contains(share));
    share.ok_or_else(|| "expected a share from 0 to below 1, such as 0.5".into())
}

fn parse_cache(text: &str) -> Result<CacheChoice, String> {
    let (name, size) = match text.split_once(':') {
        Some((name, size)) => (name, Some(size)),
        None if text.starts_with(|c: char| c.is_ascii_digit()) => ("lru", Some(text)),
        None => (text, None),
    };
    let bytes = size.map_or(Ok(USUAL_CACHE_BYTES), units::parse_size)?;
    match Eviction::from_str(name, true) {
        _ if name == "none" || bytes == 0 => Ok(CacheChoice(None)),
        Ok(_) if bytes < BLOCK_BYTES => Err("a cache holds at least one block, of 4K".into()),
        Ok(eviction) => Ok(CacheChoice(Some((eviction, bytes)))),
        Err(_) => Err("choose from none, random, fifo, lru and conditional".into()),
    }
}

fn chosen_or<T: Clone>(chosen: &[T], usual: Vec<T>) -> Vec<T> {
    if chosen.is_empty() { usual } else { chosen.to_vec() }
}

impl Methods {
    /// The settings, with `usual_layouts` if none is named.
    pub fn settings(&self, usual_layouts: Vec<Layout>) -> Result<Settings> {
        ensure!(self.period != Some(Duration::ZERO), "--period must be longer than zero");
        let usual = Settings::default();
        let named = |name: &String| {
            Layout::named(name).map_or_else(|| Layout::all().collect(), |layout| vec![layout])
        };
        let usual_cache = CacheChoice(self.read_ahead.then_some((Eviction::Lru, USUAL_CACHE_BYTES)));
        let caches = chosen_or(&self.cache, vec![usual_cache]).into_iter().map(|CacheChoice(choice)| {
            choice.map(|(eviction, bytes)| Cache { eviction, bytes, read_ahead: self.read_ahead })
        });
        let settings = Settings {
            layouts: chosen_or(&self.layout.iter().flat_map(named).collect::<Vec<_>>(), usual_layouts),
            hot_sizes: chosen_or(&self.hot_size, usual.hot_sizes),
            schedulers: chosen_or(&self.scheduler, usual.schedulers),
            idle_moves: chosen_or(&self.idle, usual.idle_moves),
            caches: caches.collect(),
            periods: match (self.periods, self.period) {
                (Some(count), _) => Periods::Count(count.get()),
                (None, Some(length)) => Periods::Every(length),
                (None, None) => Periods::Once,
            },
            warmup: self.warmup,
            oracle: self.oracle,
            cylinder_bytes: self.cylinder_size,
            counters: self.counters.map(NonZeroUsize::get),
            queue_depth: self.queue_depth.map_or(usual.queue_depth, NonZeroUsize::get),
            saturate: self.saturate,
            steps: self.steps,
            seed: self.seed,
        };
        let Settings { layouts, hot_sizes, schedulers, idle_moves, caches, .. } = &settings;
        ensure!(
            !self.read_ahead || caches.iter().any(Option::is_some),
            "--read-ahead needs a cache to read into"
        );
        let lengths = [layouts.len(), hot_sizes.len(), schedulers.len(), idle_moves.len(), caches.len()];
        let combinations = lengths.into_iter().fold(1, usize::saturating_mul);
        ensure!(
            combinations <= MOST_COMBINATIONS,
            "the lists make more than {MOST_COMBINATIONS} combinations"
        );
        Ok(settings)
    }

    pub fn profile(&self) -> Result<Profile> {
        let profile = drive::load(&self.drive)?;
        Ok(if self.no_write_cache { profile.without_write_cache() } else { profile })
    }

    /// Sets `trace` on the drive, and prints what a user should know about that.
    pub fn prepare<'a>(
        &self,
        trace: &'a Trace,
        profile: &Profile,
        settings: &'a Settings,
    ) -> Result<Replay<'a>> {
        let end = trace.accesses.iter().map(Access::end).max().filter(|_| self.fit);
        let fitted = end.map(|end| profile.scaled_to(end));
        let replay = Replay::new(trace, fitted.as_ref().unwrap_or(profile), settings)?;
        if replay.disk.bytes > profile.capacity_bytes() {
            let [needed, held] = [replay.disk.bytes, profile.capacity_bytes()].map(units::format_size);
            eprintln!(
                "note: the trace spans {needed} and the drive holds {held}; using a larger drive of the same speed"
            );
        }
        let learns = settings.layouts.iter().any(|&layout| layout != Layout::None);
        if learns && replay.periods.len() == 1 && replay.scored().start == 0 && !settings.oracle {
            eprintln!(
                "note: with no warm-up there is nothing to learn from, so nothing moves; see --periods and --oracle"
            );
        }
        Ok(replay)
    }
}

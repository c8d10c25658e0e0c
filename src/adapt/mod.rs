//! The loop that rearranges a volume: read the log, plan, decide, and apply when the disk is idle.

mod disks;
mod gains;
mod memory;
mod messages;
mod mirror;
mod pace;
mod round;
mod steer;
#[cfg(test)]
mod tests;
mod timer;
mod watch;

pub use gains::{Gains, StartCost};
pub use messages::{
    DiskStatus, HabitRow, Reply, Report, Request, Schedule, Stage, Status, Steering, Task, Tier,
};

use crate::address::BLOCK_BYTES;
use crate::drive::Profile;
use crate::fs::Filesystem;
use crate::scrub;
use crate::volume::{Result, Volume};
use memory::Memory;
use pace::{Pace, Urgency};
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, UNIX_EPOCH};

/// How many accesses go into one reply.
const TRACE_CHUNK: usize = 4096;

/// How a volume is adapted.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The kind of drive. The volume is taken to span its whole stroke.
    pub profile: Profile,
    /// The time between rounds that nobody asked for; `None` for no such rounds.
    pub interval: Option<Duration>,
}

/// Adapts one volume, by the clock and on request.
pub struct Adapter {
    volume: Arc<Volume>,
    filesystem: Arc<Filesystem>,
    settings: Settings,
    /// Held for a whole round.
    turn: Mutex<()>,
    /// How many requests wait for the turn. An unasked round gives way to them.
    requested: AtomicU32,
    /// How many callers wait for any round to stop.
    held: AtomicU32,
    interval: Mutex<Option<Duration>>,
    schedule: Mutex<Schedule>,
    stage: Mutex<Option<Stage>>,
    memory: Mutex<Option<Memory>>,
    /// How many flushes there had been when the hot area was last found as it should be.
    planned_at: Mutex<Option<u64>>,
    watch: Mutex<watch::Watch>,
    /// Held while the habits are being changed. It is taken after `turn`, and before `memory`.
    digesting: Mutex<()>,
    is_digesting: AtomicBool,
    /// The process that is showing a start, or 0.
    teacher: AtomicU32,
    /// Makes the kernel drop what it has cached of the mount.
    forgetter: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Adapter {
    pub fn new(filesystem: Arc<Filesystem>, mut settings: Settings) -> Self {
        let volume = filesystem.volume().clone();
        settings.profile = settings.profile.scaled_to(volume.superblock().device_blocks.get() * BLOCK_BYTES);
        let schedule = if settings.interval.is_some() { Schedule::AfterUse } else { Schedule::Never };
        Self {
            volume,
            filesystem,
            held: AtomicU32::new(0),
            interval: Mutex::new(settings.interval),
            settings,
            turn: Mutex::default(),
            requested: AtomicU32::new(0),
            schedule: Mutex::new(schedule),
            stage: Mutex::default(),
            memory: Mutex::default(),
            planned_at: Mutex::default(),
            watch: Mutex::default(),
            digesting: Mutex::default(),
            is_digesting: false.into(),
            teacher: 0.into(),
            forgetter: OnceLock::new(),
        }
    }

    pub fn filesystem(&self) -> &Arc<Filesystem> {
        &self.filesystem
    }

    /// Reads the habits now if any is laid down, so that the first program to start need not wait for that.
    pub fn prepare(&self) {
        if !self.volume.current_placement().hot.runs().is_empty() {
            drop(self.memory());
        }
    }

    pub fn set_forgetter(&self, forgetter: Box<dyn Fn() + Send + Sync>) {
        self.forgetter.get_or_init(|| forgetter);
    }

    /// Carries out `request`. `send` takes each reply and says whether anyone is still listening; if
    /// not, the work stops. The log and the habits show what others have read, so only `is_owner` may see them.
    pub fn answer(&self, request: Request, is_owner: bool, send: &(dyn Fn(Reply) -> bool + Sync)) {
        let last = match request {
            Request::Status if is_owner => Ok(Reply::Status(Box::new(self.status()))),
            // Others may neither see names nor set the disk to work.
            Request::Status => {
                let age = self.filesystem.age_at_a_glance(&self.settings.profile);
                Ok(Reply::Status(Box::new(self.status_with(age.unwrap_or_default()))))
            }
            Request::Health { clear: false } if !is_owner => {
                Ok(Reply::Health(scrub::Report::at_a_glance(&self.filesystem)))
            }
            _ if !is_owner => Ok(Reply::Failed("only root and the user who mounted it may do that".into())),
            Request::Optimize(task) => {
                self.optimize(task, &|stage| send(Reply::Working(stage))).map(Reply::Optimized)
            }
            Request::Habits(steering) => self.steer(steering, send),
            Request::Gains => self.gains().map(|it| Reply::Gains(Box::new(it))),
            Request::Scrub | Request::ScrubFromTheStart => self.scrub(request == Request::Scrub, send),
            Request::Health { clear } => self.health(clear),
            Request::Trace => self.volume.accesses().map(|accesses| {
                accesses.chunks(TRACE_CHUNK).all(|chunk| send(Reply::Accesses(chunk.to_vec())));
                Reply::EndOfTrace
            }),
        };
        send(last.unwrap_or_else(|error| Reply::Failed(error.to_string())));
    }

    fn health(&self, clear: bool) -> Result<Reply> {
        if clear {
            self.filesystem.acknowledge_health()?;
        }
        let report = scrub::Report::in_full(&self.filesystem);
        if self.filesystem.is_attached() {
            // If this fails, the report is wanted all the more.
            _ = self.volume.store_health();
        }
        Ok(Reply::Health(report))
    }

    fn scrub(&self, goes_on: bool, send: &(dyn Fn(Reply) -> bool + Sync)) -> Result<Reply> {
        let _turn = self.request_turn();
        let watch = |stage| send(Reply::Working(stage));
        let pace = Pace::new(self, Urgency::Requested, &watch);
        match self.copy_missed(&pace) {
            Err(error) if !pace.should_stop() => log::error!("the mirror could not be made whole: {error}"),
            copied => copied?,
        }
        let tell = |event| match event {
            scrub::Event::Progress { done, total } => pace.advance(Stage::Scrubbing { done, total }),
            scrub::Event::Found(finding) => drop(send(Reply::Found(finding))),
        };
        let outcome = if goes_on { scrub::resume } else { scrub::run }(&self.filesystem, &pace, &tell)?;
        if self.volume.check_writable().is_ok() {
            self.remember(|memory| memory.last_scrub = Some(outcome))?;
        }
        Ok(Reply::Scrubbed(outcome))
    }

    /// Does one round now. `watch` is told of progress several times a second, and `false` stops it.
    pub fn optimize(&self, task: Task, watch: &(dyn Fn(Stage) -> bool + Sync)) -> Result<Report> {
        let _turn = self.request_turn();
        self.round(task, &Pace::new(self, Urgency::Requested, watch))
    }

    /// Takes the turn, which a round that nobody asked for gives up.
    fn request_turn(&self) -> impl Sized + '_ {
        self.requested.fetch_add(1, SeqCst);
        let turn = self.turn.lock();
        self.requested.fetch_sub(1, SeqCst);
        turn
    }

    /// Stops the round in hand, if any, and stores the habits that have been seen since the last.
    pub fn finish(&self) {
        let _turn = self.hold_rounds();
        self.digest(true);
        let has_news = self.memory.lock().as_ref().is_some_and(|memory| memory.has_news);
        if has_news
            && self.volume.check_writable().is_ok()
            && let Err(error) = self.remember(|_| {})
        {
            log::warn!("the latest habits could not be stored: {error}");
        }
    }

    /// Starts or stops the rounds that nobody asks for, and the logging that they plan from.
    pub fn set_interval(&self, interval: Option<Duration>) {
        *self.interval.lock() = interval;
        self.volume.set_logging(interval.is_some());
        self.volume.activity().interrupt();
    }

    /// Returns once no round is in hand. None starts while the result is held.
    pub fn hold_rounds(&self) -> impl Sized + '_ {
        self.held.fetch_add(1, SeqCst);
        let turn = self.turn.lock();
        self.held.fetch_sub(1, SeqCst);
        turn
    }

    pub fn status(&self) -> Status {
        self.status_with(self.filesystem.age(&self.settings.profile).unwrap_or_default())
    }

    fn status_with(&self, age: crate::fs::tidy::Age) -> Status {
        let (placement, progress) = (self.volume.current_placement(), self.volume.progress());
        let chains: FxHashSet<u32> = placement.hot.runs().iter().map(|run| run.chain).collect();
        let (disks, pending_exchanges, memory) =
            (self.disk_statuses(), self.pending_exchanges(), self.memory());
        Status {
            rounds: progress.rounds,
            exchanges: disks.iter().map(|disk| disk.exchanges).fold(0, u64::saturating_add),
            pending_exchanges,
            cylinders: placement.cylinders,
            cylinder_bytes: placement.cylinder_blocks * BLOCK_BYTES,
            displaced_cylinders: placement.map.displaced().len() as u64,
            hot_blocks: placement.hot.blocks(),
            hot_capacity_blocks: placement.hot_area.len,
            sequences: chains.len() as u64,
            dropped_accesses: self.volume.dropped_accesses(),
            now_s: self.now_s(),
            next_round: *self.schedule.lock(),
            working: *self.stage.lock(),
            interrupted: memory.unfinished.is_some() || pending_exchanges > 0,
            last_round: memory.last_round,
            last_move: memory.last_move,
            last_scrub: memory.last_scrub,
            age,
            disks,
        }
    }

    /// In seconds since 1970.
    fn now_s(&self) -> f64 {
        self.volume.now().duration_since(UNIX_EPOCH).map_or(0.0, |since| since.as_secs_f64())
    }
}

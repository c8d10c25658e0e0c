//! The loop that rearranges a volume: read the log, plan, decide, and apply when the disk is idle.

mod disks;
mod gains;
mod learner;
mod memory;
mod messages;
mod mirror;
mod pace;
mod round;
mod ssd;
mod steer;
#[cfg(test)]
mod tests;
mod timer;
mod turn;

pub use gains::{Gains, StartCost};
pub use learner::Learner;
pub use messages::{
    DiskStatus, HabitRow, MeasuredStart, Reply, Report, Request, Schedule, Stage, Status, Steering, Task,
    Tier,
};

use crate::address::BLOCK_BYTES;
use crate::drive::Profile;
use crate::fs::Filesystem;
use crate::learn::Habit;
use crate::scrub;
use crate::volume::{Result, Volume};
use memory::Keeper;
use pace::{Pace, Urgency};
use rustc_hash::FxHashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, UNIX_EPOCH};
use timer::Timetable;
use turn::Turn;

/// How many accesses go into one reply.
const TRACE_CHUNK: usize = 4096;
/// How many habits a status names.
const NAMED_STARTS: usize = 3;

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
    turn: Turn,
    timetable: Timetable,
    keeper: Arc<Keeper>,
    learner: Arc<Learner>,
    is_keeping_ssd: AtomicBool,
}

impl Adapter {
    pub fn new(filesystem: Arc<Filesystem>, mut settings: Settings) -> Self {
        let volume = filesystem.volume().clone();
        settings.profile = settings.profile.scaled_to(volume.superblock().device_blocks.get() * BLOCK_BYTES);
        let keeper = Arc::new(Keeper::new(volume.clone()));
        Self {
            turn: Turn::default(),
            timetable: Timetable::new(settings.interval),
            learner: Arc::new(Learner::new(volume.clone(), keeper.clone())),
            keeper,
            is_keeping_ssd: false.into(),
            volume,
            filesystem,
            settings,
        }
    }

    pub fn filesystem(&self) -> &Arc<Filesystem> {
        &self.filesystem
    }

    pub fn learner(&self) -> &Arc<Learner> {
        &self.learner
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
        let _turn = self.turn.request();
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
            self.keeper.remember(|memory| memory.last_scrub = Some(outcome))?;
        }
        Ok(Reply::Scrubbed(outcome))
    }

    /// Does one round now. `watch` is told of progress several times a second, and `false` stops it.
    pub fn optimize(&self, task: Task, watch: &(dyn Fn(Stage) -> bool + Sync)) -> Result<Report> {
        let _turn = self.turn.request();
        self.round(task, &Pace::new(self, Urgency::Requested, watch))
    }

    /// Stops the round in hand, if any, and stores the habits that have been seen since the last.
    pub fn finish(&self) {
        let _turn = self.hold_rounds();
        self.learner.digest(true);
        if self.keeper.has_news()
            && self.volume.check_writable().is_ok()
            && let Err(error) = self.keeper.remember(|_| {})
        {
            log::warn!("the latest habits could not be stored: {error}");
        }
    }

    /// Starts or stops the rounds that nobody asks for, and the logging that they plan from.
    pub fn set_interval(&self, interval: Option<Duration>) {
        self.timetable.set_interval(interval);
        self.volume.set_logging(interval.is_some());
        self.volume.activity().interrupt();
    }

    /// Returns once no round is in hand. None starts while the result is held.
    pub fn hold_rounds(&self) -> impl Sized + '_ {
        self.turn.halt()
    }

    pub fn status(&self) -> Status {
        self.learner.digest_if_free();
        let age = self.filesystem.age(&self.settings.profile).unwrap_or_default();
        Status { measured_starts: self.measured_starts(), ..self.status_with(age) }
    }

    fn measured_starts(&self) -> Vec<MeasuredStart> {
        let measured = |habit: &Habit| {
            let (first_ms, latest_ms) = habit.timing.first_ms.zip(habit.timing.latest_ms)?;
            Some(MeasuredStart { name: habit.name.clone(), first_ms, latest_ms })
        };
        let mut starts: Vec<_> = self.keeper.memory().library.habits.iter().filter_map(measured).collect();
        starts.sort_by(|a, b| (b.first_ms - b.latest_ms).total_cmp(&(a.first_ms - a.latest_ms)));
        starts.truncate(NAMED_STARTS);
        starts
    }

    fn status_with(&self, age: crate::fs::tidy::Age) -> Status {
        let (placement, progress) = (self.volume.current_placement(), self.volume.progress());
        let chains: FxHashSet<u32> = placement.hot.runs().iter().map(|run| run.chain).collect();
        let (disks, pending_exchanges, memory) =
            (self.disk_statuses(), self.pending_exchanges(), self.keeper.memory());
        let laid_down = memory.library.habits.iter().filter(|habit| chains.contains(&habit.chain));
        let figures = laid_down.filter_map(|habit| habit.figures);
        Status {
            measured_starts: Vec::new(),
            modelled_saving_ms: figures.fold(0.0, |sum, it| sum + (it.before_ms - it.after_ms).max(0.0)),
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
            now_s: now_s(&self.volume),
            next_round: self.timetable.schedule(),
            working: self.turn.stage(),
            interrupted: memory.unfinished.is_some() || pending_exchanges > 0,
            last_round: memory.last_round,
            last_move: memory.last_move,
            last_scrub: memory.last_scrub,
            age,
            disks,
            ssd: self.volume.ssd_status(),
        }
    }
}

/// In seconds since 1970.
fn now_s(volume: &Volume) -> f64 {
    volume.now().duration_since(UNIX_EPOCH).map_or(0.0, |since| since.as_secs_f64())
}

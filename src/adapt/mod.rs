//! The loop that rearranges a volume: read the log, plan, decide, and apply when the disk is idle.

mod memory;
mod messages;
mod pace;
mod round;
#[cfg(test)]
mod tests;
mod timer;

pub use messages::{Reply, Report, Request, Schedule, Stage, Status, Task, Tier};

use crate::drive::Profile;
use crate::layout::{BLOCK_BYTES, NO_CHAIN};
use crate::volume::{Host, Result, Volume};
use memory::Memory;
use pace::{Pace, Urgency};
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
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
    host: Arc<dyn Host + Send + Sync>,
    settings: Settings,
    /// Held for a whole round.
    turn: Mutex<()>,
    /// How many requested rounds are running or waiting. An unasked round gives way to them.
    requested: AtomicU32,
    schedule: Mutex<Schedule>,
    stage: Mutex<Option<Stage>>,
}

impl Adapter {
    /// `host` need not wait for foreground work: the adapter does that.
    pub fn new(volume: Arc<Volume>, host: Arc<dyn Host + Send + Sync>, mut settings: Settings) -> Self {
        settings.profile = settings.profile.scaled_to(volume.superblock().device_blocks.get() * BLOCK_BYTES);
        let schedule = if settings.interval.is_some() { Schedule::AfterUse } else { Schedule::Never };
        Self {
            volume,
            host,
            settings,
            turn: Mutex::default(),
            requested: AtomicU32::new(0),
            schedule: Mutex::new(schedule),
            stage: Mutex::default(),
        }
    }

    /// Carries out `request`. `send` takes each reply and says whether anyone is still listening; if
    /// not, the work stops. The log shows what others have read, so only `is_owner` may see it.
    pub fn answer(&self, request: Request, is_owner: bool, send: &(dyn Fn(Reply) -> bool + Sync)) {
        let last = match request {
            Request::Status => Ok(Reply::Status(Box::new(self.status()))),
            _ if !is_owner => Ok(Reply::Failed("only root and the user who mounted it may do that".into())),
            Request::Optimize(task) => {
                self.optimize(task, &|stage| send(Reply::Working(stage))).map(Reply::Optimized)
            }
            Request::Trace => self.volume.accesses().map(|accesses| {
                accesses.chunks(TRACE_CHUNK).all(|chunk| send(Reply::Accesses(chunk.to_vec())));
                Reply::EndOfTrace
            }),
        };
        send(last.unwrap_or_else(|error| Reply::Failed(error.to_string())));
    }

    /// Does one round now. `watch` is told of progress several times a second, and `false` stops it.
    pub fn optimize(&self, task: Task, watch: &(dyn Fn(Stage) -> bool + Sync)) -> Result<Report> {
        self.requested.fetch_add(1, SeqCst);
        let report = {
            let _turn = self.turn.lock();
            let pace = Pace::new(self, Urgency::Requested, watch);
            if task.dry_run { self.preview(task, &pace) } else { self.round(task, &pace) }
        };
        self.requested.fetch_sub(1, SeqCst);
        report
    }

    /// Returns once the round in hand, if any, has ended. It stops soon after the host says so.
    pub fn await_round(&self) {
        drop(self.turn.lock());
    }

    pub fn status(&self) -> Status {
        let (placement, progress) = (self.volume.current_placement(), self.volume.progress());
        let chains: FxHashSet<u32> = placement.hot.runs().iter().map(|run| run.chain).collect();
        let memory = Memory::load(&self.volume);
        Status {
            rounds: progress.rounds,
            exchanges: progress.exchanges,
            pending_exchanges: progress.pending.len() as u64,
            cylinders: placement.cylinders,
            cylinder_bytes: placement.cylinder_blocks * BLOCK_BYTES,
            displaced_cylinders: placement.map.displaced().len() as u64,
            hot_blocks: placement.hot.blocks(),
            hot_capacity_blocks: placement.hot_area.len,
            sequences: chains.iter().filter(|&&chain| chain != NO_CHAIN).count() as u64,
            dropped_accesses: self.volume.dropped_accesses(),
            now_s: self.now_s(),
            next_round: *self.schedule.lock(),
            working: *self.stage.lock(),
            interrupted: memory.unfinished.is_some() || !progress.pending.is_empty(),
            last_round: memory.last_round,
            last_move: memory.last_move,
        }
    }

    /// In seconds since 1970.
    fn now_s(&self) -> f64 {
        self.volume.now().duration_since(UNIX_EPOCH).map_or(0.0, |since| since.as_secs_f64())
    }
}

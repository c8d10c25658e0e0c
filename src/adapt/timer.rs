//! The rounds that nobody asks for. While nothing is read or written, the thread sleeps.

use super::pace::{Pace, Urgency};
use super::{Adapter, Schedule, Task};
use crate::volume::{Error, Result};
use parking_lot::Mutex;
use std::time::{Duration, Instant};

/// A round that is overdue from an earlier mount waits this long, so that starting up comes first.
const SETTLING: Duration = Duration::from_secs(60);
/// The disk is idle after a tenth of the interval without a request, but within these bounds.
const SHORTEST_IDLE: Duration = Duration::from_millis(20);
const LONGEST_IDLE: Duration = Duration::from_secs(2);
/// However short the interval, rounds that move nothing take at most one part in this many of the time.
const PLANNING_SHARE: u32 = 10;

/// No disk goes to sleep this soon after a request.
const AWAKE: Duration = Duration::from_secs(10);

/// A round is put off this often for a pause, which outlasts the start of any program.
const IDLE_TRIES: u32 = 5;

fn idle_time(interval: Duration) -> Duration {
    (interval / 10).clamp(SHORTEST_IDLE, LONGEST_IDLE)
}

/// How often rounds come unasked, and when the next does.
pub(super) struct Timetable {
    interval: Mutex<Option<Duration>>,
    schedule: Mutex<Schedule>,
}

impl Timetable {
    pub fn new(interval: Option<Duration>) -> Self {
        let schedule = if interval.is_some() { Schedule::AfterUse } else { Schedule::Never };
        Self { interval: interval.into(), schedule: schedule.into() }
    }

    pub fn set_interval(&self, interval: Option<Duration>) {
        *self.interval.lock() = interval;
    }

    pub fn schedule(&self) -> Schedule {
        *self.schedule.lock()
    }
}

impl Adapter {
    /// Does a round every interval in which the volume was used, until its activity is closed.
    pub fn run(&self) {
        let activity = self.volume.activity();
        while activity.resume() {
            let interval = *self.timetable.interval.lock();
            interval.and_then(|interval| self.repeat(interval));
            *self.timetable.schedule.lock() = Schedule::Never;
            while activity.rest(Duration::from_secs(86_400)) {}
        }
    }

    fn repeat(&self, interval: Duration) -> Option<()> {
        let activity = self.volume.activity();
        let idle = idle_time(interval);
        let first = interval.min(SETTLING);
        self.announce(first);
        self.wait(idle, interval)?;
        self.unasked(|pace| self.resume(pace))?;
        let last_s = self.keeper.memory().last_round.map_or(0.0, |report| report.time_s);
        let since = Duration::try_from_secs_f64(super::now_s(&self.volume) - last_s).unwrap_or(interval);
        let (settling, due) = (first.saturating_sub(idle), interval.saturating_sub(since));
        self.announce(due.max(settling));
        self.wait(settling, interval)?;
        let mut rest = due.saturating_sub(settling);
        let is_fresh =
            |accesses: Vec<crate::trace::Access>| accesses.last().is_some_and(|last| last.time_s > last_s);
        let mut seen = activity.requests();
        let mut used = seen > 0 || self.volume.accesses().is_ok_and(is_fresh);
        loop {
            let rested = Instant::now();
            if !used {
                *self.timetable.schedule.lock() = Schedule::AfterUse;
                activity.rest_beyond(seen).then_some(())?;
            }
            let left = rest.saturating_sub(rested.elapsed());
            self.announce(left);
            self.wait(left, interval)?;
            seen = activity.requests();
            let in_vain = self.unasked(|pace| {
                // The wait for the turn, behind a scrub perhaps, is no planning.
                let began = Instant::now();
                self.round(Task::default(), pace).map(|report| (!report.moves()).then(|| began.elapsed()))
            })?;
            rest = in_vain.flatten().map_or(interval, |planning| interval.max(planning * PLANNING_SHARE));
            used = activity.requests() > seen;
        }
    }

    /// Lets `status` say that the next round is due after `delay`.
    fn announce(&self, delay: Duration) {
        *self.timetable.schedule.lock() =
            Schedule::IdleAfter(super::now_s(&self.volume) + delay.as_secs_f64());
    }

    /// Sleeps for `least`, and then until programs leave the disk alone. If they never do, the round
    /// goes ahead all the same, and gives way to them as it goes.
    fn wait(&self, least: Duration, interval: Duration) -> Option<()> {
        let (activity, idle) = (self.volume.activity(), idle_time(interval));
        activity.rest(least.saturating_sub(idle)).then_some(())?;
        // With an SSD the disk may be asleep while the volume is in use, and no round is worth waking it.
        let requests = activity.requests();
        if self.volume.has_ssd() && !activity.was_used_within(AWAKE) {
            *self.timetable.schedule.lock() = Schedule::AfterUse;
            activity.rest_beyond(requests).then_some(())?;
        }
        for _ in 0..IDLE_TRIES {
            let requests = activity.requests();
            activity.rest(idle).then_some(())?;
            if activity.requests() == requests && !activity.is_busy() {
                break;
            }
        }
        Some(())
    }

    /// Takes a turn for `work`, and logs its failure. Gives `None` if the volume can no longer be changed.
    pub(super) fn unasked<T>(&self, work: impl FnOnce(&Pace) -> Result<T>) -> Option<Option<T>> {
        let _turn = self.turn.take_unasked();
        self.volume.check_writable().ok()?;
        let result = work(&Pace::new(self, Urgency::Unasked, &|_| true));
        if let Some(error) = result.as_ref().err().filter(|error| !matches!(error, Error::Stopped)) {
            log::warn!("a round of rearranging failed: {error}");
        }
        Some(result.ok())
    }
}

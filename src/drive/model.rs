//! A drive in virtual time: its controller, over the mechanism and the cache.
//!
//! Background work is settled lazily. Each call first accounts for what the drive did on its own
//! since the call before: reading ahead, and writing out what it had acknowledged.

use super::cache::{Dirty, Segments};
use super::geometry::Place;
use super::mechanism::{Mechanism, Pass};
use super::profile::{Overhead, Profile};
use std::ops::Range;

/// What one request cost.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Service {
    /// Cylinders of all seeks since the request before, with those that wrote out cached writes.
    pub seek_distance: u64,
    /// This and the next two are the parts of `total_ms` for which the mechanism worked on the
    /// request's behalf. The rest is overhead, the bus, and waiting for background work.
    pub seek_ms: f64,
    pub rotation_ms: f64,
    pub transfer_ms: f64,
    /// From when the drive took the request up to `done_ms`.
    pub total_ms: f64,
    /// Spent since the request before on writing out cached writes, while nobody asked for it.
    pub background_ms: f64,
    pub done_ms: f64,
}

impl Service {
    /// `total_ms` with half a turn for a seek. Where the platter really is after one is chance, and
    /// that chance would drown a small difference between two ways of serving the same requests.
    pub fn usual_ms(&self, revolution_ms: f64) -> f64 {
        self.total_ms + if self.seek_ms > 0.0 { revolution_ms / 2.0 - self.rotation_ms } else { 0.0 }
    }
}

/// The head reading on after a request. It fills a segment that begins at `start`.
#[derive(Clone, Copy, Debug)]
struct ReadAhead {
    start: u64,
    limit: u64,
    /// The last sector that was asked for, and when the head had passed it.
    from: Place,
    from_ms: f64,
}

/// Serves one request at a time, and remembers where that leaves the head and the cache.
#[derive(Clone, Debug)]
pub struct Drive {
    mechanism: Mechanism,
    overhead: Overhead,
    sector_shift: u32,
    bus_sector_ms: f64,
    read_ahead_sectors: u64,
    segments: Segments,
    dirty: Dirty,
    read_ahead: Option<ReadAhead>,
    wrote_last: bool,
    done_ms: f64,
    /// Cached writes go out from this time on, whenever the arm is free.
    write_out_from_ms: f64,
    /// Collects the costs of the request in hand.
    service: Service,
}

impl Drive {
    pub fn new(profile: &Profile) -> Self {
        let (cache, sector_shift) = (&profile.cache, profile.sector_bytes.ilog2());
        Self {
            mechanism: Mechanism::new(profile),
            overhead: profile.overhead,
            sector_shift,
            bus_sector_ms: f64::from(profile.sector_bytes) / profile.bus_mb_per_s / 1000.0,
            read_ahead_sectors: cache.read_ahead_bytes >> sector_shift,
            segments: Segments::new(cache.segments, cache.segment_bytes >> sector_shift),
            dirty: Dirty::new(cache.write_extents, cache.write_bytes >> sector_shift),
            read_ahead: None,
            wrote_last: false,
            done_ms: f64::NEG_INFINITY,
            write_out_from_ms: f64::NEG_INFINITY,
            service: Service::default(),
        }
    }

    /// Serves a request from `now_ms`, or from the end of the one before if that is later.
    pub fn serve(&mut self, now_ms: f64, offset: u64, size: u64, write: bool) -> Service {
        let start_ms = self.catch_up(now_ms);
        let sectors = self.sectors(offset, size);
        let done_ms = if write { self.write(start_ms, sectors) } else { self.read(start_ms, sectors) };
        self.wrote_last = write;
        self.finish(start_ms, done_ms)
    }

    /// Writes out every cached write.
    pub fn flush(&mut self, now_ms: f64) -> Service {
        let start_ms = self.catch_up(now_ms);
        while let Some(pass) = self.write_out(start_ms) {
            self.charge(&pass);
        }
        self.finish(start_ms, start_ms.max(self.mechanism.free_ms))
    }

    /// Sends the arm to `offset` without reading. A request that needs the arm before it has
    /// arrived waits for it, and the next request's `seek_distance` includes the move.
    pub fn move_head(&mut self, now_ms: f64, offset: u64) {
        let start_ms = self.catch_up(now_ms);
        let (from, ready_ms) = (self.head(start_ms), start_ms.max(self.mechanism.free_ms));
        let cylinders = self.place_head(start_ms, offset);
        self.mechanism.free_ms = ready_ms + self.mechanism.seek_ms(&from, &self.mechanism.head, false);
        self.service.seek_distance = self.service.seek_distance.saturating_add(cylinders);
    }

    /// Puts the arm at `offset` at no cost, as an ideal idle move would. Returns the cylinders crossed.
    pub fn place_head(&mut self, now_ms: f64, offset: u64) -> u64 {
        let start_ms = self.catch_up(now_ms);
        self.stop_reading_ahead(start_ms);
        let to = self.mechanism.geometry.place(offset >> self.sector_shift);
        std::mem::replace(&mut self.mechanism.head, to).cylinder.abs_diff(to.cylinder)
    }

    /// Follows a real drive, which served a request during `span_ms`. If that took the head to the
    /// platter, its end tells the platter's angle, and later predictions count from there (Huang
    /// and Chiueh's reference point).
    pub fn observe(&mut self, span_ms: Range<f64>, offset: u64, size: u64, write: bool) {
        let service = self.serve(span_ms.start, offset, size, write);
        if service.rotation_ms > 0.0 && self.mechanism.head.sector + 1 == self.sectors(offset, size).end {
            let late_ms = span_ms.end - service.done_ms;
            self.mechanism.delay(late_ms);
            if let Some(read_ahead) = &mut self.read_ahead {
                read_ahead.from_ms += late_ms;
            }
        }
        self.mechanism.free_ms = self.mechanism.free_ms.min(span_ms.end);
        self.done_ms = span_ms.end;
    }

    /// What requests would cost at `now_ms`, without serving them.
    pub(super) fn forecast(&self, now_ms: f64) -> Forecast<'_> {
        let now_ms = now_ms.max(self.done_ms);
        Forecast { drive: self, now_ms, head: self.head(now_ms), fresh: self.fresh(now_ms) }
    }

    /// A request of no bytes still costs a sector.
    fn sectors(&self, offset: u64, size: u64) -> Range<u64> {
        offset >> self.sector_shift..(offset.saturating_add(size.max(1) - 1) >> self.sector_shift) + 1
    }

    /// Writes out cached writes for as long as the drive was idle. Returns when it can take a request.
    fn catch_up(&mut self, now_ms: f64) -> f64 {
        let start_ms = now_ms.max(self.done_ms);
        while self.write_out_from_ms.max(self.mechanism.free_ms) < start_ms
            && let Some(pass) = self.write_out(self.write_out_from_ms)
        {
            self.service.seek_distance = self.service.seek_distance.saturating_add(pass.cylinders);
            self.service.background_ms += pass.seek_ms + pass.rotation_ms + pass.transfer_ms;
        }
        start_ms
    }

    fn finish(&mut self, start_ms: f64, done_ms: f64) -> Service {
        self.done_ms = done_ms;
        Service { total_ms: done_ms - start_ms, done_ms, ..std::mem::take(&mut self.service) }
    }

    fn charge(&mut self, pass: &Pass) {
        self.service.seek_distance = self.service.seek_distance.saturating_add(pass.cylinders);
        self.service.seek_ms += pass.seek_ms;
        self.service.rotation_ms += pass.rotation_ms;
        self.service.transfer_ms += pass.transfer_ms;
    }

    fn bus_ms(&self, sectors: &Range<u64>) -> f64 {
        (sectors.end - sectors.start) as f64 * self.bus_sector_ms
    }

    /// What the read-ahead's segment holds at `now_ms`.
    fn fresh(&self, now_ms: f64) -> Option<Range<u64>> {
        let ahead = self.read_ahead.as_ref()?;
        let turns = ahead.from.end_turns + (now_ms - ahead.from_ms) / self.mechanism.revolution_ms;
        let end = self.mechanism.geometry.sectors_before(turns).clamp(ahead.from.sector + 1, ahead.limit);
        Some(ahead.start.max(end.saturating_sub(self.segments.length))..end)
    }

    fn head(&self, now_ms: f64) -> Place {
        self.fresh(now_ms).map_or(self.mechanism.head, |fresh| self.mechanism.geometry.place(fresh.end - 1))
    }

    fn stop_reading_ahead(&mut self, now_ms: f64) {
        if let Some(fresh) = self.fresh(now_ms) {
            self.mechanism.head = self.mechanism.geometry.place_after(&self.mechanism.head, fresh.end - 1);
            self.segments.keep(fresh);
            self.read_ahead = None;
        }
    }

    /// The first of `sectors` that is not in memory, or their end.
    fn first_missing(&self, fresh: &Option<Range<u64>>, sectors: &Range<u64>) -> u64 {
        let held = match fresh {
            Some(fresh) if fresh.contains(&sectors.start) => fresh.end,
            _ => sectors.start,
        };
        if held >= sectors.end || self.dirty.holds(sectors) {
            return sectors.end;
        }
        self.segments.held_until(sectors.start).clamp(held, sectors.end)
    }

    /// The read-ahead, if it is still running and `sectors` begin in what it holds or reads next.
    fn running_into(&self, fresh: &Option<Range<u64>>, sectors: &Range<u64>) -> Option<ReadAhead> {
        let fresh = fresh.as_ref()?;
        self.read_ahead
            .filter(|ahead| fresh.end < ahead.limit && (fresh.start..=fresh.end).contains(&sectors.start))
    }

    fn passed_ms(&self, ahead: &ReadAhead, sector: u64) -> f64 {
        let turns = self.mechanism.geometry.place_after(&ahead.from, sector).end_turns - ahead.from.end_turns;
        ahead.from_ms + turns * self.mechanism.revolution_ms
    }

    fn read(&mut self, start_ms: f64, sectors: Range<u64>) -> f64 {
        let after = usize::from(self.wrote_last);
        let (fresh, limit) = (self.fresh(start_ms), sectors.end + self.read_ahead_sectors);
        let missing = self.first_missing(&fresh, &sectors)..sectors.end;
        let hit_ms = start_ms + self.overhead.read_hit_ms[after] + self.bus_ms(&sectors);
        let sent_ms = if let Some(ahead) = self.running_into(&fresh, &sectors) {
            self.read_ahead = Some(ReadAhead { limit: limit.max(ahead.limit), ..ahead });
            let passed_ms = self.passed_ms(&ahead, sectors.end - 1);
            self.service.transfer_ms += (passed_ms - start_ms).max(0.0);
            hit_ms.max(passed_ms + self.bus_sector_ms)
        } else if missing.is_empty() {
            self.segments.touch(sectors.start);
            hit_ms
        } else {
            let ready_ms = start_ms + self.overhead.read_miss_ms[after];
            self.stop_reading_ahead(ready_ms);
            let pass = self.mechanism.pass(ready_ms, &missing, false);
            self.charge(&pass);
            let start = self.segments.claim(missing.start);
            self.read_ahead = Some(ReadAhead { start, limit, from: pass.last, from_ms: pass.done_ms });
            // Sectors cross the bus while later ones are read, so the slower of the two decides.
            let sector_ms = pass.last.sector_turns * self.mechanism.revolution_ms;
            let first_ms = pass.done_ms - pass.transfer_ms + sector_ms;
            hit_ms.max(first_ms + self.bus_ms(&missing)).max(pass.done_ms + self.bus_sector_ms)
        };
        let done_ms = sent_ms + self.overhead.read_completion_ms;
        if self.read_ahead.is_some() {
            self.write_out_from_ms = done_ms;
        }
        done_ms
    }

    fn write(&mut self, start_ms: f64, sectors: Range<u64>) -> f64 {
        let hit = self.segments.continued_by(sectors.start).is_some();
        let overhead_ms = if hit { self.overhead.write_hit_ms } else { self.overhead.write_miss_ms };
        let mut ready_ms = start_ms + overhead_ms[usize::from(self.wrote_last)];
        if !self.dirty.could_hold(&sectors) {
            let pass = self.write_through(ready_ms, sectors.clone());
            self.charge(&pass);
            return pass.done_ms.max(ready_ms + self.bus_ms(&sectors));
        }
        let arrived_ms = ready_ms + self.bus_ms(&sectors);
        if self.dirty.is_empty() {
            self.write_out_from_ms = ready_ms;
        }
        while !self.dirty.accept(&sectors)
            && let Some(pass) = self.write_out(start_ms)
        {
            self.charge(&pass);
            ready_ms = pass.done_ms;
        }
        arrived_ms.max(ready_ms)
    }

    fn write_out(&mut self, ready_ms: f64) -> Option<Pass> {
        let extent = self.dirty.take_after(self.mechanism.head.sector)?;
        Some(self.write_through(ready_ms, extent))
    }

    fn write_through(&mut self, ready_ms: f64, sectors: Range<u64>) -> Pass {
        self.stop_reading_ahead(ready_ms);
        self.segments.claim(sectors.start);
        self.segments.keep(sectors.clone());
        self.mechanism.pass(ready_ms, &sectors, true)
    }
}

/// The drive as it is predicted to be at one instant.
pub(super) struct Forecast<'a> {
    drive: &'a Drive,
    now_ms: f64,
    head: Place,
    fresh: Option<Range<u64>>,
}

impl Forecast<'_> {
    pub fn head_offset(&self) -> u64 {
        self.head.sector.saturating_mul(1 << self.drive.sector_shift)
    }

    /// The byte ranges in which a read that needs no seek may begin.
    pub fn cached(&self) -> impl Iterator<Item = Range<u64>> {
        let bytes = |sector: u64| sector.saturating_mul(1 << self.drive.sector_shift);
        let runs = self.fresh.iter().chain(self.drive.segments.runs());
        runs.map(move |run| bytes(run.start)..bytes(run.end + 1))
    }

    /// The time until the cache or the running read-ahead supplies a read, if either does.
    pub fn hit_ms(&self, offset: u64, size: u64) -> Option<f64> {
        let (drive, sectors) = (self.drive, self.drive.sectors(offset, size));
        match drive.running_into(&self.fresh, &sectors) {
            Some(ahead) => Some((drive.passed_ms(&ahead, sectors.end - 1) - self.now_ms).max(0.0)),
            None => (drive.first_missing(&self.fresh, &sectors) == sectors.end).then_some(0.0),
        }
    }

    /// The seek to a request on the platter, and the time until the head has passed it.
    pub fn seek_and_access_ms(&self, offset: u64, size: u64, write: bool) -> (f64, f64) {
        let (drive, after) = (self.drive, usize::from(self.drive.wrote_last));
        let sectors = drive.sectors(offset, size);
        let overhead_ms =
            if write { drive.overhead.write_miss_ms } else { drive.overhead.read_miss_ms }[after];
        let pass = drive.mechanism.plan(&self.head, self.now_ms + overhead_ms, &sectors, write);
        (pass.seek_ms, pass.done_ms - self.now_ms)
    }
}

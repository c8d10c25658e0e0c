//! A read that is logged, may be served from copies, and sets off reading ahead.

use super::prefetch::{Fetch, Fetched, Held};
use super::ssd::Ssd;
use super::{Parts, Result, Volume, bytes};
use crate::address::Span;
use crate::ahead::{self, Asker, Coming, FilePart, Request, Subject};
use crate::layout::HotRun;
use crate::trace::Op;
use std::sync::Arc;

/// A request that is being served. Its blocks may come from a copy, so the caller checks them, and
/// turns to [`Volume::read_verified`] for any that is wrong.
pub struct Demand<'a> {
    volume: &'a Volume,
    /// Set if the SSD has all of it. Then the disk is left alone, and may sleep.
    on_ssd: Option<(Arc<Ssd>, Vec<HotRun>)>,
    held: Vec<ahead::Buffered<Fetched>>,
    /// Begun once the request's own reads at home have ended, or when any request needs them.
    pub(super) later: Vec<Fetch>,
    pub coming: Option<Coming>,
    _in_flight: Option<super::activity::InFlight<'a>>,
}

impl Drop for Demand<'_> {
    fn drop(&mut self) {
        let prefetcher = &self.volume.parts.prefetcher;
        self.held.iter().for_each(|held| prefetcher.forget(held.home));
        prefetcher.begin(std::mem::take(&mut self.later));
    }
}

impl Demand<'_> {
    /// Fills `buffer` with `span`, one of the request's.
    pub fn read(&self, span: Span, buffer: &mut [u8]) -> Result<()> {
        let part = |part: Span| bytes(part.start - span.start)..bytes(part.end() - span.start);
        let (volume, mut next) = (self.volume, span.start);
        if let Some((ssd, runs)) = &self.on_ssd {
            (volume.context.before_waiting_briefly)();
            for run in runs.iter().filter_map(|run| Some(run.narrowed(run.home.overlap(span)?))) {
                ssd.read(&run, &mut buffer[part(run.home)])?;
            }
            return Ok(());
        }
        for held in self.held.iter().filter_map(|held| Some(Held(held.narrowed(held.home.overlap(span)?)))) {
            let (home, prefetcher) = (held.0.home, &volume.parts.prefetcher);
            prefetcher.wait_for(&volume.context, &held, &self.later);
            match held.wait() {
                Some(data) => buffer[part(home)].copy_from_slice(data),
                None if prefetcher.collect(&held, &mut buffer[part(home)]) => {}
                None => continue,
            }
            volume.read_once(next, &mut buffer[part(Span::between(next, home.start))])?;
            next = next.max(home.end());
        }
        volume.read_once(next, &mut buffer[part(Span::between(next, span.end()))])
    }
}

impl Volume {
    /// Starts the thread that reads ahead. Without it the caller does that reading itself.
    pub fn start_prefetching(&self) -> std::io::Result<()> {
        self.parts.prefetcher.start()
    }

    /// Begins to serve a read of `spans`, and starts on what is likely to be wanted next.
    pub fn demand(&self, subject: Subject, spans: &[Span]) -> Result<Demand<'_>> {
        spans.iter().try_for_each(|span| self.span(span.start, bytes(span.len)).map(drop))?;
        let Parts { activity, log, prefetcher, ssd, .. } = &*self.parts;
        let (asker, time_us) = (self.context.asker, self.now_us());
        let may_use_ssd = self.context.class.is_for_program() || matches!(subject, Subject::Node);
        let on_ssd = ssd.in_use().filter(|_| may_use_ssd).and_then(|it| {
            let runs = it.copies_of(spans);
            self.context.class.is_for_program().then(|| ssd.count_read(runs.is_some()));
            Some((it, runs?))
        });
        let in_flight = (asker != Asker::Upkeep && on_ssd.is_none()).then(|| activity.begin());
        if let (Asker::Program([(process, _), ..]), true) = (asker, log.is_enabled() && on_ssd.is_none()) {
            spans.iter().for_each(|&span| log.record(time_us, Op::Read, span, process));
        }
        let request = Request { time_s: time_us as f64 / 1e6, asker, subject, spans };
        let plan = match on_ssd {
            Some(_) => prefetcher.overhear(&request),
            None => prefetcher.plan(&self.context, &request),
        };
        let served = &mut *self.served.lock();
        served.cost += plan.cost;
        served.following = plan.following.or(served.following);
        Ok(Demand {
            volume: self,
            on_ssd,
            held: plan.held,
            later: plan.later,
            coming: plan.coming,
            _in_flight: in_flight,
        })
    }

    /// Reads ahead for a stream, given where the blocks lie that it is coming to.
    pub fn stream(&self, coming: &Coming, pieces: &[FilePart]) {
        self.parts.prefetcher.stream(coming, pieces);
    }
}

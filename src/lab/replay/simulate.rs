//! Plays the scored periods of a trace on a drive, in virtual time.
//!
//! Every millisecond that the drive spends on a request's pieces, or on the reads ahead that the
//! request set off, is part of that request's service time, whether or not the data is ever used.

use super::Plan;
use super::cache::Traffic;
use super::idle::{self, IdleMove};
use super::router::Router;
use crate::ahead::Route;
use crate::drive::{Drive, Policy, Queue};
use crate::lab::formats::{Pacing, Trace};
use crate::trace::{Access, Op};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// A longer pause changes nothing but the platter's angle, and would cost the clock its precision.
const LONGEST_PAUSE_MS: f64 = 3_600_000.0;
const REQUESTS_PER_REPORT: usize = 1 << 14;

/// How requests get to the drive.
#[derive(Clone, Copy, Debug)]
pub struct Dispatch {
    pub scheduler: Policy,
    pub idle: IdleMove,
    /// How many pieces the scheduler chooses among. Later requests wait in order of arrival.
    pub queue_depth: usize,
    /// Ignore the trace's times: a request arrives whenever the queue has room.
    pub saturate: bool,
}

/// What became of one request.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    arrival_ms: f64,
    pub service_ms: f32,
    /// From its arrival until all its data had been transferred.
    pub response_ms: f32,
}

/// Sums over all scored requests.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Totals {
    pub seek_distance: f64,
    pub seek_ms: f64,
    pub rotation_ms: f64,
    pub transfer_ms: f64,
    pub service_ms: f64,
    pub read_ahead_ms: f64,
    pub background_ms: f64,
    pub split_requests: u64,
    /// Those that the cache or the read-ahead buffer served whole.
    pub hits: u64,
}

struct Job {
    bytes: Range<u64>,
    op: Op,
    request: usize,
    /// The number of the read ahead that this is a piece of.
    ahead: Option<u64>,
}

/// A read ahead that is not complete, and the requests that need its data.
#[derive(Default)]
struct InFlight {
    pieces: usize,
    waiting: Vec<usize>,
}

pub(super) struct Simulation<'a> {
    trace: &'a Trace,
    traffic: &'a Traffic<'a>,
    plan: &'a Plan,
    dispatch: Dispatch,
    drive: Drive,
    queue: Queue<Job>,
    router: Router,
    route: Route,
    in_flight: FxHashMap<u64, InFlight>,
    /// The cache's reads ahead that were in flight when last looked at.
    predictions: Vec<(u64, Access)>,
    /// Pieces and reads ahead that some request is waiting for.
    awaited: usize,
    now_ms: f64,
    head: u64,
    outcomes: Vec<Outcome>,
    totals: Totals,
}

impl<'a> Simulation<'a> {
    pub fn new(trace: &'a Trace, traffic: &'a Traffic<'a>, plan: &'a Plan, dispatch: Dispatch) -> Self {
        Self {
            trace,
            traffic,
            plan,
            dispatch,
            drive: Drive::new(&plan.disk.profile),
            queue: Queue::new(dispatch.scheduler, &plan.disk.profile),
            router: Router::new(plan.layout, &plan.disk.unmoved, &plan.disk.profile),
            route: Route::default(),
            in_flight: FxHashMap::default(),
            predictions: Vec::new(),
            awaited: 0,
            now_ms: 0.0,
            head: 0,
            outcomes: Vec::with_capacity(plan.stages.iter().map(|stage| stage.requests.len()).sum()),
            totals: Totals::default(),
        }
    }

    /// `progress` is told the share of the requests that have arrived.
    pub fn run(mut self, progress: &dyn Fn(f64)) -> (Totals, Vec<Outcome>) {
        for stage in &self.plan.stages {
            self.router.place(&stage.placement);
            let earlier = self.traffic.predicted.partition_point(|&(index, _)| index < stage.requests.start);
            let mut predicted = self.traffic.predicted[earlier..].iter().peekable();
            for index in stage.requests.clone() {
                let arrival_ms = self.await_arrival(index);
                let prediction = predicted.next_if(|(cause, _)| *cause == index).map(|&(_, read)| read);
                self.find_route(index, prediction);
                self.pass_idle_time(arrival_ms);
                self.enqueue(self.trace.accesses[index].op, arrival_ms);
                if index % REQUESTS_PER_REPORT == 0 {
                    progress(self.outcomes.len() as f64 / self.outcomes.capacity() as f64);
                }
            }
        }
        while self.serve_one() {}
        let last = self.drive.flush(self.now_ms);
        self.totals.background_ms += last.background_ms + last.total_ms;
        self.totals.seek_distance += last.seek_distance as f64;
        (self.totals, self.outcomes)
    }

    /// Serves what the drive starts before request `index` can join the queue. Returns when it arrived.
    fn await_arrival(&mut self, index: usize) -> f64 {
        let mut arrival_ms = 0.0;
        if !self.dispatch.saturate && !self.outcomes.is_empty() {
            let pause_ms =
                (self.trace.accesses[index].time_s - self.trace.accesses[index - 1].time_s) * 1000.0;
            let closed = self.trace.pacing == Pacing::Closed;
            while closed && self.awaited > 0 && self.serve_one() {}
            let previous = self.outcomes[self.outcomes.len() - 1];
            let from_ms = previous.arrival_ms + if closed { f64::from(previous.response_ms) } else { 0.0 };
            arrival_ms = from_ms + pause_ms.clamp(0.0, LONGEST_PAUSE_MS);
        }
        while (self.now_ms < arrival_ms || self.queue.len() >= self.dispatch.queue_depth) && self.serve_one()
        {
        }
        if self.dispatch.saturate { self.now_ms } else { arrival_ms }
    }

    fn find_route(&mut self, index: usize, prediction: Option<Access>) {
        let (access, demand) = (self.trace.accesses[index], self.traffic.demands[index]);
        if demand.size < access.size {
            self.predictions.retain(|(number, _)| self.in_flight.contains_key(number));
            let overlapping =
                |(_, read): &&(u64, Access)| read.offset < access.end() && access.offset < read.end();
            self.route.uses.extend(self.predictions.iter().filter(overlapping).map(|&(number, _)| number));
        }
        for part in self.plan.disk.logical(demand) {
            self.router.route(part, &mut self.route);
        }
        if let Some(read) = prediction {
            // The policy numbers its own reads from zero upwards.
            let (number, mut extents) = (u64::MAX - index as u64, Vec::new());
            for part in self.plan.disk.logical(read) {
                extents.extend(self.router.locate(part.offset..part.end()));
            }
            self.route.fetches.extend(extents.into_iter().map(|bytes| (number, bytes)));
            self.predictions.push((number, read));
        }
    }

    fn pass_idle_time(&mut self, until_ms: f64) {
        let target = match self.dispatch.idle {
            IdleMove::None => None,
            IdleMove::Ideal => {
                let ahead = self.route.fetches.iter().map(|(_, bytes)| bytes);
                self.route.direct.iter().chain(ahead).next().map(|bytes| bytes.start)
            }
            IdleMove::Centre => Some(self.plan.disk.bytes / 2),
        };
        if let Some(target) = target
            && until_ms > self.now_ms
            && let Some(reached) =
                idle::reach(&self.plan.disk.profile, self.head, target, until_ms - self.now_ms)
        {
            self.drive.place_head(until_ms, reached);
            self.head = reached;
        }
        self.now_ms = self.now_ms.max(until_ms);
    }

    fn enqueue(&mut self, op: Op, arrival_ms: f64) {
        let request = self.outcomes.len();
        self.outcomes.push(Outcome { arrival_ms, service_ms: 0.0, response_ms: 0.0 });
        if self.queue.len() + 1 >= self.dispatch.queue_depth {
            // It has waited for room, even if it now needs nothing of the drive.
            self.complete(request);
        }
        self.totals.hits += u64::from(!std::mem::take(&mut self.route.waits) && self.route.direct.is_empty());
        self.totals.split_requests += u64::from(self.route.direct.len() > 1);
        self.awaited += self.route.direct.len();
        for &(number, _) in &self.route.fetches {
            self.in_flight.entry(number).or_default().pieces += 1;
        }
        for number in self.route.uses.drain(..) {
            if let Some(read) = self.in_flight.get_mut(&number) {
                read.waiting.push(request);
                self.awaited += 1;
            }
        }
        let demands = self.route.direct.drain(..).map(|bytes| Job { bytes, op, request, ahead: None });
        let ahead = self.route.fetches.drain(..).map(|(number, bytes)| Job {
            bytes,
            op,
            request,
            ahead: Some(number),
        });
        for job in demands.chain(ahead) {
            self.queue.push(
                self.now_ms,
                job.bytes.start,
                job.bytes.end - job.bytes.start,
                op == Op::Write,
                job,
            );
        }
    }

    /// Returns false if nothing was waiting.
    fn serve_one(&mut self) -> bool {
        let Some(job) = self.queue.pop(self.now_ms, &mut self.drive) else { return false };
        let Range { start, end } = job.bytes;
        let service = self.drive.serve(self.now_ms, start, end - start, job.op == Op::Write);
        (self.now_ms, self.head) = (service.done_ms, end);
        self.totals.seek_distance += service.seek_distance as f64;
        self.totals.seek_ms += service.seek_ms;
        self.totals.rotation_ms += service.rotation_ms;
        self.totals.transfer_ms += service.transfer_ms;
        self.totals.service_ms += service.total_ms;
        self.totals.background_ms += service.background_ms;
        self.outcomes[job.request].service_ms += service.total_ms as f32;
        match job.ahead {
            None => {
                self.awaited -= 1;
                self.complete(job.request);
            }
            Some(number) => {
                self.totals.read_ahead_ms += service.total_ms;
                self.finish_piece_ahead(number);
            }
        }
        true
    }

    fn finish_piece_ahead(&mut self, number: u64) {
        let Some(mut read) = self.in_flight.remove(&number) else { return };
        read.pieces -= 1;
        if read.pieces > 0 {
            self.in_flight.insert(number, read);
            return;
        }
        self.awaited -= read.waiting.len();
        read.waiting.into_iter().for_each(|request| self.complete(request));
    }

    /// The request has lasted at least until now.
    fn complete(&mut self, request: usize) {
        let outcome = &mut self.outcomes[request];
        outcome.response_ms = (self.now_ms - outcome.arrival_ms) as f32;
    }
}

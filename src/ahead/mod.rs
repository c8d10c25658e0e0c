//! Reading ahead: one policy, which takes a request and gives the reads to make.
//!
//! It does no I/O. A mount carries its reads out, and forecasts and replays price them. It has four
//! reasons to read a block early: it comes next in a habit (`chains`), next in a stream (`streams`),
//! lies beside one that must be read anyway (`neighbours`), or in a file that is wanted all over (`dense`).

mod buffer;
mod chains;
mod copies;
mod dense;
mod ghost_buffer;
mod neighbours;
mod purse;
mod streams;
#[cfg(test)]
mod tests;
mod traced;

pub use buffer::{Buffered, Fetch, Reason};
pub use chains::{Claimants, Following, chain_number, program_tag};
pub use copies::CopyIndex;
pub use neighbours::{Advice, Neighbours, pause_ms};
pub use streams::{Coming, FilePart, ZONE_BLOCKS};
pub use traced::{Route, TRACE_BUFFER_BLOCKS, Traced};

use crate::address::{Block, Slot, Span, SpanSet};
use crate::drive::{Costs, Lane, Profile};
use crate::layout::HotTable;
use std::ops::Range;
use std::sync::Arc;

/// Nodes are allocated in clusters, so those around a missing one are read with it.
const CLUSTER_BLOCKS: u64 = 32;
/// What is read in bulk may take this many times the buffer of the kernel's cache, which gives way to any other need.
const PARKED_BUFFERS: u64 = 8;

/// Who wants the blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Asker {
    Program(Claimants),
    /// Whoever walks the habit with this chain ahead of its program. That is no evidence of anything.
    Walker(u32),
    /// The filesystem itself, which reads at home.
    Upkeep,
}

/// What the blocks are.
#[derive(Clone, Debug)]
pub enum Subject {
    /// A node of the tree.
    Node,
    /// These blocks of a file of `length` blocks. A block trace is one endless file.
    File { object: u64, blocks: Range<u64>, length: u64 },
}

pub struct Request<'a> {
    pub time_s: f64,
    pub asker: Asker,
    pub subject: Subject,
    pub spans: &'a [Span],
}

/// How to serve a request. What `held` lacks is read at home.
pub struct Plan<T> {
    /// To be read first, in this order. The request waits for them.
    pub now: Vec<Arc<Fetch<T>>>,
    pub held: Vec<Buffered<T>>,
    /// To be read afterwards, in this order.
    pub later: Vec<Arc<Fetch<T>>>,
    /// To be looked up, and given to [`Policy::stream`].
    pub coming: Option<Coming>,
    pub following: Option<Following>,
    pub cost: HomeCost,
}

impl<T> Plan<T> {
    /// One that reads nothing ahead.
    pub fn new(cost: HomeCost) -> Self {
        Self { now: Vec::new(), held: Vec::new(), later: Vec::new(), coming: None, following: None, cost }
    }
}

/// What requests of a program would cost the drive with nothing in the hot area.
#[derive(Clone, Copy, Debug, Default)]
pub struct HomeCost {
    /// Passing over the blocks that were asked for, and everything else.
    pub transfer_ms: f64,
    pub overhead_ms: f64,
}

impl std::ops::AddAssign for HomeCost {
    fn add_assign(&mut self, other: Self) {
        self.transfer_ms += other.transfer_ms;
        self.overhead_ms += other.overhead_ms;
    }
}

pub struct Policy<T> {
    costs: Costs,
    usable: Span,
    hot_area: Span,
    buffer: buffer::Buffer<T>,
    /// What was read for [`Reason::Bulk`].
    parked: buffer::Buffer<T>,
    dense: dense::Dense,
    /// The table that `chains` knows.
    table: Arc<HotTable>,
    chains: chains::Chains,
    streams: streams::Streams,
    /// The block after the last that was to be read.
    head: Block,
}

impl<T: Default> Policy<T> {
    /// It reads nothing but `usable` and `hot_area`, and holds at most `buffer_blocks`.
    pub fn new(profile: &Profile, usable: Span, hot_area: Span, buffer_blocks: u64) -> Self {
        Self {
            costs: Costs::new(profile),
            usable,
            hot_area,
            buffer: buffer::Buffer::new(buffer_blocks),
            parked: buffer::Buffer::new(0),
            dense: <_>::default(),
            table: Arc::default(),
            chains: <_>::default(),
            streams: <_>::default(),
            head: Block(0),
        }
    }

    /// Lets it read in bulk, for a device whose blocks the kernel can keep.
    pub fn with_parking(self) -> Self {
        Self { parked: buffer::Buffer::new(PARKED_BUFFERS * self.buffer.most_blocks), ..self }
    }

    /// How many disks can read at once. A lone stream runs far enough ahead to give each a long turn.
    pub fn set_heads(&mut self, heads: u64) {
        self.streams.further_heads = heads - 1;
    }

    /// Takes note that the reader now has `span`, or that it has been written.
    pub fn release(&mut self, span: Span) {
        self.buffer.remove(span);
        self.parked.remove(span);
    }

    fn adopt(&mut self, copies: &CopyIndex) {
        if !Arc::ptr_eq(&self.table, copies.table()) {
            self.table = copies.table().clone();
            self.chains.forget();
        }
    }

    /// Takes note of a request that another device serves, and returns the habit that it is part of.
    pub fn overhear(&mut self, request: &Request, copies: &CopyIndex, cost: HomeCost) -> Option<Following> {
        self.adopt(copies);
        let span = *request.spans.last()?;
        if let &Subject::File { object, ref blocks, length } = &request.subject {
            let along =
                streams::Along { object, blocks, length, spans: request.spans, time_s: request.time_s };
            self.streams.along_file(&self.costs, 0, &along);
        }
        let sighted = chains::Sighted {
            asker: request.asker,
            is_data: matches!(request.subject, Subject::File { .. }),
            span,
            is_missing: false,
            is_served: true,
            home_ms: cost.transfer_ms + cost.overhead_ms,
            head: self.head,
            hot_area: self.hot_area,
            buffer_blocks: 0,
            copies,
            costs: &self.costs,
        };
        self.chains.follow(&sighted)?.following
    }

    /// The blocks stay in the buffer until they are released, for others who ask meanwhile.
    pub fn read(&mut self, request: &Request, copies: &CopyIndex, advice: Advice) -> Plan<T> {
        self.adopt(copies);
        let mut plan = Plan::new(advice.cost);
        let home_ms = advice.cost.transfer_ms + advice.cost.overhead_ms;
        let wider = match (&request.subject, request.spans) {
            (Subject::Node, &[span]) => advice.wider.or(Some(neighbours::widened(span, CLUSTER_BLOCKS))),
            (Subject::File { object, blocks, .. }, _)
                if self.streams.expects(&self.costs, *object, blocks) =>
            {
                None
            }
            _ => advice.wider,
        };
        let is_in_chain =
            request.asker != Asker::Upkeep && self.follow_chain(request, copies, home_ms, &mut plan);

        let missing = self.missing(request.spans);
        let is_miss = !missing.is_empty();
        if let (&Subject::File { object, ref blocks, length }, Asker::Program(_), [_, ..]) =
            (&request.subject, request.asker, request.spans)
        {
            let along =
                streams::Along { object, blocks, length, spans: request.spans, time_s: request.time_s };
            plan.coming = self
                .streams
                .along_file(&self.costs, self.buffer.most_blocks, &along)
                .filter(|_| !is_in_chain);
            if !is_in_chain && self.is_dense(&along, is_miss) {
                let lane = Lane::patient(object.rotate_left(32));
                plan.coming = Some(Coming { object, near: 0..length, far: None, lane, is_whole: true });
            }
        }
        if let Some(last) = missing.last() {
            self.head = last.end();
            let wider = wider.and_then(|wider| wider.overlap(self.usable));
            plan.now.extend(self.fetch_homes(wider.into_iter().collect(), Reason::Near));
        }
        for &span in request.spans {
            let (parts, before) =
                (self.buffer.overlapping(span).chain(self.parked.overlapping(span)), plan.held.len());
            plan.held.extend(parts.filter_map(|held| Some(held.narrowed(held.home.overlap(span)?))));
            plan.held[before..].sort_unstable_by_key(|held| held.home.start);
        }
        if let (Subject::File { .. }, Asker::Program(_), [first, ..]) =
            (&request.subject, request.asker, request.spans)
            && !is_in_chain
            && self.streams.is_at_start(&self.costs)
        {
            let ahead = self.streams.across_files(&self.costs, *first);
            let ahead = Span::between(Block(ahead.start), Block(ahead.end)).overlap(self.usable);
            plan.later.extend(self.fetch_homes(ahead.into_iter().collect(), Reason::Near));
        }
        plan
    }

    /// Notes a read, and returns whether its file should be read whole. The kernel reads well around a
    /// fault, so short reads are none: they are a database's, which knows what it wants.
    fn is_dense(&mut self, read: &streams::Along, is_miss: bool) -> bool {
        let asked = read.blocks.end - read.blocks.start;
        let is_fault = is_miss && asked >= self.costs.guess() / 4 && !self.streams.has_continued(asked);
        (self.costs.guess() / 2..=self.parked.most_blocks).contains(&read.length)
            && self.dense.note(&self.costs, read.object, read.length, read.time_s, is_fault)
    }

    /// The reads for what a stream is coming to. `pieces` are those of the file from the start of
    /// that on, as far as they were looked up.
    pub fn stream(&mut self, coming: &Coming, pieces: &[FilePart]) -> Vec<Arc<Fetch<T>>> {
        let reason = if coming.is_whole { Reason::Bulk } else { Reason::Stream }(coming.lane);
        let mut fetches = Vec::new();
        if let Some(far) = &coming.far {
            let room = self.buffer.most_blocks.max(self.parked.most_blocks) / 2;
            let (strays, end) = streams::strays(&self.costs, pieces, far.start, room);
            self.streams.gathered(coming.object, far.start..end);
            let is_bulk = self.parked.most_blocks > 0
                && strays.iter().map(|span| span.len).sum::<u64>() > self.costs.depth();
            fetches = self.fetch_homes(strays, if is_bulk { Reason::Bulk(coming.lane) } else { reason });
        }
        let near = |piece: &FilePart| {
            let wanted = Span::between(Block(coming.near.start), Block(coming.near.end));
            let part = Span::new(Block(piece.first), piece.span.len).overlap(wanted)?;
            Span::new(piece.span.start + (part.start.0 - piece.first), part.len).overlap(self.usable)
        };
        fetches.extend(self.fetch_homes(pieces.iter().filter_map(near).collect(), reason));
        fetches
    }

    fn missing(&self, spans: &[Span]) -> Vec<Span> {
        spans
            .iter()
            .flat_map(|&span| self.buffer.missing(span))
            .flat_map(|span| self.parked.missing(span))
            .collect()
    }

    /// Returns whether the request is served from a chain.
    fn follow_chain(
        &mut self,
        request: &Request,
        copies: &CopyIndex,
        home_ms: f64,
        plan: &mut Plan<T>,
    ) -> bool {
        let missing = self.missing(request.spans).first().copied();
        let Some(span) = missing.or(request.spans.last().copied()) else { return false };
        let Some(reading) = self.chains.follow(&chains::Sighted {
            asker: request.asker,
            is_data: matches!(request.subject, Subject::File { .. }),
            span,
            is_missing: missing.is_some(),
            is_served: self
                .buffer
                .overlapping(span)
                .any(|held| matches!(held.fetch.reason, Reason::Chain(_))),
            home_ms,
            head: self.head,
            hot_area: self.hot_area,
            buffer_blocks: self.buffer.most_blocks,
            copies,
            costs: &self.costs,
        }) else {
            return false;
        };
        // A walker is in no hurry, and takes its place in the stream.
        let fetches = self.fetch_copies(copies, reading.chain, &[reading.now]);
        if matches!(request.asker, Asker::Walker(_)) {
            plan.later = fetches
        } else {
            plan.now = fetches
        }
        plan.later.extend(self.fetch_copies(copies, reading.chain, &reading.later));
        plan.following = reading.following;
        true
    }

    fn fetch_copies(&mut self, copies: &CopyIndex, chain: u32, slots: &[Range<Slot>]) -> Vec<Arc<Fetch<T>>> {
        let runs =
            slots.iter().flat_map(|slots| copies.in_slots(slots.clone())).filter(|run| run.chain == chain);
        self.fetch(runs.map(|run| (run.copy(self.hot_area), run.home.start)).collect(), Reason::Chain(chain))
    }

    fn fetch_homes(&mut self, mut homes: Vec<Span>, reason: Reason) -> Vec<Arc<Fetch<T>>> {
        homes.retain(|&home| self.usable.encloses(home));
        homes.sort_unstable();
        let mut wanted = SpanSet::default();
        let missing = self.missing(&homes).into_iter().flat_map(|home| wanted.insert(home));
        self.fetch(missing.map(|home| (home, home.start)).collect(), reason)
    }

    /// Enters the reads of `parts`, each a source and its first home, in the order of the disk.
    fn fetch(&mut self, parts: Vec<(Span, Block)>, reason: Reason) -> Vec<Arc<Fetch<T>>> {
        let track = self.costs.track;
        let cut = |(source, home): (Span, Block)| {
            source.chunks(track).map(move |part| (part, home + (part.start - source.start)))
        };
        let parts: Vec<(Span, Block)> = parts.into_iter().flat_map(cut).collect();
        let sweeps = self.costs.sweeps(&parts, |(source, _)| (source.start, source.end()));
        let buffer = if let Reason::Bulk(_) = reason { &mut self.parked } else { &mut self.buffer };
        let fetches: Vec<_> = sweeps.filter_map(|sweep| buffer.begin(sweep, reason)).collect();
        self.head = fetches.last().map_or(self.head, |fetch| fetch.sweep().end());
        fetches
    }
}

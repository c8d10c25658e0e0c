//! The policy on a trace: from a request to the ranges of the drive that a mount would read for it.

use super::{Asker, CopyIndex, Fetch, FilePart, HomeCost, Neighbours, Policy, Request, Subject};
use crate::address::{BLOCK_BYTES, Block, Span, SpanSet};
use crate::drive::Profile;
use crate::layout::Placement;
use crate::trace::{Access, Op};
use std::ops::Range;
use std::sync::Arc;

/// What a mount has for reading ahead unless `cache=` says otherwise.
pub const TRACE_BUFFER_BLOCKS: u64 = 16_384;

/// What one request asks of the drive, in logical bytes.
#[derive(Default)]
pub struct Route {
    /// What it reads or writes itself.
    pub direct: Vec<Range<u64>>,
    /// The numbers of the fetches that bring or brought the rest.
    pub uses: Vec<u64>,
    /// The fetches that it sets off, each with its number.
    pub fetches: Vec<(u64, Range<u64>)>,
    /// Whether it waits for one of those.
    pub waits: bool,
    pub cost: HomeCost,
}

impl Route {
    /// Empties it, and returns all that the drive is to do, in order.
    pub fn drain(&mut self) -> impl Iterator<Item = Range<u64>> {
        self.uses.clear();
        self.waits = false;
        self.direct.drain(..).chain(self.fetches.drain(..).map(|(_, bytes)| bytes))
    }
}

/// A block leaves the buffer once it has been read to its end, so the buffer is no cache: it saves
/// only the reads that it has paid for.
pub struct Traced {
    pub policy: Policy<()>,
    pub neighbours: Neighbours,
    pub copies: CopyIndex,
    pub placement: Placement,
    /// The tag of the program that makes the requests, if that is known.
    pub program: u16,
    /// The blocks that are known to be nodes. All others count as one large file.
    pub nodes: SpanSet,
}

impl Traced {
    pub fn new(placement: &Placement, profile: &Profile) -> Self {
        let whole = Span::new(Block(0), u64::from(placement.cylinders) * placement.cylinder_blocks);
        Self {
            policy: Policy::new(profile, whole, placement.hot_area, TRACE_BUFFER_BLOCKS),
            neighbours: Neighbours::new(profile, TRACE_BUFFER_BLOCKS),
            copies: CopyIndex::new(placement.hot.clone()),
            placement: placement.clone(),
            program: 0,
            nodes: SpanSet::default(),
        }
    }

    /// Adds to `route` what `access` needs.
    pub fn route(&mut self, access: Access, route: &mut Route) {
        let (policy, span) = (&mut self.policy, Span::covering(access.offset, access.size.into()));
        if access.op == Op::Write || span.len > TRACE_BUFFER_BLOCKS {
            self.neighbours.observe(access.time_s, access.op, span, &self.placement);
            policy.head = span.end();
            if access.op == Op::Write {
                self.copies.outdate(span);
                policy.release(span);
            }
            return route.direct.push(access.offset..access.end());
        }
        let request = Request {
            time_s: access.time_s,
            asker: Asker::alone(access.stream, self.program),
            subject: match !self.nodes.is_empty() && self.nodes.missing(span).is_empty() {
                true => Subject::Node,
                false => Subject::File { object: 0, blocks: span.start.0..span.end().0, length: u64::MAX },
            },
            spans: &[span],
        };
        let plan = policy.read(&request, &self.copies, self.neighbours.advise(&request, &self.placement));
        policy.release(Span::between(span.start, Block(access.end() / BLOCK_BYTES)));
        let direct = span.without(plan.held.iter().map(|held| held.home)).into_iter();
        route.direct.extend(
            direct.map(|part| part.start.offset().max(access.offset)..part.end().offset().min(access.end())),
        );
        route.uses.extend(plan.held.iter().map(|held| held.fetch.number));
        route.uses.dedup();
        route.cost += plan.cost;
        route.waits |= !plan.now.is_empty();
        let streamed = plan.coming.map(|coming| {
            let span = Span::between(Block(coming.near.start), Block(coming.near.end));
            policy.stream(&coming, &[FilePart { first: span.start.0, span }])
        });
        let bytes = |fetch: Arc<Fetch<()>>| {
            (fetch.number, fetch.sweep().start.offset()..fetch.sweep().end().offset())
        };
        route
            .fetches
            .extend(plan.now.into_iter().chain(plan.later).chain(streamed.into_iter().flatten()).map(bytes));
    }
}

//! Whether to read a block's copy or its home, and how far to run ahead along the copy's chain.
//!
//! Reading ahead is paid for with time that it has saved. Each chain has credit: a request that it
//! serves earns a share of what the home would have cost, and reads ahead spend that. A first guess
//! at a chain is paid from the [`Purse`] that all share.

use super::purse::Purse;
use super::{Asker, CopyIndex};
use crate::address::{Block, Slot, Span, SpanSet};
use crate::drive::Costs;
use crate::layout::HotRun;
use rustc_hash::FxHashMap;
use std::ops::Range;

/// A habit counts as begun once the chain has served a file's data, or this many requests. Every
/// habit begins with the same few nodes.
const PROVING_HITS: u32 = 3;

/// The number of a chain: the tag of its program, and a serial number among that program's.
pub fn chain_number(program: u16, serial: u16) -> u32 {
    u32::from(program) << 16 | u32::from(serial)
}

/// A short stand-in for a program's name and for whose habit it is, if anybody's. It is 0 for no name.
pub fn program_tag(name: &str, user: Option<u32>) -> u16 {
    let seed = user.map_or(0, |user| u64::from(user) + 1);
    if name.is_empty() {
        0
    } else {
        (xxhash_rust::xxh3::xxh3_64_with_seed(name.as_bytes(), seed) % 0xfffe) as u16 + 1
    }
}

/// The processes whose habits a request may be part of, each with a [`program_tag`]. The first stands for them all.
pub type Claimants = [(u32, u16); 6];

/// A program has begun its habit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Following {
    pub chain: u32,
    pub process: u32,
    /// How many blocks of the chain it has passed.
    pub passed: u64,
}

/// How a chain has fared since a process last began it.
#[derive(Default)]
struct Visit {
    process: u32,
    credit_ms: f64,
    hits: u32,
    /// The slot after the latest copy that a program asked for.
    latest: Option<Slot>,
    /// Slots that were read, as blocks of that number. They are not read ahead again.
    fetched: SpanSet,
}

/// A request, as far as chains care.
pub(super) struct Sighted<'a> {
    pub asker: Asker,
    pub is_data: bool,
    /// Its first blocks that are not held or, if all are, its last ones.
    pub span: Span,
    pub is_missing: bool,
    /// Whether it is held, as a copy.
    pub is_served: bool,
    pub home_ms: f64,
    pub head: Block,
    pub hot_area: Span,
    pub buffer_blocks: u64,
    pub copies: &'a CopyIndex,
    pub costs: &'a Costs,
}

/// A request that has a copy in a chain.
struct Hit<'a> {
    request: &'a Sighted<'a>,
    copy: HotRun,
    /// All of the chain.
    extent: Range<Slot>,
    /// The process on whose behalf the chain is followed, if it is the asker's own.
    owner: Option<u32>,
}

impl Hit<'_> {
    fn transfer_ms(&self) -> f64 {
        self.request.costs.transfer_ms(self.request.span.len)
    }

    /// What the home would cost beyond passing over the blocks.
    fn saved_ms(&self) -> f64 {
        (self.request.home_ms - self.transfer_ms()).max(0.0)
    }

    /// If part of the request must come from home, all of it may as well.
    fn is_whole(&self) -> bool {
        let Sighted { copies, span, .. } = *self.request;
        let own = copies.of(span).filter(|run| run.chain == self.copy.chain);
        own.map(|run| run.home.len).sum::<u64>() >= span.len
    }

    /// The copy, and what is read with it on trust.
    fn guess(&self) -> Range<Slot> {
        self.copy.slot..self.extent.end.min(self.copy.slots().end + self.request.costs.guess())
    }

    /// How much longer the guess takes than the home, with the way there and back.
    fn cost_ms(&self) -> f64 {
        let Sighted { costs, head, hot_area, span, .. } = *self.request;
        let there = self.copy.copy(hot_area).start;
        let back_ms = costs.seek_ms(there, span.start) - costs.seek_ms(head, span.start);
        costs.positioning_ms(head, there) + back_ms.max(0.0) - self.saved_ms()
            + costs.transfer_ms(self.guess().end - self.copy.slots().end)
    }

    /// A scan stays at home.
    fn is_worthwhile(&self) -> bool {
        self.saved_ms() >= self.request.costs.revolution_ms / 4.0
    }
}

/// The slots of one chain to read.
pub(super) struct Reading {
    pub chain: u32,
    pub now: Range<Slot>,
    pub later: Vec<Range<Slot>>,
    pub following: Option<Following>,
}

#[derive(Default)]
pub(super) struct Chains {
    visits: FxHashMap<u32, Visit>,
    purse: Purse,
}

fn as_span(slots: Range<Slot>) -> Span {
    Span::between(Block(slots.start.0), Block(slots.end.0))
}

impl Asker {
    /// A process that belongs to no other.
    pub fn alone(process: u32, tag: u16) -> Self {
        Self::Program([(process, tag); 6])
    }

    /// The process on whose behalf it follows `chain`, if that is its own.
    fn owner(self, chain: u32) -> Option<u32> {
        let Self::Program(claimants) = self else { return None };
        claimants
            .into_iter()
            .find(|&(_, tag)| tag != 0 && u32::from(tag) == chain >> 16)
            .map(|(process, _)| process)
    }
}

impl Chains {
    /// For a new table.
    pub fn forget(&mut self) {
        self.visits.clear();
    }

    /// Of several copies, the one whose chain is most likely being followed.
    fn choose(&self, request: &Sighted) -> Option<HotRun> {
        let rank = |run: &HotRun| {
            let latest = self.visits.get(&run.chain).and_then(|visit| visit.latest);
            let from = latest.unwrap_or(request.copies.extent(run.chain).start);
            let (is_walked, is_own) =
                (request.asker == Asker::Walker(run.chain), request.asker.owner(run.chain).is_some());
            let distance = run.slot.0.abs_diff(from.0);
            (
                !is_walked,
                !is_own,
                run.home.start,
                (distance > request.costs.gap(), latest.is_none(), distance),
            )
        };
        request.copies.of(request.span).min_by_key(rank)
    }

    pub fn follow(&mut self, request: &Sighted) -> Option<Reading> {
        let (costs, is_program) = (request.costs, matches!(request.asker, Asker::Program(_)));
        self.purse.refill(request.home_ms, costs);
        let copy = self.choose(request)?;
        let (extent, owner) = (request.copies.extent(copy.chain), request.asker.owner(copy.chain));
        let hit = Hit { request, copy, extent: extent.clone(), owner };
        let (visit, purse) = (self.visits.entry(copy.chain).or_default(), &mut self.purse);
        let beginner = owner.filter(|&owner| owner != visit.process);
        if beginner.is_some() && request.is_missing {
            visit.fetched = SpanSet::default();
        }
        if is_program {
            visit.latest = Some(copy.slots().end);
        }

        let (now, head) = if request.is_missing {
            (hit.is_whole() && visit.pay_for_guess(&hit, purse)).then_some(())?;
            (visit.take_guess(&hit), request.hot_area.start + hit.guess().end.0)
        } else {
            request.is_served.then(|| visit.earn(&hit, purse))?;
            visit.hits += u32::from(is_program);
            (Range::default(), request.head)
        };

        if let Some(process) = beginner {
            (visit.process, visit.hits) = (process, 0);
        }
        if owner.is_some() && request.is_data {
            visit.hits = visit.hits.max(PROVING_HITS);
        }
        let later = visit.run_ahead(request, head, copy.slots().end..extent.end);
        let following = owner.filter(|_| visit.hits >= PROVING_HITS).map(|process| Following {
            chain: copy.chain,
            process,
            passed: copy.slots().end - extent.start,
        });
        Some(Reading { chain: copy.chain, now, later, following })
    }
}

impl Visit {
    fn has_fetched(&self, copy: &HotRun) -> bool {
        self.fetched.missing(as_span(copy.slots())).is_empty()
    }

    /// Pays from the chain's credit, or else from the purse. Returns whether either would.
    fn pay_for_guess(&mut self, hit: &Hit, purse: &mut Purse) -> bool {
        let (costs, cost_ms) = (hit.request.costs, hit.cost_ms());
        let has_credit = self.credit_ms >= cost_ms.max(f64::MIN_POSITIVE) && hit.is_worthwhile();
        if has_credit || hit.request.asker == Asker::Walker(hit.copy.chain) {
            self.credit_ms -= cost_ms.clamp(0.0, self.credit_ms.max(0.0));
            return true;
        }
        let is_head = hit.copy.slot - hit.extent.start < costs.guess() / 4;
        hit.is_worthwhile() && purse.pay(cost_ms, hit.owner.is_some() || is_head, costs)
    }

    /// Notes that the guess is read, and returns its slots.
    fn take_guess(&mut self, hit: &Hit) -> Range<Slot> {
        let (costs, extent) = (hit.request.costs, &hit.extent);
        if self.has_fetched(&hit.copy) {
            // The reader has lost what it had, and may want what follows again too.
            self.fetched.remove(as_span(hit.copy.slot..extent.end));
            self.credit_ms = self.credit_ms.min(costs.transfer_ms(costs.guess()));
        }
        self.fetched.insert(as_span(hit.guess()));
        hit.guess()
    }

    /// What was read ahead has paid for itself, and for as much again. Half of the rest is kept as gain.
    fn earn(&mut self, hit: &Hit, purse: &mut Purse) {
        self.credit_ms += 2.0 * hit.transfer_ms() + hit.saved_ms() / 2.0;
        purse.earn(hit.saved_ms() / 2.0);
    }

    /// Spends credit on the first of `rest` that were not read yet.
    fn run_ahead(&mut self, request: &Sighted, head: Block, rest: Range<Slot>) -> Vec<Range<Slot>> {
        let (costs, depth) = (request.costs, request.costs.depth().min(request.buffer_blocks / 4));
        self.credit_ms = self.credit_ms.min(2.0 * costs.transfer_ms(depth));
        let limit = rest.end.min(rest.start + depth);
        let unread = self.fetched.missing(as_span(rest.start..limit));
        let Some(first) = unread.first().map(|span| Slot(span.start.0)) else { return Vec::new() };
        let positioning_ms = costs.positioning_ms(head, request.hot_area.start + first.0);
        let end = limit.min(first + ((self.credit_ms - positioning_ms) / costs.block_ms) as u64);
        // Far ahead of the reader there is time to wait until a large read can be made.
        if end - first < ((first - rest.start) / 2).max(costs.guess() / 4).min(rest.end - first) {
            return Vec::new();
        }
        self.credit_ms -= positioning_ms + costs.transfer_ms(end - first);
        let parts = self.fetched.insert(as_span(first..end));
        parts.into_iter().map(|part| Slot(part.start.0)..Slot(part.end().0)).collect()
    }
}

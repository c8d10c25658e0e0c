//! A model of a mount's read path: from a request to the byte ranges of the drive that it needs,
//! through the placement and the buffer of what was read ahead.

use super::buffered::Buffered;
use super::scan::{self, Streams};
use super::{HotRun, Piece, Placement, Prefetcher, ReadAround};
use crate::address::{BLOCK_BYTES, Block, Span};
use crate::drive::Profile;
use crate::trace::{Access, Op};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// What one request asks of the drive.
#[derive(Default)]
pub struct Route {
    pub extents: Vec<Range<u64>>,
    /// The numbers of the reads ahead that bring or brought some of its blocks.
    pub uses: Vec<u64>,
    /// The reads ahead that it sets off: a number, and a range of the drive.
    pub ahead: Vec<(u64, Range<u64>)>,
    /// Whether the first of those is the request itself, with its neighbours.
    pub is_widened: bool,
}

/// A block leaves the buffer once it has been read to its end, so the buffer is no cache: it saves
/// only the reads that it has paid for.
pub struct Router {
    prefetcher: Prefetcher,
    around: Option<ReadAround>,
    /// A hot block is held under its slot's number.
    buffered: Buffered,
    streams: Streams,
    /// The hot blocks that were collected for a scan, by their homes, each with the number of its read.
    collected: FxHashMap<Block, u64>,
    reads_ahead: u64,
    pieces: Vec<Piece>,
}

impl Router {
    /// It follows the hot table's sequences, and reads around if it is given the drive to do that for.
    pub fn new(around: Option<&Profile>) -> Self {
        Self {
            prefetcher: Prefetcher::default(),
            around: around.map(|profile| ReadAround::new(profile, Prefetcher::BUFFER_BLOCKS)),
            buffered: Buffered::new(Prefetcher::BUFFER_BLOCKS),
            streams: Streams::default(),
            collected: FxHashMap::default(),
            reads_ahead: 0,
            pieces: Vec::new(),
        }
    }

    /// Forgets what is keyed on slots, for a new hot table.
    pub fn reset(&mut self) {
        (self.prefetcher, self.buffered) = (Prefetcher::default(), Buffered::new(Prefetcher::BUFFER_BLOCKS));
        self.collected.clear();
    }

    /// A number that no other read ahead has.
    pub fn number_read_ahead(&mut self) -> u64 {
        self.reads_ahead += 1;
        self.reads_ahead
    }

    /// Adds to `route` what `access`, in logical addresses, needs.
    pub fn route(&mut self, placement: &Placement, access: Access, route: &mut Route) {
        let span = Span::covering(access.offset, access.size.into());
        let is_home = placement.hot.within(span).next().is_none();
        let around = self.around.as_mut().filter(|_| is_home);
        let wider = around.and_then(|around| around.observe(access.time_s, access.op, span));
        if self.around.is_some() && access.op == Op::Read && !placement.hot.runs().is_empty() {
            self.collect(placement, span, route);
        }
        let meets_buffer =
            !(self.buffered.is_empty() && self.collected.is_empty()) && span.len <= Prefetcher::BUFFER_BLOCKS;

        let (mut next, first) = (access.offset, route.extents.len());
        if meets_buffer && access.op == Op::Read {
            for (held, number) in self.held(placement, span) {
                self.locate(placement, next..held.start.offset(), &mut route.extents);
                next = held.end().offset();
                route.uses.extend((route.uses.last() != Some(&number)).then_some(number));
            }
        }
        self.locate(placement, next..access.end(), &mut route.extents);
        let wider = wider.filter(|_| route.extents.len() > first);
        if let Some(wider) = wider {
            route.extents.truncate(first);
            self.read_around(placement, wider, route);
        }
        let end = if access.op == Op::Read { Block(access.end() / BLOCK_BYTES) } else { span.end() };
        if meets_buffer || wider.is_some() {
            placement.redirect(Span::between(span.start, end), |part| self.buffered.remove(part));
        }
        for run in placement.hot.within(span) {
            let is_collected = self.collected.contains_key(&run.home.start);
            if !self.collected.is_empty() {
                run.home
                    .blocks()
                    .filter(|&block| block < end)
                    .for_each(|block| _ = self.collected.remove(&block));
            }
            if is_collected || access.op == Op::Write {
                continue;
            }
            for slots in self.prefetcher.observe(&placement.hot, run.slots()) {
                let blocks = Span::new(placement.hot_area.start + slots.start.0, slots.end - slots.start);
                self.read_ahead(placement, &[blocks], route);
            }
        }
    }

    /// If `span` continues a scan and has a hot block that is not held, collects those on its way.
    fn collect(&mut self, placement: &Placement, span: Span, route: &mut Route) {
        let Some(reach) = scan::reach(self.streams.advance(span)) else { return };
        let is_missing = |run: &HotRun| {
            !self.collected.contains_key(&run.home.start) && !self.prefetcher.is_ahead(run.slot)
        };
        let Some(first) = placement.hot.within(span).find(is_missing) else { return };
        if self.collected.len() as u64 > Prefetcher::BUFFER_BLOCKS {
            self.collected.clear();
        }
        let way = Span::between(first.home.start, span.end() + reach);
        for mut read in scan::collection(&placement.hot, way, Prefetcher::BUFFER_BLOCKS) {
            read.retain(|block| !self.collected.contains_key(&block.start));
            let number = self.bring(placement, &read, scan::WINDOW_SLOTS, route);
            self.collected.extend(read.iter().map(|block| (block.start, number)));
        }
    }

    /// The runs of `span` that the buffer holds, in order, each with the number of its read.
    fn held(&self, placement: &Placement, span: Span) -> Vec<(Span, u64)> {
        let (mut runs, mut home) = (Vec::new(), span.start);
        placement.redirect(span, |part| {
            let at_home =
                |(held, number): (Span, u64)| (Span::new(home + (held.start - part.start), held.len), number);
            let collected = |block| Some((Span::new(block, 1), *self.collected.get(&block)?));
            let before = runs.len();
            if part.start != home && !self.collected.is_empty() {
                runs.extend(Span::new(home, part.len).blocks().filter_map(collected));
            }
            if runs.len() == before {
                runs.extend(self.buffered.held(part).map(at_home));
            }
            home = home + part.len;
        });
        runs
    }

    /// Reads the blocks of `wider` that are at home and not held.
    fn read_around(&mut self, placement: &Placement, wider: Span, route: &mut Route) {
        let mut missing = Vec::new();
        for part in placement.at_home(wider) {
            missing.extend(part.without(self.buffered.held(part).map(|(held, _)| held)));
        }
        self.read_ahead(placement, &missing, route);
        route.uses.push(self.reads_ahead);
        route.is_widened = true;
    }

    fn read_ahead(&mut self, placement: &Placement, spans: &[Span], route: &mut Route) {
        let number = self.bring(placement, spans, Piece::SMALL_GAP, route);
        spans.iter().for_each(|&span| self.buffered.insert(span, number));
    }

    /// Adds a read ahead that passes over gaps of up to `gap` blocks, and returns its number.
    fn bring(&mut self, placement: &Placement, spans: &[Span], gap: u64, route: &mut Route) -> u64 {
        let number = self.number_read_ahead();
        self.pieces.clear();
        spans.iter().for_each(|&span| placement.locate_into(span, &mut self.pieces));
        route.ahead.extend(Piece::sweeps(&self.pieces, gap).map(|(sweep, _)| (number, sweep.bytes())));
        number
    }

    /// Appends the ranges of the drive that hold the logical `bytes`, which need not be whole blocks.
    pub fn locate(&mut self, placement: &Placement, bytes: Range<u64>, extents: &mut Vec<Range<u64>>) {
        if bytes.is_empty() {
            return;
        }
        let (span, first) = (Span::covering(bytes.start, bytes.end - bytes.start), extents.len());
        self.pieces.clear();
        placement.locate_into(span, &mut self.pieces);
        extents.extend(self.pieces.iter().map(Piece::bytes));
        let last = extents.len() - 1;
        extents[first].start += bytes.start - span.start.offset();
        extents[last].end -= span.end().offset() - bytes.end;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::address::{Physical, Slot};
    use crate::layout::{CylinderMap, HotTable, NO_CHAIN};
    use std::sync::Arc;

    #[test]
    fn a_scan_collects_the_hot_blocks_on_its_way_in_a_few_reads() {
        const HOT_BLOCKS: u64 = 1000;
        let (hot_area, start) = (Span::new(Block(0), HOT_BLOCKS), Block(4096));
        let run = |step| HotRun {
            home: Span::new(start + step * 32, 1),
            slot: Slot(step * 77 % HOT_BLOCKS),
            chain: NO_CHAIN,
        };
        let placement = Placement {
            origin: Physical(0),
            cylinder_blocks: 1024,
            cylinders: 64,
            hot_area,
            map: Arc::new(CylinderMap::default()),
            hot: Arc::new(HotTable::new((0..HOT_BLOCKS).map(run).collect()).unwrap()),
        };
        let (mut router, mut route) = (Router::new(Some(&Profile::default())), Route::default());
        for offset in (0..HOT_BLOCKS).map(|step| (start + step * 32).offset()) {
            router.route(
                &placement,
                Access { time_s: 0.0, op: Op::Read, offset, size: 32 << 12, stream: 0 },
                &mut route,
            );
        }
        let one_by_one = route.extents.iter().filter(|bytes| bytes.start < hot_area.end().offset()).count();
        assert!(one_by_one < 20 && route.ahead.len() < 20, "{one_by_one} and {:?}", route.ahead);
        assert!(!route.uses.is_empty() && router.collected.is_empty());
    }
}

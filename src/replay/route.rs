//! From a request to the byte ranges of the drive that it needs, through the placement and the
//! buffer of what was read ahead in the hot area.

use crate::layout::{BLOCK_BYTES, Block, Piece, Placement, Prefetcher, Slot, Span};
use crate::trace::{Access, Op};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::ops::Range;

/// What one request asks of the drive.
#[derive(Default)]
pub(super) struct Route {
    pub extents: Vec<Range<u64>>,
    /// The numbers of the reads ahead whose blocks it took from the buffer.
    pub uses: Vec<u64>,
    /// The reads ahead that it sets off: a number, and a range of the drive.
    pub ahead: Vec<(u64, Range<u64>)>,
}

/// A block leaves the buffer once it has been read to its end, so the buffer is no cache: it saves
/// only the reads that it has paid for.
#[derive(Default)]
pub(super) struct Router {
    prefetcher: Prefetcher,
    /// For each buffered slot, the read ahead that brought it.
    buffer: FxHashMap<Slot, u64>,
    oldest_first: VecDeque<(Slot, u64)>,
    reads_ahead: u64,
    pieces: Vec<Piece>,
}

impl Router {
    /// Forgets what is keyed on slots, for a new hot table.
    pub fn reset(&mut self) {
        *self = Self { reads_ahead: self.reads_ahead, ..Self::default() };
    }

    /// A number that no other read ahead has.
    pub fn number_read_ahead(&mut self) -> u64 {
        self.reads_ahead += 1;
        self.reads_ahead
    }

    /// Adds to `route` what `access`, in logical addresses, needs.
    pub fn route(&mut self, placement: &Placement, access: Access, route: &mut Route) {
        let mut next = access.offset;
        for run in placement.hot.within(Span::covering(access.offset, access.size.into())) {
            for (slot, home) in (run.slot.0..).map(Slot).zip(run.home.blocks()) {
                let Some(&number) = self.buffer.get(&slot) else { continue };
                let end = (home + 1).offset();
                if access.op == Op::Write || end <= access.end() {
                    self.buffer.remove(&slot);
                }
                if access.op == Op::Read {
                    self.locate(placement, next..home.offset(), &mut route.extents);
                    next = end;
                    if route.uses.last() != Some(&number) {
                        route.uses.push(number);
                    }
                }
            }
            if access.op == Op::Read {
                for slots in self.prefetcher.observe(&placement.hot, run.slots()) {
                    self.read_ahead(placement, slots, route);
                }
            }
        }
        self.locate(placement, next..access.end(), &mut route.extents);
    }

    fn read_ahead(&mut self, placement: &Placement, slots: Range<Slot>, route: &mut Route) {
        let number = self.number_read_ahead();
        for slot in (slots.start.0..slots.end.0).map(Slot) {
            self.buffer.insert(slot, number);
            self.oldest_first.push_back((slot, number));
            if self.oldest_first.len() as u64 > Prefetcher::BUFFER_BLOCKS
                && let Some((oldest, number)) = self.oldest_first.pop_front()
                && self.buffer.get(&oldest) == Some(&number)
            {
                self.buffer.remove(&oldest);
            }
        }
        let first: Block = placement.hot_area.start + slots.start.0;
        let pieces = placement.locate(Span::new(first, slots.end - slots.start));
        route.ahead.extend(pieces.into_iter().map(|piece| (number, bytes_of(piece))));
    }

    /// Appends the ranges of the drive that hold the logical `bytes`, which need not be whole blocks.
    pub fn locate(&mut self, placement: &Placement, bytes: Range<u64>, extents: &mut Vec<Range<u64>>) {
        if bytes.is_empty() {
            return;
        }
        let (span, first) = (Span::covering(bytes.start, bytes.end - bytes.start), extents.len());
        self.pieces.clear();
        placement.locate_into(span, &mut self.pieces);
        extents.extend(self.pieces.iter().copied().map(bytes_of));
        let last = extents.len() - 1;
        extents[first].start += bytes.start - span.start.offset();
        extents[last].end -= span.end().offset() - bytes.end;
    }
}

pub(super) fn bytes_of(piece: Piece) -> Range<u64> {
    piece.start.offset()..piece.start.offset() + piece.len * BLOCK_BYTES
}

//! Finding bad sectors, and keeping exchanges away from them.

use super::{MappedDisk, Supervisor};
use crate::address::{BLOCK_SIZE, Block, Cylinder, Span};
use crate::device::Buffer;
use crate::layout::Piece;
use crate::volume::health::Fault;
use crate::volume::{Context, Error, Result, SPARE, bytes};

/// In blocks at a time.
const MOST_PROBED: u64 = 32;

impl MappedDisk {
    /// The blocks of `span` that lie in bad sectors, and then those that are being moved to any.
    pub fn bad_blocks(&self, span: Span) -> Vec<Block> {
        if !self.faults.has_bad_sectors() {
            return Vec::new();
        }
        let next = self.transit.read().as_ref().map(|transit| transit.next.locate(span));
        let places = [self.locate(span)].into_iter().chain(next);
        places.flat_map(|pieces| self.faults.bad_among(&pieces)).map(|index| span.start + index).collect()
    }

    /// Reads ahead by `read`. Bad sectors are left out, so that one does not fail all that lies around it.
    /// They give zeros, which their reader checks like any block.
    pub fn around_bad(&self, span: Span, buffer: &mut [u8], read: impl Fn(Span, &mut [u8]) -> bool) -> bool {
        if !self.faults.has_bad_sectors() {
            return read(span, buffer);
        }
        let within = |part: Span| bytes(part.start - span.start)..bytes(part.end() - span.start);
        let bad =
            self.faults.bad_among(&self.locate(span)).into_iter().map(|at| Span::new(span.start + at, 1));
        let good = span.without(bad.inspect(|&block| buffer[within(block)].fill(0)));
        good.into_iter().all(|part| read(part, &mut buffer[within(part)]))
    }

    /// Finds the bad sectors of the reads that have failed with no fault to show for it: those that were
    /// then served from elsewhere, or that only passed over them.
    pub fn look_into_failures(&self) {
        let mut buffer = Buffer::default();
        let mut fails = |piece: Piece| {
            self.raw.read(&Context::default(), piece.start, buffer.scratch(bytes(piece.len))).is_err()
        };
        for mut piece in
            self.faults.take_doubts().into_iter().filter(|&it| self.faults.bad_among(&[it]).is_empty())
        {
            // A drive takes seconds over each failure, so one sector is enough until the next read fails.
            while piece.len > 1 {
                let half = Piece { len: (piece.len / 2).min(MOST_PROBED), ..piece };
                piece = if fails(half) {
                    half
                } else {
                    Piece { start: piece.start + half.len, len: piece.len - half.len }
                };
            }
            if fails(piece) {
                self.faults.note(piece.start, Fault::Read);
            }
        }
    }

    /// Reads what can be read of `span`. Returns the other blocks, each of which counts as a `fault`.
    pub fn read_each(&self, context: &Context, span: Span, buffer: &mut [u8], fault: Fault) -> Vec<Block> {
        if self.read(context, span, buffer).is_ok() {
            return Vec::new();
        }
        let blocks = span.chunks(1).zip(buffer.chunks_mut(BLOCK_SIZE));
        let failed = blocks.filter_map(|(block, into)| self.read(context, block, into).err().map(|_| block));
        failed
            .inspect(|&block| self.faults.note(self.locate(block)[0].start, fault))
            .map(|it| it.start)
            .collect()
    }

    pub(super) fn has_bad_sector(&self, cylinder: Cylinder) -> bool {
        let span = self.placement().span_of(cylinder);
        !self.bad_blocks(span).is_empty()
    }

    /// The cylinders that no plan may move: the spare, and those that cover a bad sector.
    pub fn pinned_cylinders(&self) -> Vec<Cylinder> {
        let placement = self.placement();
        let bad = self.faults.bad_sectors().into_iter().filter_map(|place| placement.cylinder_at(place));
        let mut pinned: Vec<Cylinder> = [SPARE].into_iter().chain(bad).collect();
        pinned.dedup();
        pinned
    }

    /// A cylinder that can take the spare's place for good, because it has nothing where that is bad.
    pub(super) fn cover_for_spare(&self, supervisor: &dyn Supervisor) -> Result<Option<Cylinder>> {
        let placement = self.placement();
        let bad = self.bad_blocks(placement.span_of(SPARE));
        'cylinders: for cylinder in (0..placement.cylinders).map(Cylinder) {
            let span = placement.span_of(cylinder);
            if !self.usable.encloses(span) || self.has_bad_sector(cylinder) {
                continue;
            }
            supervisor.proceed().then_some(()).ok_or(Error::Stopped)?;
            for within in &bad {
                if !supervisor.in_use(Span::new(span.start + within.0, 1))?.is_empty() {
                    continue 'cylinders;
                }
            }
            return Ok(Some(cylinder));
        }
        Ok(None)
    }
}

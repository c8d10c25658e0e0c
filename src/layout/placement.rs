//! From a logical block to a place on the device: through the cylinder map.

use super::{CylinderMap, HotTable};
use crate::address::{Block, Cylinder, Physical, Position, Span};
use std::ops::Range;
use std::sync::Arc;

/// Consecutive blocks of the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub start: Physical,
    pub len: u64,
}

impl Piece {
    pub fn bytes(&self) -> Range<u64> {
        self.start.offset()..(self.start + self.len).offset()
    }
}

/// Where every logical block is. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    /// Where position 0 starts.
    pub origin: Physical,
    pub cylinder_blocks: u64,
    pub cylinders: u32,
    /// The logical blocks that serve as slots. They lie in ordinary cylinders.
    pub hot_area: Span,
    pub map: Arc<CylinderMap>,
    pub hot: Arc<HotTable>,
}

impl Placement {
    pub fn cylinder_of(&self, block: Block) -> Cylinder {
        Cylinder((block.0 / self.cylinder_blocks) as u32)
    }

    pub fn span_of(&self, cylinder: Cylinder) -> Span {
        Span::new(Block(u64::from(cylinder.0) * self.cylinder_blocks), self.cylinder_blocks)
    }

    pub fn start_of(&self, position: Position) -> Physical {
        self.origin + u64::from(position.0) * self.cylinder_blocks
    }

    pub fn place_of(&self, block: Block) -> Physical {
        self.start_of(self.map.position(self.cylinder_of(block))) + block.0 % self.cylinder_blocks
    }

    /// The cylinder that lies over `place`, if any does.
    pub fn cylinder_at(&self, place: Physical) -> Option<Cylinder> {
        let position = place.0.checked_sub(self.origin.0)? / self.cylinder_blocks;
        (position < self.cylinders.into()).then(|| self.map.cylinder_at(Position(position as u32)))
    }

    /// Appends the pieces that hold `span`, in order. Pieces that are adjacent are joined, also
    /// with the last one already there.
    pub fn locate_into(&self, span: Span, pieces: &mut Vec<Piece>) {
        let mut rest = span;
        while !rest.is_empty() {
            let len = rest.len.min(self.cylinder_blocks - rest.start.0 % self.cylinder_blocks);
            let start = self.place_of(rest.start);
            match pieces.last_mut() {
                Some(last) if last.start + last.len == start => last.len += len,
                _ => pieces.push(Piece { start, len }),
            }
            rest = Span::new(rest.start + len, rest.len - len);
        }
    }

    /// The ranges of the drive that hold the logical `bytes`, which need not be whole blocks.
    pub fn locate_bytes(&self, bytes: Range<u64>) -> Vec<Range<u64>> {
        let span = Span::covering(bytes.start, bytes.end - bytes.start);
        let mut ranges: Vec<Range<u64>> = self.locate(span).iter().map(Piece::bytes).collect();
        if let Some(first) = ranges.first_mut() {
            first.start += bytes.start - span.start.offset();
        }
        if let Some(last) = ranges.last_mut() {
            last.end -= span.end().offset() - bytes.end;
        }
        ranges.retain(|range| !range.is_empty());
        ranges
    }

    /// The pieces that hold `span`, in order.
    pub fn locate(&self, span: Span) -> Vec<Piece> {
        let mut pieces = Vec::new();
        self.locate_into(span, &mut pieces);
        pieces
    }
}

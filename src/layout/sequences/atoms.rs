//! The log in terms of atoms: runs of blocks that every request takes whole or not at all.
//!
//! There are at most twice as many atoms as requests, however large the requests are.

use crate::address::{Block, Span};
use crate::layout::Placement;
use crate::trace::{Access, Op};
use std::ops::Range;

/// A request this large spends its time transferring, wherever its blocks are.
const LARGEST_BLOCKS: u64 = 2048;

pub(in crate::layout) struct Atoms {
    bounds: Vec<Block>,
}

/// An access to blocks that could be moved.
pub(in crate::layout) struct Request {
    /// Its index in the log.
    pub access: usize,
    pub time_s: f64,
    pub op: Op,
    pub stream: u32,
    pub span: Span,
    pub atoms: Range<u32>,
}

impl Atoms {
    /// The atoms and requests of `accesses`, less those that touch the hot area's own blocks.
    pub fn of(accesses: &[Access], placement: &Placement) -> (Self, Vec<Request>) {
        let volume = Span::new(Block(0), u64::from(placement.cylinders) * placement.cylinder_blocks);
        let mut requests = Vec::new();
        let mut previous: Option<&Access> = None;
        for (index, access) in accesses.iter().enumerate() {
            let mut span = Span::covering(access.offset, access.size.into());
            // Going on from the middle of a block is no second use of that block.
            if previous
                .replace(access)
                .is_some_and(|last| last.end() == access.offset && last.op == access.op)
            {
                span = Span::between(Span::covering(0, access.offset).end(), span.end());
            }
            let movable = volume.encloses(span) && span.overlap(placement.hot_area).is_none();
            if movable && (1..LARGEST_BLOCKS).contains(&span.len) {
                let Access { time_s, op, stream, .. } = *access;
                requests.push(Request { access: index, time_s, op, stream, span, atoms: 0..0 });
            }
        }
        let mut bounds: Vec<Block> =
            requests.iter().flat_map(|request| [request.span.start, request.span.end()]).collect();
        bounds.sort_unstable();
        bounds.dedup();
        bounds.shrink_to_fit();
        let index = |block: Block| bounds.partition_point(|&bound| bound < block) as u32;
        for request in &mut requests {
            request.atoms = index(request.span.start)..index(request.span.end());
        }
        (Self { bounds }, requests)
    }

    pub fn len(&self) -> usize {
        self.bounds.len().saturating_sub(1)
    }

    pub fn span(&self, atom: u32) -> Span {
        Span::between(self.bounds[atom as usize], self.bounds[atom as usize + 1])
    }
}

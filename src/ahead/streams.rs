//! Reads that each start about where the last one ended: along a file, or along packed small files.

use crate::address::Span;
use crate::drive::Costs;
use rustc_hash::FxHashMap;
use std::ops::Range;

/// As many as a drive's queue holds requests.
const MOST_STREAMS: usize = 32;
/// A stream in the middle of a file may stop anywhere, so it runs ahead by only this fraction of what
/// it has read: that is the most that it can waste.
const CAUTION: u64 = 64;
/// Strays are gathered for this many times as far as a scan has come. Each gathering can cost a
/// sweep over all of them, so there should be few.
const FORESIGHT: u64 = 16;

/// The part of a file from block `first` on, and where it lies.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub first: u64,
    pub span: Span,
}

/// The blocks of a file that a stream is coming to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coming {
    pub object: u64,
    /// To be read now. It may be empty.
    pub near: Range<u64>,
    /// Where to look for strays, if the stream is meeting some.
    pub far: Option<Range<u64>>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Stream {
    object: u64,
    start: u64,
    next: u64,
    requested_to: u64,
    gathered_to: u64,
    /// The blocks that it has read.
    read: u64,
}

impl Stream {
    /// Requests of the kernel arrive slightly out of order, and it reads around page faults.
    fn leads_to(&self, blocks: &Range<u64>, slack: u64) -> bool {
        blocks.start.abs_diff(self.next) <= slack.max(2 * (blocks.end - blocks.start))
    }

    /// Notes a read, and returns what to read so as to be `window` blocks ahead. That is half a
    /// window at a time or more, so that reads are large.
    fn advance(&mut self, blocks: &Range<u64>, window: u64) -> Range<u64> {
        self.next = self.next.max(blocks.end);
        self.read += blocks.end - blocks.start;
        let from = self.requested_to.max(self.next);
        if window == 0 || from - self.next > window / 2 {
            return from..from;
        }
        self.requested_to = self.next + window;
        from..self.requested_to
    }
}

#[derive(Default)]
pub(super) struct Streams {
    /// The latest first.
    in_files: Vec<Stream>,
    /// Over the first blocks of files, in blocks of the volume.
    across_files: Stream,
}

impl Streams {
    /// Notes a read of `blocks` of a file, which took `pieces` pieces.
    pub fn along_file(
        &mut self,
        costs: &Costs,
        object: u64,
        blocks: &Range<u64>,
        pieces: usize,
    ) -> Option<Coming> {
        let continues =
            |stream: &Stream| stream.object == object && stream.leads_to(blocks, costs.guess() / 2);
        let fresh = Stream { object, start: blocks.start, next: blocks.start, ..Stream::default() };
        let found = self.in_files.iter().position(continues);
        let mut stream = found.map_or(fresh, |index| self.in_files.remove(index));
        // A file that is read from its start is mostly read to its end, where reading ahead stops.
        let window = if stream.start == 0 { stream.read } else { stream.read / CAUTION };
        let near = stream.advance(blocks, if window >= costs.gap() { window.min(costs.depth()) } else { 0 });
        let meets_strays = pieces > 1 && stream.read >= costs.track && near.end >= stream.gathered_to;
        let far = meets_strays.then(|| stream.next..stream.next.saturating_add(stream.read * FORESIGHT));
        self.in_files.truncate(MOST_STREAMS - 1);
        self.in_files.insert(0, stream);
        (!near.is_empty() || far.is_some()).then_some(Coming { object, near, far })
    }

    /// Notes that the strays of `blocks` are being fetched.
    pub fn gathered(&mut self, object: u64, blocks: Range<u64>) {
        let is_there = |stream: &&mut Stream| {
            stream.object == object && (stream.start..=stream.next).contains(&blocks.start)
        };
        self.in_files.iter_mut().filter(is_there).for_each(|stream| stream.gathered_to = blocks.end);
    }

    /// Whether the latest read along a file was of its first blocks.
    pub fn is_at_start(&self, costs: &Costs) -> bool {
        self.in_files.first().is_some_and(|stream| stream.start == 0 && stream.next <= costs.track)
    }

    /// Notes a read of the start of a file, and returns the blocks of the volume to read ahead.
    pub fn across_files(&mut self, costs: &Costs, span: Span) -> Range<u64> {
        let (stream, blocks) = (&mut self.across_files, span.start.0..span.end().0);
        if !stream.leads_to(&blocks, costs.guess() / 4) {
            *stream = Stream::default();
        }
        // The next directory may lie anywhere, so this runs half as far ahead as a file's stream.
        let window = if stream.read >= costs.guess() { stream.read.min(costs.depth() / 2) } else { 0 };
        stream.advance(&blocks, window)
    }
}

/// The pieces that lie out of line: those that, with all others that are displaced by as much, take
/// less time to read than to reach.
pub(super) fn strays<'a>(costs: &Costs, pieces: &'a [Piece]) -> impl Iterator<Item = &'a Piece> + use<'a> {
    let shift = |piece: &Piece| piece.span.start.0.wrapping_sub(piece.first);
    let (mut blocks, least) = (FxHashMap::<u64, u64>::default(), costs.gap());
    pieces.iter().for_each(|piece| *blocks.entry(shift(piece)).or_default() += piece.span.len);
    pieces.iter().filter(move |piece| blocks[&shift(piece)] < least)
}

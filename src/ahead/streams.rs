//! Reads that each start about where the last one ended: along a file, or along packed small files.

use crate::address::Span;
use crate::drive::{Costs, Lane};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// With more, none has enough of the buffer to read ahead.
const MOST_STREAMS: usize = 128;
/// A stream that has asked for nothing for this long has given up its share of the buffer.
const PAUSE_S: f64 = 30.0;
/// A file that is read from its start is mostly read to its end, so its stream runs this many times as
/// far ahead as it has come. Any stream lets others have the head for as long as that takes to read.
const BOLDNESS: u64 = 4;
/// A stream in the middle of a file may stop anywhere. While it has the head to itself it runs ahead by
/// only this fraction of what it has read: that is the most that it can waste.
const CAUTION: u64 = 64;
/// Strays are gathered for this many times as far as a scan has come. Each gathering can cost a
/// sweep over all of them, so there should be few.
const FORESIGHT: u64 = 16;

/// Strays are gathered up to a multiple of this, 128 MiB, since those of one zone may lie together.
pub const ZONE_BLOCKS: u64 = 1 << 15;

/// The part of a file from block `first` on, and where it lies.
#[derive(Clone, Copy, Debug)]
pub struct FilePart {
    pub first: u64,
    pub span: Span,
}

/// The blocks of a file that a stream is coming to.
#[derive(Clone, Debug, PartialEq)]
pub struct Coming {
    pub object: u64,
    /// To be read now. It may be empty.
    pub near: Range<u64>,
    /// Where to look for strays, if the stream is meeting some.
    pub far: Option<Range<u64>>,
    pub lane: Lane,
    /// Whether `near` is all of a file whose faults are dense.
    pub is_whole: bool,
}

/// A program's read of a file.
pub(super) struct Along<'a> {
    pub object: u64,
    pub blocks: &'a Range<u64>,
    /// The file's, in blocks.
    pub length: u64,
    /// Where the blocks lie.
    pub spans: &'a [Span],
    pub time_s: f64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Stream {
    object: u64,
    start: u64,
    next: u64,
    requested_to: u64,
    /// Where it next looks for strays, which is before it runs out of those that it has.
    gathers_at: u64,
    /// How far the disk's block numbers were from the file's at its latest read.
    shift: u64,
    /// The blocks that it has read.
    read: u64,
    length: u64,
    latest_s: f64,
    /// Whether another stream has had the head between two of its reads.
    is_interrupted: bool,
}

impl Stream {
    /// Whether it is reading ahead.
    fn needs_room(&self, time_s: f64) -> bool {
        self.next < self.requested_to.min(self.length) && time_s - self.latest_s < PAUSE_S
    }

    /// How far to run ahead if the buffer had room for any length.
    fn ambition(&self, costs: &Costs) -> u64 {
        let window = match self.start {
            0 if self.read > costs.guess() / 2 => BOLDNESS * self.read.max(costs.guess()),
            _ if self.is_interrupted && self.read >= costs.track => self.read,
            _ => self.read / CAUTION,
        };
        if window >= costs.gap() { window } else { 0 }
    }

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
    pub further_heads: u64,
}

impl Streams {
    /// Notes a read. Streams share `buffer_blocks`.
    pub fn along_file(&mut self, costs: &Costs, buffer_blocks: u64, read: &Along) -> Option<Coming> {
        let &Along { object, blocks, length, spans, time_s } = read;
        let continues =
            |stream: &Stream| stream.object == object && stream.leads_to(blocks, costs.guess() / 2);
        let fresh = Stream { object, start: blocks.start, next: blocks.start, ..Stream::default() };
        let found = self.in_files.iter().position(continues);
        let mut stream = found.map_or(fresh, |index| self.in_files.remove(index));
        let mut passed = self.in_files[..found.unwrap_or(0)].iter();
        stream.is_interrupted |= passed.any(|other| other.object != object && other.read >= costs.guess());
        (stream.length, stream.latest_s) = (length, time_s);

        // Alone, it needs only enough to bridge a program's wait. Among others, half a window is a turn,
        // and must last until the next.
        let others = self.in_files.iter().filter(|other| other.needs_room(time_s)).count() as u64;
        let turns = (2.0 * costs.turn_ms() / costs.block_ms) as u64 * (1 + self.further_heads);
        let useful = if others + self.further_heads == 0 { costs.depth() } else { turns };
        // A read stays in the buffer until the last of it is used.
        let share = buffer_blocks * 7 / 8 / (others + 1);
        let near = stream.advance(blocks, stream.ambition(costs).min(useful).min(share));
        let shift = spans[0].start.0.wrapping_sub(blocks.start);
        let has_jumped = std::mem::replace(&mut stream.shift, shift) != shift || spans.len() > 1;
        let meets_strays = has_jumped && stream.read >= costs.track && near.end >= stream.gathers_at;
        let far_end =
            stream.next.saturating_add(stream.read * FORESIGHT).checked_next_multiple_of(ZONE_BLOCKS);
        let far = far_end.filter(|_| meets_strays).map(|end| stream.next..end);
        self.in_files.truncate(MOST_STREAMS - 1);
        self.in_files.insert(0, stream);
        // Among many it waits for their seeks anyway, and shorter turns would serve nobody.
        let patience_ms =
            costs.transfer_ms(BOLDNESS * stream.read).max((others / 2) as f64 * costs.reaching_ms);
        let lane = Lane { patience_ms, ..Lane::patient(object.rotate_left(32) ^ stream.start) };
        let is_coming = near.start < near.end.min(length) || far.is_some();
        is_coming.then_some(Coming { object, near, far, lane, is_whole: false })
    }

    /// Whether these blocks are next in a stream, which then does its own reading ahead.
    pub fn expects(&self, costs: &Costs, object: u64, blocks: &Range<u64>) -> bool {
        let is_bold = |stream: &Stream| stream.start == 0 || stream.requested_to > stream.start;
        self.in_files
            .iter()
            .any(|it| it.object == object && is_bold(it) && it.leads_to(blocks, costs.guess() / 2))
    }

    /// Whether the latest read along a file, of so many blocks, went on from another.
    pub fn has_continued(&self, blocks: u64) -> bool {
        self.in_files.first().is_some_and(|stream| stream.read > blocks)
    }

    /// Notes that the strays of `blocks` are being fetched.
    pub fn gathered(&mut self, object: u64, blocks: Range<u64>) {
        let is_there = |stream: &&mut Stream| {
            stream.object == object && (stream.start..=stream.next).contains(&blocks.start)
        };
        self.in_files.iter_mut().filter(is_there).for_each(|stream| {
            stream.gathers_at = blocks.end - (blocks.end - blocks.start).min(ZONE_BLOCKS) / 2
        });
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

/// The first `room` blocks of `pieces` that lie out of line, and the block of the file up to which those
/// are all. Pieces are out of line if, with all others that are displaced by as much, they take less
/// time to read than to reach.
pub(super) fn strays(costs: &Costs, pieces: &[FilePart], from: u64, mut room: u64) -> (Vec<Span>, u64) {
    let shift = |piece: &FilePart| piece.span.start.0.wrapping_sub(piece.first);
    let (mut blocks, least) = (FxHashMap::<u64, u64>::default(), (costs.reaching_ms / costs.block_ms) as u64);
    pieces.iter().for_each(|piece| *blocks.entry(shift(piece)).or_default() += piece.span.len);
    let strays = pieces.iter().filter(|piece| blocks[&shift(piece)] < least);
    let exceeds = |piece: &&FilePart| room.checked_sub(piece.span.len).map(|left| room = left).is_none();
    let end = match strays.clone().find(exceeds) {
        Some(piece) => {
            Some(piece.first / ZONE_BLOCKS * ZONE_BLOCKS).filter(|&end| end > from).unwrap_or(piece.first)
        }
        None => pieces.last().map_or(from, |last| last.first + last.span.len),
    };
    (strays.take_while(|piece| piece.first < end).map(|piece| piece.span).collect(), end.max(from))
}

//! Reading ahead before anything is learned: along a large file, along packed small files, and
//! around a part of the disk that a program keeps coming back to.

use super::extent::{self, Extent};
use crate::fs::{Filesystem, Ino};
use crate::layout::{Block, Span};
use std::ops::Range;

const STREAMS: usize = 32;

/// How eager a kind of stream is, in blocks.
struct Habit {
    /// How far from the expected place a read may be and still continue the stream.
    gap: u64,
    /// How much must have been read before anything is read ahead.
    proof: u64,
    farthest: u64,
}

/// The kernel's own requests arrive slightly out of order, and it reads around page faults.
const IN_FILE: Habit = Habit { gap: 32, proof: 128, farthest: 2048 };
const ACROSS_FILES: Habit = Habit { gap: 16, proof: 48, farthest: 1024 };

/// A run of reads that each start about where the last one ended.
#[derive(Clone, Copy, Default)]
struct Stream {
    next: u64,
    read: u64,
    requested_to: u64,
}

impl Stream {
    /// Notes a read, and returns what to read ahead.
    fn advance(&mut self, blocks: Range<u64>, habit: &Habit) -> Option<Range<u64>> {
        let length = blocks.end - blocks.start;
        if blocks.start.abs_diff(self.next) > habit.gap.max(2 * length) {
            *self = Self::default();
        }
        let proven = self.read;
        self.next = self.next.max(blocks.end);
        self.read += length;
        let (from, window) = (self.requested_to.max(self.next), self.read.min(habit.farthest));
        // Requests are made half a window at a time or more, so that they are large.
        (proven >= habit.proof && from - self.next <= window / 2).then(|| {
            self.requested_to = self.next + window;
            from..self.requested_to
        })
    }
}

const REGION_BLOCKS: u64 = 256;
const REGIONS: usize = 128;
/// The rest of a region is read once the interest in it has reached this.
const ENOUGH_INTEREST: u64 = 6;
/// The interest that the start of a file adds, and that of a read as large as the kernel makes around a
/// page fault. Smaller reads within a file add none, so a database that is read at random wastes nothing.
const FILE_INTEREST: u64 = 1;
const FAULT_INTEREST: u64 = 3;
const FAULT_BLOCKS: u64 = 8;

/// A stretch of the disk that has been read in lately.
#[derive(Clone, Copy, Default)]
struct Region {
    number: u64,
    interest: u64,
    /// A bit for each block that has been read.
    read: [u64; REGION_BLOCKS as usize / 64],
}

impl Region {
    /// Notes a read that begins in this region, or in one that takes its place.
    /// Returns the unread parts once they are likely to be wanted.
    fn visit(&mut self, span: Span, interest: u64) -> Vec<Span> {
        let number = span.start.0 / REGION_BLOCKS;
        if self.number != number {
            *self = Self { number, ..Self::default() };
        }
        let whole = Span::new(Block(number * REGION_BLOCKS), REGION_BLOCKS);
        let place = |block: Block| ((block - whole.start) as usize / 64, 1 << ((block - whole.start) % 64));
        for (word, bit) in span.overlap(whole).into_iter().flat_map(Span::blocks).map(place) {
            self.read[word] |= bit;
        }
        let before = self.interest;
        self.interest += interest;
        if before >= ENOUGH_INTEREST || self.interest < ENOUGH_INTEREST {
            return Vec::new();
        }
        let unread = whole.blocks().filter(|&block| self.read[place(block).0] & place(block).1 == 0);
        joined(unread.map(|block| Span::new(block, 1)).collect())
    }
}

fn joined(mut spans: Vec<Span>) -> Vec<Span> {
    spans.dedup_by(|later, earlier| {
        let continues = earlier.end() == later.start;
        earlier.len += if continues { later.len } else { 0 };
        continues
    });
    spans
}

pub struct ReadAhead {
    /// By their numbers.
    regions: [Region; REGIONS],
    /// By inode number, in blocks of the file.
    files: [(u64, Stream); STREAMS],
    /// Over the first blocks of files, in blocks of the volume.
    packed: Stream,
}

impl Default for ReadAhead {
    fn default() -> Self {
        Self { regions: [Region::default(); REGIONS], files: <_>::default(), packed: Stream::default() }
    }
}

impl Filesystem {
    /// Notes that these extents were read, and has what is likely to follow read in the background.
    pub(super) fn read_ahead(&self, ino: Ino, extents: &[Extent]) {
        let Some((head, last)) = extents.first().zip(extents.last()) else { return };
        if self.volume().is_hot(head.span.start) {
            return;
        }
        let mut ahead = self.ahead.lock();
        let (owner, stream) = &mut ahead.files[ino.0 as usize % STREAMS];
        if std::mem::replace(owner, ino.0) != ino.0 {
            *stream = Stream::default();
        }
        let in_file = stream.advance(head.first..last.end(), &IN_FILE);
        let streaming = stream.read > IN_FILE.proof;
        let is_start = stream.read == head.end() && head.first < IN_FILE.proof;
        let across =
            is_start.then(|| ahead.packed.advance(head.span.start.0..head.span.end().0, &ACROSS_FILES));
        let interest = match head.first {
            0 => FILE_INTEREST,
            _ if head.span.len >= FAULT_BLOCKS && !streaming => FAULT_INTEREST,
            _ => 0,
        };
        let index = (head.span.start.0 / REGION_BLOCKS) as usize % REGIONS;
        let around = ahead.regions[index].visit(head.span, interest);
        drop(ahead);
        self.volume().read_ahead(&around);
        if let Some(blocks) = across.flatten() {
            self.volume().read_ahead(&[Span::between(Block(blocks.start), Block(blocks.end))]);
        }
        let Some(blocks) = in_file else { return };
        // A failure here shows when the blocks are asked for.
        let extents = self.store.query(|tree| extent::within(tree, ino, &blocks, 64)).unwrap_or_default();
        let spans = extents.iter().filter(|it| it.is_written()).map(|it| it.span);
        self.volume().read_ahead(&joined(spans.collect()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rest_of_a_region_is_read_once_and_only_after_enough_interest() {
        let span = |start, end| Span::between(Block(start), Block(end));
        let mut region = Region::default();
        assert_eq!(region.visit(span(256, 288), FAULT_INTEREST), []);
        assert_eq!(region.visit(span(300, 301), 0), []);
        assert_eq!(region.visit(span(500, 532), FAULT_INTEREST), [span(288, 300), span(301, 500)]);
        assert_eq!(region.visit(span(400, 432), FAULT_INTEREST), []);
    }
}

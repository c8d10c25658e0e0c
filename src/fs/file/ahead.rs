//! Reading ahead before anything is learned: along a large file, and along packed small files.

use super::extent::{self, Extent};
use crate::address::{BLOCK_BYTES, Block, Span};
use crate::fs::{Filesystem, Ino, Inode};
use crate::layout::scan;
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

fn joined(mut spans: Vec<Span>) -> Vec<Span> {
    spans.dedup_by(|later, earlier| {
        let continues = earlier.end() == later.start;
        earlier.len += if continues { later.len } else { 0 };
        continues
    });
    spans
}

#[derive(Default)]
pub struct ReadAhead {
    /// By inode number, in blocks of the file.
    files: [(u64, Stream); STREAMS],
    /// Over the first blocks of files, in blocks of the volume.
    packed: Stream,
}

impl Filesystem {
    /// Notes that these extents were read, and has what is likely to follow read in the background.
    pub(super) fn read_ahead(&self, ino: Ino, extents: &[Extent]) {
        let Some((head, last)) = extents.first().zip(extents.last()) else { return };
        if self.volume().is_in_sequence(head.span) {
            return;
        }
        let mut ahead = self.ahead.lock();
        let (owner, stream) = &mut ahead.files[ino.0 as usize % STREAMS];
        if std::mem::replace(owner, ino.0) != ino.0 {
            *stream = Stream::default();
        }
        let in_file = stream.advance(head.first..last.end(), &IN_FILE);

        let scanned = stream.read;
        let is_start = stream.read == head.end() && head.first < IN_FILE.proof;
        let across =
            is_start.then(|| ahead.packed.advance(head.span.start.0..head.span.end().0, &ACROSS_FILES));
        drop(ahead);

        if let Some(blocks) = across.flatten() {
            self.volume().read_ahead(&[Span::between(Block(blocks.start), Block(blocks.end))]);
        }
        let Some(blocks) = in_file else { return };
        // A failure here shows when the blocks are asked for.
        let coming = self
            .store
            .query(|tree| Ok((Inode::load_file(tree, ino)?.size, extent::within(tree, ino, &blocks, 64)?)));
        let (size, extents) = coming.unwrap_or_default();
        let spans = extents.iter().filter(|it| it.is_written()).map(|it| it.span);
        let spans = joined(spans.collect());
        self.volume().read_ahead(&spans);
        if let Some(reach) = scan::reach(scanned) {
            let beyond = size.div_ceil(BLOCK_BYTES).saturating_sub(blocks.end).min(reach);
            for (index, &span) in spans.iter().enumerate() {
                self.volume().collect_hot(span, if index + 1 == spans.len() { beyond } else { 0 });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_read_ahead_once_it_is_proven_and_a_jump_ends_it() {
        let mut stream = Stream::default();
        let ahead: Vec<_> = (0..6).map(|part| stream.advance(part * 32..(part + 1) * 32, &IN_FILE)).collect();
        assert_eq!(ahead, [None, None, None, None, Some(160..320), None]);
        assert_eq!(stream.advance(5000..5032, &IN_FILE), None);
        assert_eq!(stream.read, 32);
    }
}

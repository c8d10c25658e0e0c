//! Puts a program's long sequential reads back together.
//!
//! In a mount's log they arrive slightly out of order, with reads of metadata between them, and the
//! disk sees neither because the filesystem reads ahead. Taken as logged, they would look like seeks
//! that breaking up the file could save.

use crate::address::{BLOCK_BYTES, Span};
use crate::trace::{Access, Op};

/// How far from the end of a run a read may start and still belong to it.
const SLACK_BYTES: u64 = 1 << 20;
const LONG_BYTES: u64 = 8 << 20;
const PART_BLOCKS: u64 = 256;
const MOST_OPEN_RUNS: usize = 16;

struct Run {
    stream: u32,
    start: u64,
    end: u64,
    read_bytes: u64,
}

impl Run {
    /// Long, and read about once throughout.
    fn is_sequential(&self) -> bool {
        let length = self.end - self.start;
        length >= LONG_BYTES && self.read_bytes.abs_diff(length) <= length / 16
    }
}

/// `accesses`, with each long sequential run in order and in one place: where it began.
pub(super) fn straighten(accesses: &[Access]) -> Vec<Access> {
    let (mut runs, mut open) = (Vec::<Run>::new(), Vec::<usize>::new());
    let mut join = |access: &Access| {
        let is_near = |&run: &usize| {
            runs[run].stream == access.stream && runs[run].end.abs_diff(access.offset) <= SLACK_BYTES
        };
        let number = open.iter().position(is_near).map_or(runs.len(), |index| open.remove(index));
        if number == runs.len() {
            runs.push(Run { stream: access.stream, start: access.offset, end: access.offset, read_bytes: 0 });
        }
        let run = &mut runs[number];
        (run.start, run.end) = (run.start.min(access.offset), run.end.max(access.end()));
        run.read_bytes += u64::from(access.size);
        open.truncate(MOST_OPEN_RUNS - 1);
        open.insert(0, number);
        number
    };
    // A trace with no processes in it is what the disk saw already.
    let numbers: Vec<_> =
        accesses.iter().map(|it| (it.op == Op::Read && it.stream != 0).then(|| join(it))).collect();

    let mut is_placed = vec![false; runs.len()];
    let mut straight = Vec::with_capacity(accesses.len());
    for (&access, number) in accesses.iter().zip(numbers) {
        match number.filter(|&number| runs[number].is_sequential()) {
            None => straight.push(access),
            Some(number) if std::mem::replace(&mut is_placed[number], true) => {}
            Some(number) => {
                let whole = Span::covering(runs[number].start, runs[number].end - runs[number].start);
                let part = |part: Span| Access {
                    offset: part.start.offset(),
                    size: (part.len * BLOCK_BYTES) as u32,
                    ..access
                };
                straight.extend(whole.chunks(PART_BLOCKS).map(part));
            }
        }
    }
    straight
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(offset: u64, size: u32) -> Access {
        Access { time_s: 0.0, op: Op::Read, offset, size, stream: 7 }
    }

    #[test]
    fn a_long_read_is_put_in_order_and_the_reads_between_are_kept() {
        let metadata = |part: u64| read((1 << 30) + part * 4096, 4096);
        let swapped =
            |part: u64| [read((part << 20) + (1 << 19), 1 << 19), read(part << 20, 1 << 19), metadata(part)];
        let log: Vec<Access> = (0..16).flat_map(swapped).collect();
        let expected: Vec<Access> =
            (0..16).map(|part| read(part << 20, 1 << 20)).chain((0..16).map(metadata)).collect();
        assert_eq!(straighten(&log), expected);
    }

    #[test]
    fn reads_that_skip_most_of_what_they_pass_are_left_alone() {
        let log: Vec<Access> = (0..1000).map(|part| read(part << 16, 4096)).collect();
        assert_eq!(straighten(&log), log);
    }
}

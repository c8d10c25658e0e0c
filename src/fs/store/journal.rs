//! The write-ahead journal: a ring of records, addressed by the bytes appended so far.
//!
//! A record is handed to the device before its operation is answered, so an image that is copied
//! the moment it is unmounted holds everything. It is durable after the next flush.

use super::record::{self, Header};
use super::{Anchor, Totals};
use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Span};
use crate::fs::Result;
use crate::volume::Volume;
use parking_lot::Mutex;

/// Kept free for the records that only say what is durable, and for the padding of the last block.
const SLACK_BYTES: u64 = 4 * BLOCK_BYTES;

/// Positions in the journal. Each is at or after the one before.
#[derive(Clone, Copy, Debug)]
pub(super) struct Marks {
    /// Records before it are in the nodes on disk.
    pub start: u64,
    /// Recovery will not check the data of records before it, so what they freed can be reused.
    pub settled: u64,
    /// The newest `durable` that a record carries.
    announced: u64,
    /// Records before it survive a cut.
    pub durable: u64,
    pub end: u64,
    /// The end of the last record that changed anything.
    pub changed: u64,
}

struct Tail {
    marks: Marks,
    salt: u64,
    totals: Totals,
    /// Appended and not yet written.
    fresh: Vec<u8>,
    /// The end of the last record that points at new data.
    with_data: u64,
}

struct Writer {
    /// The bytes of the last block up to `written`, to be written again with what follows.
    blocks: Vec<u8>,
    written: u64,
}

pub(super) struct Journal {
    ring: Span,
    tail: Mutex<Tail>,
    writer: Mutex<Writer>,
    flushing: Mutex<()>,
}

impl Journal {
    /// An empty journal, which starts at the anchor's position: a multiple of the block size.
    pub(super) fn new(ring: Span, anchor: &Anchor) -> Self {
        let start = anchor.start.get();
        let marks =
            Marks { start, settled: start, announced: start, durable: start, end: start, changed: start };
        Self {
            ring,
            tail: Mutex::new(Tail {
                marks,
                salt: anchor.salt.get(),
                totals: anchor.totals,
                fresh: Vec::new(),
                with_data: start,
            }),
            writer: Mutex::new(Writer { blocks: Vec::new(), written: start }),
            flushing: Mutex::default(),
        }
    }

    pub(super) fn marks(&self) -> Marks {
        self.tail.lock().marks
    }

    pub(super) fn capacity(&self) -> u64 {
        self.ring.len * BLOCK_BYTES - SLACK_BYTES
    }

    /// Adds a record in memory and returns its end, or `None` if the journal is full.
    pub(super) fn append(&self, body: &[u8], totals: Totals, has_data: bool) -> Option<u64> {
        let mut tail = self.tail.lock();
        if tail.marks.end + record::size(body) as u64 - tail.marks.start > self.capacity() {
            return None;
        }
        tail.totals = totals;
        tail.push(body);
        tail.marks.changed = tail.marks.end;
        if has_data {
            tail.with_data = tail.marks.end;
        }
        Some(tail.marks.end)
    }

    /// Hands every record that ends by `position` to the device, along with any later ones.
    pub(super) fn write_through(&self, volume: &Volume, position: u64) -> Result<()> {
        let writer = &mut *self.writer.lock();
        if writer.written >= position {
            return Ok(());
        }
        writer.blocks.append(&mut self.tail.lock().fresh);
        let (first, length) = (writer.written / BLOCK_BYTES, writer.blocks.len());
        writer.blocks.resize(length.next_multiple_of(BLOCK_SIZE), 0);
        let room = (self.ring.len - first % self.ring.len) as usize * BLOCK_SIZE;
        let (before_wrap, after_wrap) = writer.blocks.split_at(room.min(writer.blocks.len()));
        let mut outcome = volume.write(self.ring.start + first % self.ring.len, before_wrap);
        if !after_wrap.is_empty() {
            outcome = outcome.and_then(|()| volume.write(self.ring.start, after_wrap));
        }
        writer.blocks.truncate(length);
        outcome?;
        writer.blocks.drain(..length - length % BLOCK_SIZE);
        writer.written = first * BLOCK_BYTES + length as u64;
        Ok(())
    }

    /// Flushes, unless `enough` holds by the time it is this caller's turn.
    pub(super) fn flush_unless(&self, volume: &Volume, enough: impl Fn(Marks) -> bool) -> Result<()> {
        if enough(self.marks()) {
            return Ok(());
        }
        volume.before_waiting();
        let _flushing = self.flushing.lock();
        let before = self.marks();
        if enough(before) {
            return Ok(());
        }
        self.write_through(volume, before.end)?;
        // One flush covers the records and their data, which was written before they were appended.
        volume.flush()?;
        let mut tail = self.tail.lock();
        tail.marks.durable = before.end;
        tail.marks.settled = tail.marks.settled.max(before.announced);
        drop(tail);
        let end = self.announce(before);
        self.write_through(volume, end)
    }

    /// Adds a record which says that a flush has ended, so that recovery takes bad data before this point
    /// for damage, not for a cut. `before` are the marks at the start of that flush. Returns the journal's end.
    ///
    /// After a flush of records alone, the head has just passed the last block, and would take a whole turn
    /// to write it again. So the journal leaps ahead of the head.
    fn announce(&self, before: Marks) -> u64 {
        let (writer, tail) = (&mut *self.writer.lock(), &mut *self.tail.lock());
        let (Marks { start, announced, end, .. }, ring_bytes) = (tail.marks, self.ring.len * BLOCK_BYTES);
        if announced < before.changed && end + 2 * BLOCK_BYTES - start <= ring_bytes {
            tail.push(&[]);
            let landing = record::landing(end, ring_bytes);
            if end == before.end && tail.with_data <= before.durable && landing - start < self.capacity() {
                // The flush has left nothing unwritten, so this record is all that moves.
                tail.marks.end += landing - end;
                *writer = Writer { blocks: Vec::new(), written: landing };
            }
        }
        tail.marks.end
    }

    /// Notes that the anchor on disk now starts at `start`.
    pub(super) fn advance(&self, start: u64) {
        let marks = &mut self.tail.lock().marks;
        marks.start = start;
        marks.settled = marks.settled.max(start);
    }
}

impl Tail {
    fn push(&mut self, body: &[u8]) {
        let header = Header {
            checksum: 0.into(),
            length: 0.into(),
            salt: self.salt.into(),
            position: self.marks.end.into(),
            durable: self.marks.durable.into(),
            totals: self.totals,
        };
        record::encode(&mut self.fresh, header, body);
        self.marks.end += record::size(body) as u64;
        self.marks.announced = self.marks.durable;
    }
}

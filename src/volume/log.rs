//! The access log: a ring in the unmapped area, behind a bounded queue in memory.
//!
//! Nothing here is flushed or trusted. A block that fails its checksum is skipped.

use super::checksum::Seal;
use super::disk::RawDisk;
use super::moved::Moved;
use super::superblock::Superblock;
use super::{Context, Result};
use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Block, Physical, Span};
use crate::device::Buffer;
use crate::trace::{Access, Op};
use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

const QUEUE_ENTRIES: usize = 1 << 16;
const BLOCK_ENTRIES: usize = 170;
/// Keeps the bytes of an access within its field.
const LONGEST_ENTRY_BLOCKS: u64 = 1024;
const MOST_GATHERED_WRITES: usize = 8192;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Entry {
    time_us: U64,
    block: U64,
    stream: U32,
    blocks: U16,
    kind: U16,
}

const WRITE: u16 = 1;
/// The blocks' content was moved. The time's place holds the first of the new blocks.
const MOVE: u16 = 2;

/// A block of the ring. The block before the ring is one too, with no entries and the sequence
/// number to be used next.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Page {
    seal: U32,
    count: U32,
    sequence: U64,
    entries: [Entry; BLOCK_ENTRIES],
}

pub(super) struct AccessLog {
    is_enabled: AtomicBool,
    head: Physical,
    ring_blocks: u64,
    seal: Seal,
    usable: Span,
    queue: (Sender<Entry>, Receiver<Entry>),
    /// Writes since the last flush. The device gets them merged and in order, so the log does too.
    gathered: Mutex<Vec<Span>>,
    /// The sequence number of the next page, once the head has been read.
    next: Mutex<Option<u64>>,
    pub(super) dropped: AtomicU64,
}

impl AccessLog {
    pub(super) fn new(superblock: &Superblock, is_enabled: bool) -> Self {
        Self {
            is_enabled: is_enabled.into(),
            head: superblock.log_start(),
            ring_blocks: u64::from(superblock.log_blocks.get()) - 1,
            seal: superblock.seal(),
            usable: superblock.usable(),
            queue: crossbeam_channel::bounded(QUEUE_ENTRIES),
            gathered: Mutex::default(),
            next: Mutex::default(),
            dropped: AtomicU64::new(0),
        }
    }

    pub(super) fn is_enabled(&self) -> bool {
        self.is_enabled.load(Relaxed)
    }

    pub(super) fn set_enabled(&self, is_enabled: bool) {
        self.is_enabled.store(is_enabled, Relaxed);
    }

    /// Never waits: what does not fit the queue is dropped and counted.
    pub(super) fn record(&self, time_us: u64, op: Op, span: Span, stream: u32) {
        for part in span.chunks(LONGEST_ENTRY_BLOCKS) {
            let entry = Entry {
                time_us: time_us.into(),
                block: part.start.0.into(),
                stream: stream.into(),
                blocks: (part.len as u16).into(),
                kind: if op == Op::Write { WRITE } else { 0 }.into(),
            };
            if self.queue.0.try_send(entry).is_err() {
                self.dropped.fetch_add(1, Relaxed);
            }
        }
    }

    pub(super) fn record_move(&self, from: Span, to: Block) {
        for part in from.chunks(LONGEST_ENTRY_BLOCKS) {
            let (time_us, block) = ((to.0 + (part.start - from.start)).into(), part.start.0.into());
            let entry = Entry {
                time_us,
                block,
                stream: 0.into(),
                blocks: (part.len as u16).into(),
                kind: MOVE.into(),
            };
            _ = self.queue.0.try_send(entry);
        }
    }

    pub(super) fn gather_write(&self, span: Span) {
        if !self.is_enabled() {
            return;
        }
        let mut gathered = self.gathered.lock();
        if gathered.iter_mut().rev().take(4).any(|earlier| join(earlier, span)) {
            return;
        }
        if gathered.len() < MOST_GATHERED_WRITES {
            gathered.push(span);
        } else {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    pub(super) fn record_gathered(&self, time_us: u64) {
        let mut spans = std::mem::take(&mut *self.gathered.lock());
        spans.sort_unstable();
        spans.dedup_by(|later, earlier| join(earlier, *later));
        spans.into_iter().for_each(|span| self.record(time_us, Op::Write, span, 0));
    }

    /// Whether enough is queued to be worth a write.
    pub(super) fn is_due(&self) -> bool {
        self.queue.1.len() >= BLOCK_ENTRIES
    }

    pub(super) fn is_crowded(&self) -> bool {
        self.queue.1.len() >= QUEUE_ENTRIES / 4
    }

    fn page<'a>(&self, block: &'a [u8]) -> Option<&'a Page> {
        Page::ref_from_bytes(block).ok().filter(|_| self.seal.holds(block))
    }

    fn sealed_page(&self, sequence: u64, entries: &[Entry]) -> Page {
        let mut page =
            Page { count: (entries.len() as u32).into(), sequence: sequence.into(), ..Page::new_zeroed() };
        page.entries[..entries.len()].copy_from_slice(entries);
        self.seal.apply(page.as_mut_bytes());
        page
    }

    /// Without a head, the first store would have to search the whole ring.
    pub(super) fn start(&self, disk: &RawDisk) -> Result<()> {
        disk.write(&Context::default(), self.head, self.sealed_page(0, &[]).as_bytes())
    }

    /// Moves what is queued to the ring, over its oldest pages.
    pub(super) fn store(&self, disk: &RawDisk) -> Result<()> {
        let mut next = self.next.lock();
        let entries: Vec<Entry> = self.queue.1.try_iter().take(QUEUE_ENTRIES).collect();
        if entries.is_empty() {
            return Ok(());
        }
        let sequence = next.get_or_insert_with(|| {
            let mut head = Buffer::zeroed(BLOCK_SIZE);
            let stored =
                disk.read(&Context::default(), self.head, &mut head).ok().and_then(|()| self.page(&head));
            let after_last =
                || self.pages(&Context::default(), disk).last().map_or(0, |(last, _)| last.wrapping_add(1));
            stored.map_or_else(after_last, |page| page.sequence.get())
        });
        let mut chunks = entries.chunks(BLOCK_ENTRIES);
        while chunks.len() > 0 {
            // As many as fit before the ring's end go in one write.
            let place = *sequence % self.ring_blocks;
            let fitting = (0..self.ring_blocks - place).zip(&mut chunks);
            let pages: Vec<Page> = fitting
                .map(|(index, entries)| self.sealed_page(sequence.wrapping_add(index), entries))
                .collect();
            disk.write(&Context::default(), self.head + 1 + place, pages.as_bytes())?;
            *sequence = sequence.wrapping_add(pages.len() as u64);
        }
        disk.write(&Context::default(), self.head, self.sealed_page(*sequence, &[]).as_bytes())
    }

    /// The ring's good pages, oldest first.
    fn pages(&self, context: &Context, disk: &RawDisk) -> Vec<(u64, Vec<Entry>)> {
        let mut pages = Vec::new();
        let mut buffer = Buffer::default();
        for part in Span::new(Block(1), self.ring_blocks).chunks(128) {
            let blocks = buffer.scratch(part.len as usize * BLOCK_SIZE);
            if disk.read(context, self.head + part.start.0, blocks).is_ok() {
                let entries =
                    |page: &Page| page.entries.iter().take(page.count.get() as usize).copied().collect();
                let good = blocks.chunks(BLOCK_SIZE).filter_map(|block| self.page(block));
                pages.extend(good.map(|page| (page.sequence.get(), entries(page))));
            }
        }
        pages.sort_by_key(|&(sequence, _)| sequence);
        pages
    }

    /// What the ring holds, oldest first, at the places where its data lies now.
    /// Times never go back: where the clock did, what came before is dated earlier.
    pub(super) fn accesses(&self, context: &Context, disk: &RawDisk) -> Vec<Access> {
        let _no_store = self.next.lock();
        let (mut pages, mut moved) = (self.pages(context, disk), Moved::default());
        for entry in pages.iter_mut().rev().flat_map(|(_, entries)| entries.iter_mut().rev()) {
            let span = Span::new(Block(entry.block.get()), entry.blocks.get().into());
            let to = Span::new(Block(entry.time_us.get()), span.len);
            match entry.kind.get() {
                _ if !self.usable.encloses(span) => {}
                MOVE if self.usable.encloses(to) => moved.undo(span, to.start),
                _ => entry.block = moved.follow(span).start.0.into(),
            }
        }
        let entries = pages.into_iter().flat_map(|(_, entries)| entries).filter(|it| it.kind.get() != MOVE);
        let (mut earliest_s, mut shift_s) = (f64::MAX, 0.0);
        let access = |entry: Entry| {
            let span = Span::new(Block(entry.block.get()), entry.blocks.get().into());
            let time_s = entry.time_us.get() as f64 / 1e6 - shift_s;
            shift_s += (time_s - earliest_s).max(0.0);
            earliest_s = earliest_s.min(time_s);
            (self.usable.encloses(span) && !span.is_empty()).then(|| Access {
                time_s: earliest_s,
                op: if entry.kind.get() == WRITE { Op::Write } else { Op::Read },
                offset: span.start.offset(),
                size: (span.len * BLOCK_BYTES) as u32,
                stream: entry.stream.get(),
            })
        };
        let mut accesses: Vec<Access> = entries.rev().filter_map(access).collect();
        accesses.reverse();
        accesses.iter_mut().for_each(|access| access.time_s -= earliest_s.min(0.0));
        accesses
    }
}

/// Extends `earlier` over `later` if that starts in it or at its end.
fn join(earlier: &mut Span, later: Span) -> bool {
    let touches = (earlier.start..=earlier.end()).contains(&later.start);
    if touches {
        *earlier = Span::between(earlier.start, earlier.end().max(later.end()));
    }
    touches
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::MemoryDevice;
    use crate::volume::Format;
    use std::sync::Arc;

    #[test]
    fn a_store_that_passes_the_end_of_the_ring_keeps_the_newest_in_order() {
        let superblock = Format::default().superblock(64 << 20).unwrap();
        let (log, disk) = (
            AccessLog::new(&superblock, true),
            RawDisk::new(Arc::new(MemoryDevice::new(64 << 20)), &<_>::default(), true),
        );
        let capacity = log.ring_blocks * BLOCK_ENTRIES as u64;
        let batch = (log.ring_blocks * 2 / 5) * BLOCK_ENTRIES as u64;
        for times in (0..3).map(|number| number * batch..(number + 1) * batch) {
            times.for_each(|time_us| log.record(time_us, Op::Read, Span::new(log.usable.start, 1), 1));
            log.store(&disk).unwrap();
        }
        let kept = log
            .accesses(&Context::default(), &disk)
            .into_iter()
            .map(|access| (access.time_s * 1e6).round() as u64);
        assert!(kept.eq(3 * batch - capacity..3 * batch));
    }
}

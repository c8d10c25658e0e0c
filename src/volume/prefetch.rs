//! Reading ahead of demand: along learned sequences, around reads at home, and where the filesystem asks.

use super::Volume;
use super::cache::{FETCH_BLOCKS, Fetch, Purpose};
use crate::address::{BLOCK_BYTES, Block, Slot, Span};
use crate::layout::{HotTable, Piece, scan};
use crate::trace::Op;
use std::sync::Arc;

const QUEUED_FETCHES: usize = scan::MOST_READS + 64;
/// Shorter hot runs in a longer read come from reads at random.
const SEQUENCE_RUN_BLOCKS: u64 = 4;

impl Volume {
    /// Starts the thread that reads ahead. Without it the caller does that reading itself.
    ///
    /// There is one, because a drive may serve two reads of a stream out of order and lose a turn on each.
    pub fn start_prefetching(self: &Arc<Self>) -> std::io::Result<()> {
        let (sender, receiver) = crossbeam_channel::bounded::<Arc<Fetch>>(QUEUED_FETCHES);
        let volume = Arc::downgrade(self);
        std::thread::Builder::new().name("prefetch".into()).spawn(move || {
            while let Some((fetch, volume)) = receiver.recv().ok().zip(volume.upgrade()) {
                volume.fetch(&fetch);
            }
        })?;
        self.fetch_queue.get_or_init(|| sender);
        Ok(())
    }

    fn fetch(&self, fetch: &Fetch) {
        let placement = self.placement();
        let mut pieces = Vec::new();
        fetch.spans.iter().for_each(|&span| placement.locate_into(span, &mut pieces));
        let mut data = fetch.buffer();
        let gap = if fetch.purpose == Purpose::Scan { scan::WINDOW_SLOTS } else { Piece::SMALL_GAP };
        let read = self.disk.read_over_gaps(&pieces, gap, &mut data);
        fetch.data.get_or_init(|| read.ok().map(|()| data));
    }

    /// Has `spans` read in the background, in their order. A full queue drops the rest.
    fn prefetch(&self, spans: impl Iterator<Item = Span>) {
        let mut batch = Vec::new();
        let mut blocks = 0;
        for mut span in spans {
            // Each read is filled up, so that the next starts where it ends and the disk need not skip.
            while !span.is_empty() {
                let part = Span::new(span.start, span.len.min(FETCH_BLOCKS - blocks));
                batch.push(part);
                (span, blocks) = (Span::between(part.end(), span.end()), (blocks + part.len) % FETCH_BLOCKS);
                if blocks == 0 {
                    self.enqueue(&std::mem::take(&mut batch), Purpose::Neighbours);
                }
            }
        }
        self.enqueue(&batch, Purpose::Neighbours);
    }

    fn enqueue(&self, spans: &[Span], purpose: Purpose) {
        let queue = self.fetch_queue.get();
        if spans.is_empty() || queue.is_some_and(|queue| queue.is_full()) {
            return;
        }
        let Some(fetch) = self.cache.lock().begin(spans, purpose) else { return };
        match queue {
            Some(queue) if queue.try_send(fetch.clone()).is_err() => drop(fetch.data.set(None)),
            Some(_) => {}
            None => self.fetch(&fetch),
        }
    }

    /// Tells the prefetcher of a read, and follows its advice.
    pub(super) fn follow_sequences(&self, table: &HotTable, span: Span) {
        for run in table.within(span) {
            if self.cache.lock().purpose(run.home.start) == Some(Purpose::Scan) {
                continue;
            }
            let ahead = self.prefetcher.lock().observe(table, run.slots());
            for slots in ahead {
                self.prefetch(table.in_slots(slots).map(|run| run.home));
            }
        }
    }

    /// Tells the policy of a read at home, and follows its advice.
    pub(super) fn consider_neighbours(&self, span: Span) {
        let wider = self.around.lock().observe(self.now_us() as f64 / 1e6, Op::Read, span);
        if let Some(wider) = wider {
            self.read_around(span.start + (span.len - 1), wider);
        }
    }

    /// The parts of `span` that are usable and not hot: hot blocks come with their sequences.
    fn cold_parts(&self, span: Span) -> Vec<Span> {
        span.overlap(self.usable()).map_or_else(Vec::new, |span| self.placement().at_home(span))
    }

    /// Whether `span` is mostly part of a learned sequence, and not just strewn with hot blocks.
    pub fn is_in_sequence(&self, span: Span) -> bool {
        let placement = self.placement();
        let lengths = placement.hot.within(span).map(|run| run.home.len);
        2 * lengths.filter(|&length| length >= SEQUENCE_RUN_BLOCKS.min(span.len)).sum::<u64>() > span.len
    }

    /// Prepares for a scan of `near`, which may go on for `beyond` blocks. If it would have to fetch a
    /// hot block, those of all its way are read in their order in the hot area, and not one by one.
    pub fn collect_hot(&self, near: Span, beyond: u64) {
        let table = self.placement().hot.clone();
        let is_missing = |block: Block| self.cache.lock().purpose(block).is_none();
        let Some(first) = table.within(near).map(|run| run.home.start).find(|&block| is_missing(block))
        else {
            return;
        };
        let room = self.options.read_ahead_bytes / BLOCK_BYTES / 2;
        for read in scan::collection(&table, Span::between(first, near.end() + beyond), room) {
            self.enqueue(&read, Purpose::Scan);
        }
    }

    /// Starts reading `spans`, which do not overlap and are likely to be wanted soon.
    pub fn read_ahead(&self, spans: &[Span]) {
        self.prefetch(spans.iter().flat_map(|&span| self.cold_parts(span)));
    }

    /// If reading `block` would go to the disk, reads all of `around` now. Of a hot block it reads as
    /// many of the neighbours in the hot area instead.
    pub fn read_around(&self, block: Block, around: Span) {
        if self.cache.lock().purpose(block).is_some() {
            return;
        }
        let table = self.placement().hot.clone();
        let parts = match table.slot_of(block).map(|slot| Slot(slot.0 - slot.0 % around.len)) {
            Some(first) => table.in_slots(first..first + around.len).map(|run| run.home).collect(),
            None => self.cold_parts(around),
        };
        let fetch = self.cache.lock().begin(&parts, Purpose::Neighbours);
        if let Some(fetch) = fetch {
            self.quick_reads.wait_for(self.device(), || self.fetch(&fetch));
        }
    }
}

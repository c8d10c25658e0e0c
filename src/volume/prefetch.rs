//! Reading ahead of demand: along learned sequences, around reads at home, and where the filesystem asks.

use super::Volume;
use super::cache::{FETCH_BLOCKS, Fetch};

use crate::layout::{Block, HotTable, Slot, Span};
use crate::trace::Op;
use std::sync::Arc;

const QUEUED_FETCHES: usize = 64;
const THREADS: usize = 2;

impl Volume {
    /// Starts the threads that read ahead. Without them the caller does that reading itself.
    pub fn start_prefetching(self: &Arc<Self>) -> std::io::Result<()> {
        let (sender, receiver) = crossbeam_channel::bounded::<Arc<Fetch>>(QUEUED_FETCHES);
        for _ in 0..THREADS {
            let (receiver, volume) = (receiver.clone(), Arc::downgrade(self));
            std::thread::Builder::new().name("prefetch".into()).spawn(move || {
                while let Some((fetch, volume)) = receiver.recv().ok().zip(volume.upgrade()) {
                    volume.fetch(&fetch);
                }
            })?;
        }
        self.fetch_queue.get_or_init(|| sender);
        Ok(())
    }

    fn fetch(&self, fetch: &Fetch) {
        let placement = self.placement();
        let mut pieces = Vec::new();
        fetch.spans.iter().for_each(|&span| placement.locate_into(span, &mut pieces));
        let mut data = fetch.buffer();
        let read = self.disk.read_over_gaps(&pieces, &mut data);
        fetch.data.get_or_init(|| read.ok().map(|()| data));
    }

    /// Has `spans` read in the background, in their order. A full queue drops the rest.
    fn prefetch(&self, spans: impl Iterator<Item = Span>) {
        let mut batch = Vec::new();
        let mut blocks = 0;
        for span in spans.flat_map(|span| span.chunks(FETCH_BLOCKS)) {
            if blocks + span.len > FETCH_BLOCKS {
                self.enqueue(&std::mem::take(&mut batch));
                blocks = 0;
            }
            batch.push(span);
            blocks += span.len;
        }
        self.enqueue(&batch);
    }

    fn enqueue(&self, spans: &[Span]) {
        let queue = self.fetch_queue.get();
        if spans.is_empty() || queue.is_some_and(|queue| queue.is_full()) {
            return;
        }
        let Some(fetch) = self.cache.lock().begin(spans) else { return };
        match queue {
            Some(queue) if queue.try_send(fetch.clone()).is_err() => drop(fetch.data.set(None)),
            Some(_) => {}
            None => self.fetch(&fetch),
        }
    }

    /// Tells the prefetcher of a read, and follows its advice.
    pub(super) fn follow_sequences(&self, table: &HotTable, span: Span) {
        for run in table.within(span) {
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

    pub fn is_hot(&self, block: Block) -> bool {
        self.placement().hot.slot_of(block).is_some()
    }

    /// Starts reading `spans`, which do not overlap and are likely to be wanted soon.
    pub fn read_ahead(&self, spans: &[Span]) {
        self.prefetch(spans.iter().flat_map(|&span| self.cold_parts(span)));
    }

    /// If reading `block` would go to the disk, reads all of `around` now. Of a hot block it reads as
    /// many of the neighbours in the hot area instead.
    pub fn read_around(&self, block: Block, around: Span) {
        if self.cache.lock().holds(block) {
            return;
        }
        let table = self.placement().hot.clone();
        let parts = match table.slot_of(block).map(|slot| Slot(slot.0 - slot.0 % around.len)) {
            Some(first) => table.in_slots(first..first + around.len).map(|run| run.home).collect(),
            None => self.cold_parts(around),
        };
        let fetch = self.cache.lock().begin(&parts);
        if let Some(fetch) = fetch {
            self.quick_reads.wait_for(self.device(), || self.fetch(&fetch));
        }
    }
}

//! Blocks that were read ahead and have not been asked for yet.
//!
//! A block leaves when it is read, because from then on the layers above hold it, or when it is
//! written. An entry exists from before its read begins, so no write can slip between the two.

use crate::address::{BLOCK_SIZE, Block, Span};
use crate::device::Buffer;
use parking_lot::Mutex;
use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, OnceLock};

/// Why blocks are read ahead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// They lie next to what was read.
    Neighbours,
    /// They are hot, and a scan of their home is coming.
    Scan,
}

/// One read ahead of demand.
pub(super) struct Fetch {
    pub(super) purpose: Purpose,
    /// What is read, in the order of `data`.
    pub(super) spans: Vec<Span>,
    /// Set when the read has ended; `None` if it failed.
    pub(super) data: OnceLock<Option<Buffer>>,
}

/// The largest single read ahead.
pub(super) const FETCH_BLOCKS: u64 = 256;
const MOST_SPARES: usize = 8;

/// The buffers of full-sized fetches that have been used up. A stream would spend a tenth of its time
/// on zeroing new ones.
static SPARES: Mutex<Vec<Buffer>> = Mutex::new(Vec::new());

impl Drop for Fetch {
    fn drop(&mut self) {
        if let Some(buffer) = self.data.take().flatten().filter(|_| self.blocks() == FETCH_BLOCKS) {
            let mut spares = SPARES.lock();
            if spares.len() < MOST_SPARES {
                spares.push(buffer);
            }
        }
    }
}

impl Fetch {
    /// Room for `data`. What it holds is unspecified.
    pub(super) fn buffer(&self) -> Buffer {
        let spare = (self.blocks() == FETCH_BLOCKS).then(|| SPARES.lock().pop()).flatten();
        spare.unwrap_or_else(|| Buffer::zeroed(self.blocks() as usize * BLOCK_SIZE))
    }

    pub(super) fn blocks(&self) -> u64 {
        self.spans.iter().map(|span| span.len).sum()
    }
}

/// Consecutive blocks of one fetch.
#[derive(Clone)]
pub struct Held {
    pub(super) span: Span,
    fetch: Arc<Fetch>,
    /// How many blocks of the fetch precede these.
    index: u64,
}

impl Held {
    fn narrowed(&self, span: Span) -> Self {
        Self { span, fetch: self.fetch.clone(), index: self.index + (span.start - self.span.start) }
    }

    pub(super) fn is_ready(&self) -> bool {
        self.fetch.data.get().is_some()
    }

    /// Waits for the read, and returns these blocks unless it failed.
    pub fn wait(&self) -> Option<&[u8]> {
        let data = self.fetch.data.wait().as_ref()?;
        Some(&data[self.index as usize * BLOCK_SIZE..][..self.span.len as usize * BLOCK_SIZE])
    }
}

pub(super) struct Cache {
    held: BTreeMap<Block, Held>,
    /// The fetches that take memory, oldest first, each with the number of its blocks still held.
    fetches: VecDeque<(Arc<Fetch>, u64)>,
    blocks: u64,
    most_blocks: u64,
}

/// Bounds the search for a fetch when many are tiny.
const MOST_FETCHES: usize = 2048;

impl Cache {
    pub(super) fn new(most_blocks: u64) -> Self {
        Self { held: BTreeMap::new(), fetches: VecDeque::new(), blocks: 0, most_blocks }
    }

    fn overlapping(&self, span: Span) -> impl Iterator<Item = &Held> {
        let before =
            self.held.range(..span.start).next_back().filter(|(_, held)| held.span.end() > span.start);
        before.into_iter().chain(self.held.range(span.start..span.end())).map(|(_, held)| held)
    }

    /// Removes what is held of `span` and returns it, in order.
    pub(super) fn take(&mut self, span: Span) -> Vec<Held> {
        let mut taken: Vec<Held> = self.overlapping(span).cloned().collect();
        for held in &mut taken {
            self.held.remove(&held.span.start);
            for rest in
                [Span::between(held.span.start, span.start), Span::between(span.end(), held.span.end())]
            {
                if !rest.is_empty() {
                    self.held.insert(rest.start, held.narrowed(rest));
                }
            }
            *held = held.narrowed(held.span.overlap(span).unwrap_or(held.span));
            if let Some(index) = self.fetches.iter().rposition(|(fetch, _)| Arc::ptr_eq(fetch, &held.fetch)) {
                self.fetches[index].1 -= held.span.len;
                if self.fetches[index].1 == 0 {
                    self.forget(index);
                }
            }
        }
        taken
    }

    fn forget(&mut self, index: usize) {
        let Some((fetch, left)) = self.fetches.remove(index) else { return };
        self.blocks -= fetch.blocks();
        for span in fetch.spans.iter().filter(|_| left > 0) {
            let its_own = |_: &Block, held: &mut Held| Arc::ptr_eq(&held.fetch, &fetch);
            self.held.extract_if(span.start..span.end(), its_own).for_each(drop);
        }
    }

    /// Why `block` is held, if it is.
    pub(super) fn purpose(&self, block: Block) -> Option<Purpose> {
        self.overlapping(Span::new(block, 1)).next().map(|held| held.fetch.purpose)
    }

    /// Enters a fetch of what is not yet held of `spans`, which must not overlap. The caller must
    /// see that its `data` is set.
    pub(super) fn begin(&mut self, spans: &[Span], purpose: Purpose) -> Option<Arc<Fetch>> {
        let unheld = |&span: &Span| span.without(self.overlapping(span).map(|held| held.span));
        let missing = spans.iter().flat_map(unheld).collect();
        let fetch = Arc::new(Fetch { purpose, spans: missing, data: OnceLock::new() });
        let blocks = fetch.blocks();
        if blocks == 0 || blocks > self.most_blocks {
            return None;
        }
        while self.blocks + blocks > self.most_blocks || self.fetches.len() >= MOST_FETCHES {
            self.forget(0);
        }
        let mut index = 0;
        for &span in &fetch.spans {
            self.held.insert(span.start, Held { span, fetch: fetch.clone(), index });
            index += span.len;
        }
        self.blocks += blocks;
        self.fetches.push_back((fetch.clone(), blocks));
        Some(fetch)
    }
}

//! The host's cache of blocks, with Corbett's four ways to make room and his predictive read-ahead.
//!
//! The cache works on the trace's own addresses, so what it lets through is the same under every layout.

use super::successors::Successors;
use crate::address::{BLOCK_BYTES, Block, Span};
use crate::trace::{Access, Op};
use lru::LruCache;
use rand::prelude::*;
use rand::rngs::Xoshiro256PlusPlus;
use rustc_hash::FxBuildHasher;
use std::borrow::Cow;

/// Larger requests go past the cache.
const LARGEST_CACHED_BLOCKS: u64 = 4096;

/// Which block leaves a full cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Eviction {
    /// Any block
    Random,
    /// The block that came in first
    Fifo,
    /// The block that was used longest ago
    Lru,
    /// The block least likely to follow the present read
    Conditional,
}

/// A write-through cache in front of the drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cache {
    pub eviction: Eviction,
    pub bytes: u64,
    /// Whether to fetch the read that, more often than not, has followed the present one.
    pub read_ahead: bool,
}

/// What reaches the drive.
pub(super) struct Traffic<'a> {
    /// Each request, narrowed to what the cache lacked. A hit has no bytes.
    pub demands: Cow<'a, [Access]>,
    /// Reads ahead, each with the index of the request that set it off, in order.
    pub predicted: Vec<(usize, Access)>,
}

impl<'a> Traffic<'a> {
    pub fn new(accesses: &'a [Access], cache: Option<Cache>, seed: u64) -> Self {
        let Some(cache) = cache else { return Self { demands: accesses.into(), predicted: Vec::new() } };
        let mut blocks = Blocks::new(cache, seed);
        let mut successors = Successors::default();
        let (mut demands, mut predicted) = (Vec::with_capacity(accesses.len()), Vec::new());
        for (index, &access) in accesses.iter().enumerate() {
            let span = Span::covering(access.offset, access.size.into());
            if span.len > LARGEST_CACHED_BLOCKS {
                demands.push(access);
                continue;
            }
            let (reads, missing) = (access.op == Op::Read, blocks.missing(span));
            demands.push(if reads { narrowed(access, missing) } else { access });
            if reads && (cache.read_ahead || cache.eviction == Eviction::Conditional) {
                successors.observe(span);
            }
            if reads && cache.eviction == Eviction::Conditional {
                // Blocks with no chance of coming next are left to go first, the stalest of them first.
                successors.expected().for_each(|(next, _)| blocks.refresh(next));
            }
            blocks.admit(span);
            if reads
                && cache.read_ahead
                && let Some((next, chance)) = successors.expected().last()
                && chance > 0.5
            {
                let missing = blocks.missing(next);
                if !missing.is_empty() {
                    let (offset, size) = (missing.start.offset(), (missing.len * BLOCK_BYTES) as u32);
                    predicted.push((index, Access { offset, size, ..access }));
                    blocks.admit(missing);
                }
            }
        }
        Self { demands: demands.into(), predicted }
    }
}

fn narrowed(access: Access, span: Span) -> Access {
    let offset = access.offset.max(span.start.offset());
    Access { offset, size: access.end().min(span.end().offset()).saturating_sub(offset) as u32, ..access }
}

struct Blocks {
    eviction: Eviction,
    capacity: usize,
    queue: LruCache<Block, (), FxBuildHasher>,
    /// The same blocks, to draw from when eviction is random.
    pool: Vec<Block>,
    random: Xoshiro256PlusPlus,
}

impl Blocks {
    fn new(cache: Cache, seed: u64) -> Self {
        Self {
            eviction: cache.eviction,
            capacity: (cache.bytes / BLOCK_BYTES).max(1) as usize,
            queue: LruCache::unbounded_with_hasher(FxBuildHasher),
            pool: Vec::new(),
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    /// From the first to the last block of `span` that is not held.
    fn missing(&self, span: Span) -> Span {
        let mut absent = (span.start.0..span.end().0).map(Block).filter(|block| !self.queue.contains(block));
        let Some(first) = absent.next() else { return Span::default() };
        Span::between(first, absent.next_back().unwrap_or(first) + 1)
    }

    fn refresh(&mut self, span: Span) {
        for block in span.blocks() {
            self.queue.promote(&block);
        }
    }

    fn admit(&mut self, span: Span) {
        for block in span.blocks() {
            let held = match self.eviction {
                Eviction::Lru | Eviction::Conditional => self.queue.get(&block).is_some(),
                Eviction::Random | Eviction::Fifo => self.queue.contains(&block),
            };
            if held {
                continue;
            }
            if self.queue.len() == self.capacity {
                self.evict();
            }
            if self.eviction == Eviction::Random {
                self.pool.push(block);
            }
            self.queue.put(block, ());
        }
    }

    fn evict(&mut self) {
        if self.eviction == Eviction::Random {
            let victim = self.pool.swap_remove(self.random.random_range(0..self.pool.len()));
            self.queue.pop(&victim);
        } else {
            self.queue.pop_lru();
        }
    }
}

//! Blocks that were read ahead and have not been asked for yet, by their homes.
//!
//! A block leaves when it is read, because from then on the layers above hold it, or when it is
//! written. An entry exists from before its read begins, so no write can slip between the two.

use crate::address::{Block, Span, SpanSet};
use crate::drive::Lane;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Why blocks are read early.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    /// They are next in this chain, so the sources are slots of the hot area.
    Chain(u32),
    Stream(Lane),
    /// They lie beside others that are wanted.
    Near,
    /// They are among so many of one file that they wait in the kernel's cache of the device, not in the buffer.
    Bulk(Lane),
}

impl Reason {
    pub fn lane(self) -> Lane {
        match self {
            Self::Chain(chain) => Lane::patient(1 << 63 | u64::from(chain)),
            Self::Stream(lane) | Self::Bulk(lane) => lane,
            Self::Near => Lane::patient(0),
        }
    }
}

/// One read that the policy asks for. `T` is where whoever carries it out keeps the result.
pub struct Fetch<T> {
    /// No other has the same.
    pub number: u64,
    /// The logical blocks to keep, in order. The gaps between them are read over.
    pub sources: Vec<Span>,
    pub reason: Reason,
    pub data: T,
}

impl<T> Fetch<T> {
    /// All that the head passes over.
    pub fn sweep(&self) -> Span {
        Span::between(self.sources[0].start, self.sources[self.sources.len() - 1].end())
    }

    pub fn blocks(&self) -> u64 {
        self.sources.iter().map(|span| span.len).sum()
    }
}

/// Consecutive blocks that one fetch brings.
pub struct Buffered<T> {
    pub home: Span,
    pub fetch: Arc<Fetch<T>>,
    /// How many of the blocks that the fetch keeps precede these.
    pub index: u64,
}

impl<T> Buffered<T> {
    pub fn narrowed(&self, home: Span) -> Self {
        Self { home, fetch: self.fetch.clone(), index: self.index + (home.start - self.home.start) }
    }
}

/// What a fetch takes of the buffer until the last of its blocks has left.
struct Share {
    homes: Vec<Span>,
    blocks: u64,
    left: u64,
}

pub(super) struct Buffer<T> {
    held: BTreeMap<Block, Buffered<T>>,
    /// By the number of the fetch, so the oldest is first.
    shares: BTreeMap<u64, Share>,
    fetches: u64,
    blocks: u64,
    pub most_blocks: u64,
}

impl<T: Default> Buffer<T> {
    pub fn new(most_blocks: u64) -> Self {
        Self { held: BTreeMap::new(), shares: BTreeMap::new(), fetches: 0, blocks: 0, most_blocks }
    }

    pub fn overlapping(&self, span: Span) -> impl Iterator<Item = &Buffered<T>> {
        let before =
            self.held.range(..span.start).next_back().filter(|(_, held)| held.home.end() > span.start);
        before.into_iter().chain(self.held.range(span.start..span.end())).map(|(_, held)| held)
    }

    /// The parts of `span` that are not held, in order.
    pub fn missing(&self, span: Span) -> Vec<Span> {
        span.without(self.overlapping(span).map(|held| held.home))
    }

    pub fn remove(&mut self, span: Span) {
        let starts: Vec<Block> = self.overlapping(span).map(|held| held.home.start).collect();
        for start in starts {
            let Some(held) = self.held.remove(&start) else { continue };
            let mut gone = held.home.len;
            for rest in held.home.without([span].into_iter()) {
                gone -= rest.len;
                self.held.insert(rest.start, held.narrowed(rest));
            }
            let Some(share) = self.shares.get_mut(&held.fetch.number) else { continue };
            share.left -= gone;
            if share.left == 0 {
                self.blocks -= share.blocks;
                self.shares.remove(&held.fetch.number);
            }
        }
    }

    fn evict_oldest(&mut self) -> bool {
        let Some((number, share)) = self.shares.pop_first() else { return false };
        self.blocks -= share.blocks;
        for home in share.homes {
            self.held
                .extract_if(home.start..home.end(), |_, held| held.fetch.number == number)
                .for_each(drop);
        }
        true
    }

    /// Enters a fetch. Each of `parts` is a source and the first of the homes that it stands for.
    /// Homes that are held already are left out.
    pub fn begin(&mut self, parts: &[(Span, Block)], reason: Reason) -> Option<Arc<Fetch<T>>> {
        let (mut sources, mut homes) = (Vec::new(), Vec::new());
        let mut entered = SpanSet::default();
        for &(source, first) in parts {
            for home in
                self.missing(Span::new(first, source.len)).into_iter().flat_map(|it| entered.insert(it))
            {
                sources.push(Span::new(source.start + (home.start - first), home.len));
                homes.push(home);
            }
        }
        let fetch = Arc::new(Fetch { number: self.fetches, sources, reason, data: T::default() });
        let blocks = Some(fetch.blocks()).filter(|blocks| (1..=self.most_blocks).contains(blocks))?;
        while self.blocks + blocks > self.most_blocks && self.evict_oldest() {}
        let mut index = 0;
        for &home in &homes {
            self.held.insert(home.start, Buffered { home, fetch: fetch.clone(), index });
            index += home.len;
        }
        self.shares.insert(fetch.number, Share { homes, blocks, left: blocks });
        (self.fetches, self.blocks) = (self.fetches + 1, self.blocks + blocks);
        Some(fetch)
    }
}

//! A set of blocks that come in runs.

use super::{Block, Span};
use std::collections::BTreeMap;

/// The ends of its runs, by their starts. No two runs touch.
#[derive(Clone, Debug, Default)]
pub struct SpanSet(BTreeMap<Block, Block>);

impl SpanSet {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, block: Block) -> bool {
        self.0.range(..=block).next_back().is_some_and(|(_, &end)| end > block)
    }

    /// In order.
    pub fn runs(&self) -> impl Iterator<Item = Span> + '_ {
        self.0.iter().map(|(&start, &end)| Span::between(start, end))
    }

    /// The whole runs that share a block with `span`, in order.
    fn touching(&self, span: Span) -> impl Iterator<Item = Span> + '_ {
        let before = self.0.range(..span.start).next_back().filter(|&(_, &end)| end > span.start);
        let runs = before.into_iter().chain(self.0.range(span.start..span.end()));
        runs.map(|(&start, &end)| Span::between(start, end))
    }

    /// The parts of `span` that are not in the set, in order.
    pub fn missing(&self, span: Span) -> Vec<Span> {
        span.without(self.touching(span))
    }

    /// Adds `span`, and returns the parts of it that are new.
    pub fn insert(&mut self, span: Span) -> Vec<Span> {
        let new = self.missing(span);
        if !new.is_empty() {
            let (mut start, mut end) = (span.start, span.end());
            while let Some((&first, &last)) = self.0.range(..=end).next_back().filter(|run| *run.1 >= start) {
                self.0.remove(&first);
                (start, end) = (start.min(first), end.max(last));
            }
            self.0.insert(start, end);
        }
        new
    }

    pub fn remove(&mut self, span: Span) {
        for run in self.touching(span).collect::<Vec<_>>() {
            self.0.remove(&run.start);
            self.0.extend(run.without([span].into_iter()).into_iter().map(|rest| (rest.start, rest.end())));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::prelude::*;

    #[test]
    fn it_agrees_with_a_flag_for_each_block() {
        let (mut set, mut flags, mut random) = (SpanSet::default(), [false; 120], StdRng::seed_from_u64(1));
        for _ in 0..3000 {
            let span = Span::new(Block(random.random_range(0..100)), random.random_range(1..20));
            let absent: Vec<Block> = span.blocks().filter(|block| !flags[block.0 as usize]).collect();
            assert!(set.missing(span).into_iter().flat_map(Span::blocks).eq(absent));
            let inserts = random.random();
            if inserts {
                drop(set.insert(span))
            } else {
                set.remove(span)
            }
            span.blocks().for_each(|block| flags[block.0 as usize] = inserts);
        }
    }
}

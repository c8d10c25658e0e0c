//! Carries the accesses in a log over to where their data has since been moved.

use crate::address::{Block, Span};
use std::collections::BTreeMap;

/// Where the data is now that lay in each span, as of some point of a log that is read backwards.
#[derive(Default)]
pub(super) struct Moved(BTreeMap<Block, Span>);

impl Moved {
    /// Where `span` is now, going by its first block.
    pub fn follow(&self, span: Span) -> Span {
        let moved = self.0.range(..=span.start).next_back().filter(|&(&from, to)| span.start - from < to.len);
        moved.map_or(span, |(&from, to)| Span::new(to.start + (span.start - from), span.len))
    }

    /// Steps back over a move.
    pub fn undo(&mut self, from: Span, to: Block) {
        let now = self.follow(Span::new(to, from.len));
        self.0.extract_if(from.start..from.end(), |_, _| true).for_each(drop);
        self.0.insert(from.start, now);
    }
}

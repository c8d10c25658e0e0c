//! The blocks that were last written in part, since the next write is likely to need them.

use super::extent::Extent;
use crate::address::Block;
use parking_lot::Mutex;
use std::collections::VecDeque;

const MOST_TAILS: usize = 64;

#[derive(Default)]
pub struct Tails(Mutex<VecDeque<(Block, Box<[u8]>)>>);

impl Tails {
    pub(super) fn keep(&self, block: Block, bytes: &[u8]) {
        let mut tails = self.0.lock();
        tails.retain(|&(kept, _)| kept != block);
        tails.truncate(MOST_TAILS - 1);
        tails.push_front((block, bytes.into()));
    }

    /// The first block of `extent`, if it is kept and has not been written since.
    pub(super) fn find(&self, extent: &Extent) -> Option<Box<[u8]>> {
        let tails = self.0.lock();
        let found =
            tails.iter().find(|(kept, bytes)| *kept == extent.span.start && extent.verifies(0, bytes));
        found.map(|(_, bytes)| bytes.clone())
    }
}

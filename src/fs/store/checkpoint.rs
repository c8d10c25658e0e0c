//! Making changes durable, and writing dirty nodes to their places so that the journal can be reused.

use super::{Anchor, Store};
use crate::address::{BLOCK_SIZE, Block};
use crate::fs::Result;
use crate::fs::tree::Node;
use crate::volume::{self, Volume};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use zerocopy::IntoBytes;

/// Writes both copies of each node, and then the anchor that no longer replays them.
pub fn write_back(volume: &Volume, nodes: &[Arc<Node>], anchor: &Anchor) -> Result<()> {
    volume.settle()?;
    let mut copies: Vec<(Block, &Node)> =
        nodes.iter().flat_map(|node| node.pointer().copies().map(|copy| (copy, &**node))).collect();
    copies.sort_unstable_by_key(|&(copy, _)| copy);
    let mut buffer = Vec::with_capacity(256 * BLOCK_SIZE);
    for run in copies.chunk_by(|left, right| left.0 + 1 == right.0).flat_map(|run| run.chunks(256)) {
        buffer.clear();
        run.iter().for_each(|(_, node)| buffer.extend_from_slice(node.as_bytes()));
        volume.write(run[0].0, &buffer)?;
    }
    // The nodes are on the platter before the anchor lets go of the records that made them.
    volume.flush()?;
    anchor.write(volume)
}

impl Store {
    /// Returns once every change made so far is durable.
    pub fn sync(&self) -> Result<()> {
        let changed = self.journal.marks().changed;
        self.journal.flush_unless(&self.volume, |marks| marks.durable >= changed)?;
        self.release_freed();
        Ok(())
    }

    /// Whether a change is not yet durable.
    pub fn has_unsynced(&self) -> bool {
        let marks = self.journal.marks();
        marks.durable < marks.changed
    }

    /// How near the journal or the dirty nodes are to forcing a checkpoint: 0 if there is nothing to
    /// write back, up to 1.
    pub fn pressure(&self) -> f64 {
        let marks = self.journal.marks();
        let journal = marks.changed.saturating_sub(marks.start) as f64 / self.journal.capacity() as f64;
        journal.max(self.state.read().cache.dirty_count() as f64 / self.most_dirty as f64)
    }

    /// Lets the allocator have the freed blocks that recovery can no longer need.
    fn release_freed(&self) {
        let marks = self.journal.marks();
        loop {
            // One at a time, since a deleted file can leave any number.
            let mut space = self.space.lock();
            let data = space.freed_data.pop_front_if(|(position, _)| *position <= marks.settled);
            let next =
                data.or_else(|| space.freed_nodes.pop_front_if(|(position, _)| *position <= marks.start));
            let Some((_, span)) = next else { return };
            space.release_passing(span);
        }
    }

    /// Empties the journal of what it holds now. Operations go on meanwhile.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_then(true)
    }

    /// Empties the journal and marks the filesystem clean. Nothing may change it afterwards.
    pub fn close(&self) -> Result<()> {
        match self.checkpoint_then(false) {
            Err(crate::fs::Error::Volume(volume::Error::Stopped)) => Ok(()),
            other => other,
        }
    }

    fn checkpoint_then(&self, stays_open: bool) -> Result<()> {
        self.volume.before_waiting();
        let wanted = self.journal.marks().changed;
        let mut anchor = self.anchor.lock();
        if anchor.is_open.get() == 0 || (stays_open && self.journal.marks().start >= wanted) {
            return Ok(());
        }
        let state = self.state.read();
        let (nodes, totals, end) = (state.cache.dirty_nodes(), state.totals, self.journal.marks().end);
        drop(state);
        // No node reaches its place before the records that made it.
        self.journal.flush_unless(&self.volume, |marks| marks.durable >= end)?;
        if self.unasked.load(SeqCst) > 0 && !self.is_attached() {
            // A copy of the image may have passed the journal before the last record was in it.
            return Err(volume::Error::Stopped.into());
        }
        let next = Anchor { start: end.into(), totals, is_open: u32::from(stays_open).into(), ..*anchor };
        write_back(&self.volume, &nodes, &next)?;
        *anchor = next;
        self.state.write().note_written(&nodes);
        if self.volume.has_ssd() {
            self.written.lock().add(&nodes);
        }
        self.journal.advance(end);
        self.release_freed();
        Ok(())
    }
}

//! A change to the tree, made on private copies of nodes so that it can be dropped at any point.

use super::record::{self, WrittenData};
use super::{State, Store, Totals};
use crate::address::Span;
use crate::fs::region::Region;
use crate::fs::space::{Need, Purpose, bitmap};
use crate::fs::tree::{Attempt, Key, Kind, Node, Nodes, NodesMut, Pointer, Reach};
use crate::fs::{Error, Ino};
use std::sync::Arc;

/// What a transaction has done, ready to be journalled and installed.
#[derive(Default)]
pub(super) struct Changes {
    /// Each with whether it was allocated in this transaction.
    pub nodes: Vec<(Arc<Node>, bool)>,
    pub freed_nodes: Vec<Pointer>,
    pub freed_data: Vec<Span>,
    /// Blocks held for new nodes, to be given back if the transaction is dropped.
    pub node_blocks: Vec<Span>,
    pub data_blocks: Vec<Span>,
    pub written: Vec<WrittenData>,
    has_changed_parent: bool,
}

impl Changes {
    /// Whether keys have come to belong in other leaves.
    pub fn is_reshaping(&self) -> bool {
        self.has_changed_parent || !self.node_blocks.is_empty() || !self.freed_nodes.is_empty()
    }
}

pub struct Transaction<'a> {
    store: &'a Store,
    state: &'a State,
    need: Need,
    pub totals: Totals,
    changes: Changes,
    /// Blocks that became used or free, and are not yet so in the bitmaps.
    unmarked: Vec<(Span, bool)>,
    /// The regions of directories whose entries have changed, each with whether it lost one.
    listings: Vec<(Region, bool)>,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(store: &'a Store, state: &'a State, need: Need) -> Self {
        let (unmarked, listings) = (Vec::new(), Vec::new());
        Self { store, state, need, totals: state.totals, changes: Changes::default(), unmarked, listings }
    }

    /// The blocks that files and nodes may take.
    pub fn area(&self) -> Span {
        self.store.area
    }

    /// Makes blocks from [`Store::claim`] used.
    pub fn use_blocks(&mut self, span: Span) {
        self.changes.data_blocks.push(span);
        self.unmarked.push((span, true));
    }

    /// Makes an empty node in blocks from a [`super::Loan`].
    pub fn place_node(&mut self, pointer: Pointer, level: u16) {
        pointer.copies().into_iter().for_each(|copy| self.use_blocks(Span::new(copy, 1)));
        self.changes.nodes.push((Arc::new(Node::empty(pointer, level)), true));
    }

    /// Frees blocks of file data.
    pub fn free_blocks(&mut self, span: Span) -> Attempt<()> {
        self.check_in_area(span)?;
        match self.changes.freed_data.last_mut().zip(self.unmarked.last_mut()) {
            Some((last, unmarked)) if *unmarked == (*last, false) && last.end() == span.start => {
                last.len += span.len;
                unmarked.0 = *last;
            }
            _ => {
                self.changes.freed_data.push(span);
                self.unmarked.push((span, false));
            }
        }
        Ok(())
    }

    /// Notes file data that this transaction is the first to point at.
    pub fn depend_on(&mut self, written: WrittenData) {
        self.changes.written.push(written);
    }

    fn check_in_area(&self, span: Span) -> Attempt<()> {
        let outside = || Error::damaged(format!("block {} lies outside the filesystem", span.start)).into();
        if self.store.area.encloses(span) { Ok(()) } else { Err(outside()) }
    }

    fn changed(&self, pointer: Pointer) -> Option<usize> {
        self.changes.nodes.iter().position(|(node, _)| node.pointer() == pointer)
    }

    /// Brings the bitmaps up to date, which may itself make and free nodes, and returns the body
    /// of the journal record.
    pub(super) fn finish(&mut self) -> Attempt<Vec<u8>> {
        for (region, has_lost) in std::mem::take(&mut self.listings) {
            if has_lost { region.mark_thinned(self)? } else { region.mark(self)? }
        }
        while !self.unmarked.is_empty() {
            for (span, used) in std::mem::take(&mut self.unmarked) {
                let before = self.totals.used_blocks.get();
                self.totals.used_blocks.set(if used {
                    before.saturating_add(span.len)
                } else {
                    before.saturating_sub(span.len)
                });
                bitmap::mark(self, span, used)?;
            }
        }
        let mut body = Vec::with_capacity(1024);
        for (node, is_fresh) in &mut self.changes.nodes {
            Arc::make_mut(node).seal(self.store.seal);
            let old = self.state.cache.get(node.pointer().home()).filter(|_| !*is_fresh);
            record::push_node(&mut body, old.map(|old| &**old), node);
        }
        self.changes.freed_nodes.iter().for_each(|&pointer| record::push_freed(&mut body, pointer));
        self.changes.written.iter().for_each(|written| record::push_data(&mut body, written));
        Ok(body)
    }

    pub(super) fn into_changes(self) -> (Changes, Totals) {
        (self.changes, self.totals)
    }
}

impl Nodes for Transaction<'_> {
    fn root(&self) -> Pointer {
        self.state.root()
    }

    fn recall(&self, key: Key) -> Option<Reach> {
        self.state.recall(key).filter(|_| !self.changes.is_reshaping())
    }

    fn remember(&self, reach: Reach) {
        if !self.changes.is_reshaping() {
            self.state.remember(reach);
        }
    }

    fn node(&self, pointer: Pointer) -> Attempt<&Node> {
        self.changed(pointer)
            .map_or_else(|| self.state.node(pointer), |index| Ok(&self.changes.nodes[index].0))
    }
}

impl NodesMut for Transaction<'_> {
    fn will_change(&mut self, key: Key, is_removal: bool) {
        if key.kind == Kind::Entry as u8 {
            self.listings.push((Region::of_entry(Ino(key.object), key.offset), is_removal));
        }
    }

    fn node_mut(&mut self, pointer: Pointer) -> Attempt<&mut Node> {
        let index = match self.changed(pointer) {
            Some(index) => index,
            None => {
                self.changes.nodes.push((self.state.shared(pointer)?.clone(), false));
                self.changes.nodes.len() - 1
            }
        };
        self.changes.has_changed_parent |= !self.changes.nodes[index].0.is_leaf();
        Ok(Arc::make_mut(&mut self.changes.nodes[index].0))
    }

    fn allocate(&mut self, level: u16) -> Attempt<Pointer> {
        let mut take = |purpose| -> Attempt<_> {
            let span = self.store.take(self.state, self.need, purpose, None, 1)?;
            self.changes.node_blocks.push(span);
            self.unmarked.push((span, true));
            Ok(span.start)
        };
        let pointer = Pointer::new(take(Purpose::Nodes)?, take(Purpose::Mirrors)?);
        self.changes.nodes.push((Arc::new(Node::empty(pointer, level)), true));
        Ok(pointer)
    }

    fn free(&mut self, pointer: Pointer) -> Attempt<()> {
        if let Some(index) = self.changed(pointer) {
            self.changes.nodes.swap_remove(index);
        }
        self.changes.freed_nodes.push(pointer);
        for span in pointer.copies().map(|copy| Span::new(copy, 1)) {
            self.check_in_area(span)?;
            self.unmarked.push((span, false));
        }
        Ok(())
    }
}

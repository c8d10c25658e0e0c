//! Writing the edited tree beside the old one.
//!
//! Leaves without edits are shared, so a repair needs little free space and most metadata keeps
//! its address. Edited leaves, the bitmaps and all interior nodes go to free blocks.

use super::allocation;
use super::block_set::BlockSet;
use super::census::is_allocation;
use super::examine::Examination;
use super::tree::Leaf;
use annealfs::address::{BLOCK_SIZE, Block, Span};
use annealfs::fs::store::{Anchor, write_back};
use annealfs::fs::tree::{Key, Node, Pointer};
use annealfs::fs::{Error, Result};
use annealfs::volume::{self, Volume};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use zerocopy::{FromZeros, IntoBytes};

/// A node's copies are taken from the two halves of this many free blocks, so that they lie apart.
const BATCH_BLOCKS: usize = 128;

#[derive(Clone)]
enum Child {
    Placed(Key, Pointer),
    /// A node that has no blocks yet.
    Fresh(Box<Node>),
}

/// Adds an item to the last child of `row`, or to a new one.
fn push(row: &mut Vec<Child>, key: Key, value: &[u8]) {
    if let Some(Child::Fresh(node)) = row.last_mut()
        && node.push(key, value)
    {
        return;
    }
    let mut node = Box::new(Node::empty(Pointer::new_zeroed(), 0));
    node.push(key, value);
    row.push(Child::Fresh(node));
}

/// The nodes of a new tree. They take the free pointers in order.
struct Builder<I> {
    free: I,
    nodes: Vec<Node>,
}

fn free_pointers(taken: &BlockSet, area: Span) -> impl Iterator<Item = Pointer> {
    let mut blocks = taken.absent(area);
    let batches = std::iter::from_fn(move || {
        let batch: Vec<Block> = blocks.by_ref().take(BATCH_BLOCKS).collect();
        let (homes, mirrors) = batch.split_at(batch.len() / 2);
        let pointers = homes.iter().zip(mirrors).map(|(&home, &mirror)| Pointer::new(home, mirror));
        (!homes.is_empty()).then(|| pointers.collect::<Vec<_>>())
    });
    batches.flatten()
}

impl<I: Iterator<Item = Pointer>> Builder<I> {
    fn start(&mut self, level: u16) -> Result<&mut Node> {
        let full = || volume::Error::Invalid("too few blocks are free for the repaired metadata".into());
        Ok(self.nodes.push_mut(Node::empty(self.free.next().ok_or_else(full)?, level)))
    }

    /// Builds a tree over `leaves`, of which there is at least one, and returns its root.
    fn build<'a>(&mut self, leaves: impl Iterator<Item = &'a Child>) -> Result<Pointer> {
        let place = |child: &Child| match child {
            Child::Placed(first, pointer) => Ok((*first, *pointer)),
            Child::Fresh(fresh) => {
                let node = self.start(0)?;
                fresh.items().for_each(|(key, value)| _ = node.push(key, value));
                Ok((fresh.key(0), node.pointer()))
            }
        };
        let mut row = leaves.map(place).collect::<Result<Vec<_>, Error>>()?;
        let mut level = 0;
        while row.len() > 1 {
            level += 1;
            let (mut above, mut children) = (Vec::new(), row.into_iter().peekable());
            while let Some((first, child)) = children.next() {
                let node = self.start(level)?;
                node.push(Key::MIN, child.as_bytes());
                while children.next_if(|(key, child)| node.push(*key, child.as_bytes())).is_some() {}
                above.push((first, node.pointer()));
            }
            row = above;
        }
        Ok(row[0].1)
    }
}

fn blocks_of(nodes: &[Node]) -> impl Iterator<Item = Block> {
    nodes.iter().flat_map(|node| node.pointer().copies())
}

/// Writes the nodes, and then the anchor that makes them the tree.
fn switch(volume: &Volume, nodes: Vec<Node>, anchor: &Anchor) -> Result<()> {
    let sealed = |mut node: Node| {
        node.seal(volume.seal());
        Arc::new(node)
    };
    write_back(volume, &nodes.into_iter().map(sealed).collect::<Vec<_>>(), anchor)
}

impl Examination<'_> {
    /// The root and the new nodes of a tree over `leaves`.
    fn lay_out<'a>(&self, leaves: impl Iterator<Item = &'a Child>) -> Result<(Pointer, Vec<Node>)> {
        let mut builder = Builder { free: free_pointers(&self.taken, self.reader.area), nodes: Vec::new() };
        Ok((builder.build(leaves)?, builder.nodes))
    }

    /// Links the salvaged leaves as they are. Were new leaves written first, a search after a cut
    /// could take them for the old ones' successors before all are there.
    pub fn relink(&mut self, volume: &Volume) -> Result<()> {
        let tree = &self.survey.tree;
        if tree.gaps.iter().all(|gap| gap.is_dead_leaf) || tree.leaves.is_empty() {
            return Ok(());
        }
        let leaves: Vec<Child> =
            tree.leaves.iter().map(|leaf| Child::Placed(leaf.first, leaf.pointer)).collect();
        let (root, nodes) = self.lay_out(leaves.iter())?;
        self.taken.insert_each(blocks_of(&nodes));
        self.survey.blocks.insert_each(blocks_of(&nodes));
        switch(volume, nodes, &Anchor { root, ..self.recovered.anchor })
    }

    /// The leaves of everything but the allocation, and the blocks of those that stay.
    fn edited_leaves(&self, moving: &BlockSet) -> Result<(Vec<Child>, BlockSet)> {
        let (tree, mut row, mut kept) = (&self.survey.tree, Vec::new(), BlockSet::default());
        let stays = |leaf: &&Leaf| {
            leaf.first.object > 0
                && tree.edits.range(leaf.first..=leaf.last).next().is_none()
                && !leaf.pointer.copies().iter().any(|&block| moving.contains(block))
        };
        let mut before: Option<&Leaf> = None;
        for next in tree.leaves.iter().filter(stays).map(Some).chain([None]) {
            let low = before.map_or(Unbounded, |leaf| Excluded(leaf.last));
            tree.scan(
                &self.reader,
                (low, next.map_or(Unbounded, |leaf| Excluded(leaf.first))),
                |key, value| {
                    if !is_allocation(key) {
                        push(&mut row, key, value);
                    }
                    Ok(())
                },
            )?;
            row.extend(next.map(|leaf| Child::Placed(leaf.first, leaf.pointer)));
            kept.insert_each(next.into_iter().flat_map(|leaf| leaf.pointer.copies()));
            before = next;
        }
        Ok((row, kept))
    }

    /// Makes the edits, and moves the leaves that have a copy in `moving`.
    pub fn rebuild(&self, volume: &Volume, moving: &BlockSet) -> Result<()> {
        let (leaves, mut used) = self.edited_leaves(moving)?;
        used.extend(&self.data);
        // The bitmaps record the new nodes, whose number depends on the bitmaps. Both only grow.
        let (root, nodes) = loop {
            let mut bitmaps = Vec::new();
            allocation::items(&used).for_each(|(key, value)| push(&mut bitmaps, key, &value));
            let (root, nodes) = self.lay_out(bitmaps.iter().chain(&leaves))?;
            if blocks_of(&nodes).all(|block| used.contains(block)) {
                break (root, nodes);
            }
            used.insert_each(blocks_of(&nodes));
        };
        self.reader.check_cancelled()?;
        let mut block = [0; BLOCK_SIZE];
        for &(source, target) in &self.copies {
            volume.read(source, &mut block)?;
            volume.write(target, &block)?;
        }
        let mut anchor = Anchor { root, totals: self.totals, ..self.recovered.anchor };
        anchor.totals.used_blocks = used.len().into();
        switch(volume, nodes, &anchor)?;

        // No later search can mistake a wiped node for a live one, and a write makes a drive replace a bad sector.
        let freed = self.survey.blocks.runs().flat_map(Span::blocks).chain(self.bad_blocks.iter().copied());
        for block in freed.filter(|&block| !used.contains(block)) {
            volume.write(block, &[0; BLOCK_SIZE])?;
        }
        Ok(volume.flush()?)
    }
}

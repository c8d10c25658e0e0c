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
/// The bitmaps of a large volume fill far more nodes than this, and are never held all at once.
const NODES_AT_ONCE: usize = 1024;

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

/// Writes both copies of nodes that nothing links yet. The device's cache merges the writes.
fn write_nodes(volume: &Volume, nodes: &[Arc<Node>]) -> Result<()> {
    let mut copies = nodes.iter().flat_map(|node| node.pointer().copies().map(|copy| (copy, node)));
    Ok(copies.try_for_each(|(copy, node)| volume.write(copy, node.as_bytes()))?)
}

/// Packs items into leaves, one leaf at a time.
fn packed(items: impl Iterator<Item = (Key, Vec<u8>)>) -> impl Iterator<Item = Child> {
    let (mut items, mut row) = (items, Vec::new());
    std::iter::from_fn(move || {
        while row.len() < 2
            && let Some((key, value)) = items.next()
        {
            push(&mut row, key, &value);
        }
        (!row.is_empty()).then(|| row.remove(0))
    })
}

/// Makes the nodes of a new tree, which take the free pointers in order, and gives each to `emit`.
struct Builder<'a, I> {
    free: I,
    emit: &'a mut dyn FnMut(Node) -> Result<()>,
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

impl<I: Iterator<Item = Pointer>> Builder<'_, I> {
    fn add(&mut self, level: u16, fill: impl FnOnce(&mut Node)) -> Result<Pointer> {
        let full = || volume::Error::Invalid("too few blocks are free for the repaired metadata".into());
        let pointer = self.free.next().ok_or_else(full)?;
        let mut node = Node::empty(pointer, level);
        fill(&mut node);
        (self.emit)(node).map(|()| pointer)
    }

    /// Builds a tree over `leaves`, of which there is at least one, and returns its root.
    fn build(&mut self, leaves: impl Iterator<Item = Child>) -> Result<Pointer> {
        let place = |child: Child| match child {
            Child::Placed(first, pointer) => Ok((first, pointer)),
            Child::Fresh(fresh) => {
                let fill = |node: &mut Node| fresh.items().for_each(|(key, value)| _ = node.push(key, value));
                Ok((fresh.key(0), self.add(0, fill)?))
            }
        };
        let mut row = leaves.map(place).collect::<Result<Vec<_>, Error>>()?;
        let mut level = 0;
        while row.len() > 1 {
            level += 1;
            let (mut above, mut children) = (Vec::new(), row.into_iter().peekable());
            while let Some((first, child)) = children.next() {
                let fill = |node: &mut Node| {
                    node.push(Key::MIN, child.as_bytes());
                    while children.next_if(|(key, child)| node.push(*key, child.as_bytes())).is_some() {}
                };
                above.push((first, self.add(level, fill)?));
            }
            row = above;
        }
        Ok(row[0].1)
    }
}

impl Examination<'_> {
    /// The blocks that the new nodes of a tree over `leaves` will take.
    fn needed_for(&self, leaves: impl Iterator<Item = Child>) -> Result<BlockSet> {
        let mut blocks = BlockSet::default();
        let emit = &mut |node: Node| {
            blocks.insert_each(node.pointer().copies());
            Ok(())
        };
        Builder { free: free_pointers(&self.taken, self.reader.area), emit }.build(leaves)?;
        Ok(blocks)
    }

    /// Writes those nodes, and then `anchor` with their root, which makes them the tree.
    fn switch(&self, volume: &Volume, leaves: impl Iterator<Item = Child>, anchor: Anchor) -> Result<()> {
        let mut nodes = Vec::new();
        let emit = &mut |mut node: Node| {
            if nodes.len() == NODES_AT_ONCE {
                write_nodes(volume, &std::mem::take(&mut nodes))?;
            }
            node.seal(volume.seal());
            nodes.push(Arc::new(node));
            Ok(())
        };
        let root = Builder { free: free_pointers(&self.taken, self.reader.area), emit }.build(leaves)?;
        let mut anchor = Anchor { root, ..anchor };
        anchor.renew_salt(volume);
        write_back(volume, &nodes, &anchor)
    }

    /// Links the salvaged leaves as they are. Were new leaves written first, a search after a cut
    /// could take them for the old ones' successors before all are there.
    pub fn relink(&mut self, volume: &Volume) -> Result<()> {
        let tree = &self.sound.tree;
        if tree.gaps.iter().all(|gap| gap.is_dead_leaf) || tree.leaves.is_empty() {
            return Ok(());
        }
        let leaves = || tree.leaves.iter().map(|leaf| Child::Placed(leaf.first, leaf.pointer));
        let blocks = self.needed_for(leaves())?;
        self.switch(volume, leaves(), self.recovered.anchor)?;
        self.taken.extend(&blocks);
        self.sound.blocks.extend(&blocks);
        Ok(())
    }

    /// The leaves of everything but the allocation, and the blocks of those that stay.
    fn edited_leaves(&self, moving: &BlockSet) -> Result<(Vec<Child>, BlockSet)> {
        let (tree, mut row, mut kept) = (&self.sound.tree, Vec::new(), BlockSet::default());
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
        loop {
            let needed = self.needed_for(packed(allocation::items(&used)).chain(leaves.iter().cloned()))?;
            let before = used.len();
            used.extend(&needed);
            if used.len() == before {
                break;
            }
        }
        self.reader.check_cancelled()?;
        let mut block = [0; BLOCK_SIZE];
        for &(source, target) in &self.copies {
            volume.read(source, &mut block)?;
            volume.write(target, &block)?;
        }
        let mut anchor = Anchor { totals: self.totals, ..self.recovered.anchor };
        anchor.totals.used_blocks = used.len().into();
        self.switch(volume, packed(allocation::items(&used)).chain(leaves), anchor)?;

        // No later search can mistake a wiped node for a live one, and a write makes a drive replace a bad sector.
        let freed = self.sound.blocks.runs().flat_map(Span::blocks).chain(self.bad_blocks.iter().copied());
        for block in freed.filter(|&block| !used.contains(block)) {
            volume.write(block, &[0; BLOCK_SIZE])?;
        }
        Ok(volume.flush()?)
    }
}

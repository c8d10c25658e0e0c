//! Reading the tree one level at a time, and checking both copies of every node.

use super::block_set::BlockSet;
use super::findings::Findings;
use super::reader::{Copies, Reader};
use super::tree::{Bounds, Gap, Leaf, Tree};
use annealfs::address::Block;
use annealfs::fs::tree::{Key, Node, Pointer};
use annealfs::fs::{Ino, Result};

/// The nodes that were found sound.
#[derive(Default)]
pub struct SoundNodes {
    pub tree: Tree,
    pub blocks: BlockSet,
    /// The copies to be written again, each with the node that belongs in it.
    pub bad_copies: Vec<(Block, Box<Node>)>,
    pub findings: Findings,
}

/// Whether a mount would accept `node` where it is linked.
fn belongs(node: &Node, level: Option<u16>, bounds: Bounds) -> bool {
    let Some(level) = level else { return true };
    let first = usize::from(!node.is_leaf());
    node.level() == level
        && !node.is_empty()
        && (first == node.len()
            || (node.key(first) >= bounds.low
                && bounds.high.is_none_or(|high| node.key(node.len() - 1) < high)))
}

impl SoundNodes {
    /// Reads the tree under `root`, and visits its items in key order.
    pub fn find(
        reader: &Reader,
        root: Pointer,
        mut visit: impl FnMut(Key, &[u8]) -> Result<()>,
    ) -> Result<Self> {
        let mut sound = Self::default();
        let (mut row, mut level) = (vec![(root, Bounds { low: Key::MIN, high: None })], None);
        while !row.is_empty() {
            let pointers: Vec<Pointer> = row.iter().map(|&(pointer, _)| pointer).collect();
            let (mut below, mut next_level) = (Vec::new(), None);
            reader.nodes(&pointers, |at, copies| {
                let (pointer, bounds) = row[at];
                let is_dead = copies.node.is_none();
                let Some(node) = sound.admit(reader, copies, |node| belongs(node, level, bounds)) else {
                    sound.lose(pointer, Gap { bounds, is_dead_leaf: is_dead && level == Some(0) }, is_dead);
                    return Ok(());
                };
                if node.is_leaf() {
                    sound.tree.leaves.extend((!node.is_empty()).then(|| Leaf::of(&node)));
                    return node.items().try_for_each(|(key, value)| visit(key, value));
                }
                next_level = Some(node.level() - 1);
                below.extend((0..node.len()).map(|index| {
                    let high = if index + 1 < node.len() { Some(node.key(index + 1)) } else { bounds.high };
                    (node.child(index), Bounds { low: bounds.low.max(node.key(index)), high })
                }));
                Ok(())
            })?;
            (row, level) = (below, next_level);
        }
        sound.tree.gaps.sort_by_key(|gap| (gap.bounds.low, gap.bounds.high.is_none(), gap.bounds.high));
        Ok(sound)
    }

    /// Takes a node into the tree if it `fits` and has two blocks of its own.
    pub fn admit(
        &mut self,
        reader: &Reader,
        copies: Copies,
        fits: impl FnOnce(&Node) -> bool,
    ) -> Option<Box<Node>> {
        let node = copies.node.filter(|node| fits(node))?;
        let blocks = node.pointer().copies();
        if blocks[0] == blocks[1]
            || blocks.iter().any(|&it| !reader.area.contains(it) || self.blocks.contains(it))
        {
            return None;
        }
        self.blocks.insert_each(blocks);
        for bad in (0..2).filter(|&copy| !copies.is_good[copy]) {
            let other = if copies.is_good[1 - bad] { "its other copy" } else { "its copy in the hot area" };
            let text = format!("the metadata in block {} is damaged; {other} is whole", blocks[bad]);
            let owner = node.items().map(|(key, _)| Ino(key.object)).find(|&ino| ino >= Ino::ROOT);
            self.findings.safe(owner.filter(|_| node.is_leaf()), text);
            self.bad_copies.push((blocks[bad], node.clone()));
        }
        Some(node)
    }

    fn lose(&mut self, pointer: Pointer, gap: Gap, is_dead: bool) {
        let [home, mirror] = pointer.copies();
        let what = if is_dead { "is damaged in both copies" } else { "does not belong where it is linked" };
        self.findings.lossy(None, format!("the metadata in blocks {home} and {mirror} {what}"));
        self.tree.gaps.push(gap);
    }
}

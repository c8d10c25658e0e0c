use super::*;
use crate::address::Block;
use crate::volume::Seal;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use std::collections::BTreeMap;
use zerocopy::IntoBytes;

/// A tree whose nodes are all in memory.
pub struct MemoryTree {
    nodes: BTreeMap<Block, Node>,
    allocated: u64,
}

impl MemoryTree {
    pub fn new() -> Self {
        let mut tree = Self { nodes: BTreeMap::new(), allocated: 0 };
        tree.allocate(0).unwrap();
        tree
    }
}

impl Nodes for MemoryTree {
    fn root(&self) -> Pointer {
        Pointer::new(Block(0), Block(0))
    }

    fn node(&self, pointer: Pointer) -> Attempt<&Node> {
        Ok(&self.nodes[&pointer.home()])
    }
}

impl NodesMut for MemoryTree {
    fn node_mut(&mut self, pointer: Pointer) -> Attempt<&mut Node> {
        self.nodes.get_mut(&pointer.home()).ok_or(Abort::Uncached(pointer))
    }

    fn allocate(&mut self, level: u16) -> Attempt<Pointer> {
        let pointer = Pointer::new(Block(self.allocated), Block(self.allocated));
        self.allocated += 1;
        self.nodes.insert(pointer.home(), Node::empty(pointer, level));
        Ok(pointer)
    }

    fn free(&mut self, pointer: Pointer) -> Attempt<()> {
        self.nodes.remove(&pointer.home()).map(drop).ok_or(Abort::Uncached(pointer))
    }
}

type Items = BTreeMap<Key, Vec<u8>>;

fn assert_holds(tree: &MemoryTree, items: &Items) {
    let found = tree.range(Key::MIN, Key::new(u64::MAX, Kind::Orphan, 0), usize::MAX).unwrap();
    assert!(found.into_iter().eq(items.iter().map(|(&key, value)| (key, &value[..]))));
    let seal = Seal(7);
    for mut node in tree.nodes.values().cloned() {
        node.seal(seal);
        assert!(Node::decode(node.as_bytes(), seal).is_some());
    }
    let children: usize = tree.nodes.values().filter(|node| !node.is_leaf()).map(Node::len).sum();
    assert_eq!(children + 1, tree.nodes.len(), "a node has leaked");
}

#[test]
fn random_edits_and_searches_agree_with_a_map_while_the_tree_grows_three_levels_and_shrinks() {
    let (mut tree, mut items, mut random) = (MemoryTree::new(), Items::new(), SmallRng::seed_from_u64(1));
    for step in 0..20_000 {
        let kind = [Kind::Extent, Kind::Entry][random.random_range(0..2)];
        let key = Key::new(random.random_range(0..4), kind, random.random_range(0..600));
        if random.random_range(0..4) == 0 {
            assert_eq!(tree.remove(key).unwrap(), items.remove(&key).is_some());
        } else {
            let length = [0, 9, MOST_VALUE_BYTES, random.random_range(0..MOST_VALUE_BYTES)][step % 4];
            tree.put(key, &vec![step as u8; length]).unwrap();
            items.insert(key, vec![step as u8; length]);
        }
        let key = key.at(random.random_range(0..600));
        assert_eq!(tree.get(key).unwrap(), items.get(&key).map(Vec::as_slice));
        let before = items.range(key.at(0)..=key).next_back().map(|(&key, value)| (key, &value[..]));
        assert_eq!(tree.at_or_before(key).unwrap(), before);
    }
    assert!(tree.node(tree.root()).unwrap().level() >= 2);
    let mut keys: Vec<Key> = items.keys().copied().collect();
    keys.shuffle(&mut random);
    for (step, key) in keys.into_iter().enumerate() {
        if step % 500 == 0 {
            assert_holds(&tree, &items);
        }
        assert_eq!(tree.remove(key).unwrap(), items.remove(&key).is_some());
    }
    assert_holds(&tree, &items);
    assert_eq!(tree.nodes.len(), 1);
}

#[test]
fn items_added_in_order_fill_their_nodes_and_can_be_removed_from_either_end() {
    for from_the_front in [false, true] {
        let mut tree = MemoryTree::new();
        let mut items: Items = (0..8000).map(|at| (Key::new(1, Kind::Entry, at), vec![1; 100])).collect();
        items.iter().for_each(|(&key, value)| tree.put(key, value).unwrap());
        assert!(tree.nodes.len() * node::CAPACITY < items.len() * node::footprint(&[1; 100]) * 11 / 10);
        while let Some((key, _)) = if from_the_front { items.pop_first() } else { items.pop_last() } {
            assert!(tree.remove(key).unwrap());
            if items.len().is_multiple_of(1000) {
                assert_holds(&tree, &items);
            }
        }
    }
}

#[test]
fn items_added_in_falling_order_fill_their_nodes_wherever_they_start() {
    for lead in (0..120).step_by(7) {
        let (mut tree, mut items) = (MemoryTree::new(), Items::new());
        for key in (0..lead).chain((1000..6000).rev()).map(|at| Key::new(1, Kind::Extent, at)) {
            tree.put(key, &[1; 100]).unwrap();
            items.insert(key, vec![1; 100]);
        }
        assert_holds(&tree, &items);
        assert!(tree.nodes.len() * node::CAPACITY < items.len() * node::footprint(&[1; 100]) * 3 / 2);
    }
}

#[test]
fn packing_and_relocating_keep_every_item() {
    let (mut tree, mut random) = (MemoryTree::new(), SmallRng::seed_from_u64(3));
    let mut items: Items =
        (0..20_000).map(|at| (Key::new(1, Kind::Entry, at), vec![at as u8; 100])).collect();
    items.iter().for_each(|(&key, value)| tree.put(key, value).unwrap());
    items.retain(|&key, _| random.random_bool(0.4) || !tree.remove(key).unwrap());
    let mut next = Some(Key::MIN);
    while let Some(key) = next {
        next = arrange::pack(&mut tree, key).unwrap();
    }
    assert!(tree.nodes.len() * arrange::PACKED_BYTES < items.len() * node::footprint(&[1; 100]) * 11 / 10);
    for (&key, level) in items.keys().step_by(50).zip([0, 1].into_iter().cycle()) {
        let to = tree.allocate(level).unwrap();
        arrange::relocate(&mut tree, key, to).unwrap();
        assert!(arrange::is_linked(&tree, key, level, to).unwrap());
    }
    assert_holds(&tree, &items);
}

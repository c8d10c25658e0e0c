//! Adding, changing and removing items.

use super::node::{CAPACITY, footprint};
use super::{Attempt, Key, MOST_VALUE_BYTES, Node, Nodes, Pointer};
use crate::fs::Error;
use zerocopy::IntoBytes;

/// A node that uses fewer bytes is joined to a neighbour if there is room.
const SMALL: usize = CAPACITY / 4;

/// The interior nodes above a leaf, each with the index of the child taken.
type Path = Vec<(Pointer, usize)>;

/// A store of nodes that can change, and the edits that it allows.
pub trait NodesMut: Nodes + Sized {
    fn node_mut(&mut self, pointer: Pointer) -> Attempt<&mut Node>;

    /// Makes an empty node.
    fn allocate(&mut self, level: u16) -> Attempt<Pointer>;

    fn free(&mut self, pointer: Pointer) -> Attempt<()>;

    /// Is told each key that is about to be put or removed.
    fn will_change(&mut self, _key: Key, _is_removal: bool) {}

    /// Adds an item, or replaces the one with its key.
    fn put(&mut self, key: Key, value: &[u8]) -> Attempt<()> {
        assert!(value.len() <= MOST_VALUE_BYTES);
        self.will_change(key, false);
        let leaf = self.leaf(key)?.node;
        let (pointer, found) = (leaf.pointer(), leaf.search(key));
        if found.is_ok_and(|index| leaf.value(index) == value) {
            return Ok(());
        }
        let replaced = found.map_or(0, |index| footprint(leaf.value(index)));
        let splits = leaf.used() - replaced + footprint(value) > CAPACITY;
        let path = if splits { path_to(self, key)? } else { Path::new() };
        let leaf = self.node_mut(pointer)?;
        let index = match found {
            Ok(index) if value.len() <= leaf.value(index).len() => {
                leaf.overwrite(index, value);
                return Ok(());
            }
            Ok(index) => {
                leaf.remove(index);
                index
            }
            Err(index) => index,
        };
        insert(self, path, pointer, index, key, value)
    }

    /// Removes an item, and returns whether there was one.
    fn remove(&mut self, key: Key) -> Attempt<bool> {
        self.will_change(key, true);
        let leaf = self.leaf(key)?.node;
        let (pointer, Ok(index)) = (leaf.pointer(), leaf.search(key)) else { return Ok(false) };
        let is_small = leaf.used() - footprint(leaf.value(index)) < SMALL;
        let path = is_small.then(|| path_to(self, key)).transpose()?;
        self.node_mut(pointer)?.remove(index);
        path.map_or(Ok(()), |path| shrink(self, path, pointer)).map(|()| true)
    }
}

pub(super) fn path_to(tree: &impl Nodes, key: Key) -> Attempt<Path> {
    let mut path = Path::new();
    tree.descend(key, |pointer, index| path.push((pointer, index)))?;
    Ok(path)
}

fn insert(
    tree: &mut impl NodesMut,
    mut path: Path,
    pointer: Pointer,
    index: usize,
    key: Key,
    value: &[u8],
) -> Attempt<()> {
    let node = tree.node_mut(pointer)?;
    if node.insert(index, key, value) {
        return Ok(());
    }
    let full = node.clone();
    let mut items: Vec<_> = full.items().collect();
    items.insert(index, (key, value));
    if let Some(&(parent, at)) = path.last()
        && share_with_neighbour(tree, parent, at, &items)?
    {
        return Ok(());
    }
    let (left_items, right_items) = items.split_at(split_point(&items, index));
    let (parent, level) = (path.pop(), full.level());
    let left = if parent.is_some() { pointer } else { tree.allocate(level)? };
    let right = tree.allocate(level)?;
    fill(tree, left, level, left_items)?;
    fill(tree, right, level, right_items)?;
    let separator = right_items[0].0;
    match parent {
        Some((parent, at)) => {
            tree.node_at(parent, level + 1)?;
            insert(tree, path, parent, at + 1, separator, right.as_bytes())
        }
        None => fill(tree, pointer, level + 1, &[(Key::MIN, left.as_bytes()), (separator, right.as_bytes())]),
    }
}

/// Spreads `items`, which overflow the child at `index`, over it and a neighbour that has room.
/// Splitting alone would leave nearly empty nodes behind items that come in falling order.
fn share_with_neighbour(
    tree: &mut impl NodesMut,
    parent: Pointer,
    index: usize,
    items: &[(Key, &[u8])],
) -> Attempt<bool> {
    let above = tree.node(parent)?;
    // A neighbour is not worth a read.
    let with_room = |other: usize| {
        let node =
            (other < above.len()).then(|| tree.node_at(above.child(other), above.level() - 1).ok())??;
        (node.used() + SMALL <= CAPACITY).then(|| (other, node.clone()))
    };
    let Some((other, neighbour)) = with_room(index + 1).or_else(|| with_room(index.checked_sub(1)?)) else {
        return Ok(false);
    };
    let (theirs, right): (Vec<_>, _) = (neighbour.items().collect(), index.max(other));
    let halves = if other < index { [&theirs, items] } else { [items, &theirs] };
    let mut all = halves.concat();
    if !neighbour.is_leaf() {
        all[halves[0].len()].0 = above.key(right);
    }
    let (low, high) = all.split_at(fitting(&all, bytes(&all) / 2));
    if bytes(high) > CAPACITY || !all.is_sorted_by(|left, right| left.0 < right.0) {
        return Ok(false);
    }
    let children = [above.child(right - 1), above.child(right)];
    set_child(tree.node_mut(parent)?, right, high[0].0, children[1]);
    fill(tree, children[0], neighbour.level(), low)?;
    fill(tree, children[1], neighbour.level(), high).map(|()| true)
}

pub(super) fn set_child(parent: &mut Node, index: usize, key: Key, child: Pointer) {
    parent.set_key(index, key);
    parent.overwrite(index, child.as_bytes());
}

fn bytes(items: &[(Key, &[u8])]) -> usize {
    items.iter().map(|(_, value)| footprint(value)).sum()
}

/// How many of the first items fit in `limit` bytes.
fn fitting(items: &[(Key, &[u8])], limit: usize) -> usize {
    let mut used = 0;
    let fits = |(_, value): &&(Key, &[u8])| {
        used += footprint(value);
        used <= limit
    };
    items.iter().take_while(fits).count()
}

/// Splits in the middle, or after a new item in the upper half: most items are added in rising
/// order, and those then fill their nodes.
fn split_point(items: &[(Key, &[u8])], new: usize) -> usize {
    fitting(items, bytes(items) / 2).max(new + 1).min(fitting(items, CAPACITY - CAPACITY / 32))
}

pub(super) fn fill(
    tree: &mut impl NodesMut,
    pointer: Pointer,
    level: u16,
    items: &[(Key, &[u8])],
) -> Attempt<()> {
    let node = tree.node_mut(pointer)?;
    *node = Node::empty(pointer, level);
    let fitted = items.iter().all(|&(key, value)| node.push(key, value));
    assert!(fitted, "each half of a split fits a node");
    node.open_first_key();
    Ok(())
}

/// After a removal from `pointer`: frees it if it is empty, or joins it to a neighbour if it is small.
pub(super) fn shrink(tree: &mut impl NodesMut, mut path: Path, mut pointer: Pointer) -> Attempt<()> {
    while let Some((parent, index)) = path.pop() {
        let node = tree.node(pointer)?;
        let gone = match node.used() {
            0 => index,
            used if used < SMALL => match join_neighbours(tree, parent, index)? {
                Some(right) => right,
                None => return Ok(()),
            },
            _ => return Ok(()),
        };
        let above = tree.node_mut(parent)?;
        let child = above.child(gone);
        above.remove(gone);
        above.open_first_key();
        tree.free(child)?;
        pointer = parent;
    }
    lower_root(tree)
}

/// Moves the items of a child into the one before it, and returns the index of the emptied child.
fn join_neighbours(tree: &mut impl NodesMut, parent: Pointer, index: usize) -> Attempt<Option<usize>> {
    let above = tree.node(parent)?;
    for right in [index, index + 1].into_iter().filter(|right| (1..above.len()).contains(right)) {
        let into = tree.node_at(above.child(right - 1), above.level() - 1)?;
        let from = tree.node_at(above.child(right), above.level() - 1)?;
        if into.used() + from.used() > CAPACITY * 3 / 4 {
            continue;
        }
        let first = if from.is_leaf() { from.key(0) } else { above.key(right) };
        if into.key(into.len() - 1) >= first || (from.len() > 1 && from.key(1) <= first) {
            return Err(Error::damaged(format!("the keys under block {} overlap", parent.home())).into());
        }
        let (into, from) = (into.pointer(), from.clone());
        let into = tree.node_mut(into)?;
        for (index, (key, value)) in from.items().enumerate() {
            into.push(if index == 0 { first } else { key }, value);
        }
        return Ok(Some(right));
    }
    Ok(None)
}

/// Pulls an only child up into the root, which keeps its place.
fn lower_root(tree: &mut impl NodesMut) -> Attempt<()> {
    loop {
        let root = tree.node(tree.root())?;
        if root.is_leaf() || root.len() > 1 {
            return Ok(());
        }
        if root.is_empty() {
            return fill(tree, tree.root(), 0, &[]);
        }
        let child = tree.node_at(root.child(0), root.level() - 1)?.clone();
        fill(tree, tree.root(), child.level(), &child.items().collect::<Vec<_>>())?;
        tree.free(child.pointer())?;
    }
}

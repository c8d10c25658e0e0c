//! Packing leaves and moving nodes. No item changes.

use super::edit::{fill, path_to, set_child, shrink};
use super::node::{CAPACITY, footprint};
use super::{Attempt, Key, Node, Nodes, NodesMut, Pointer};
use crate::fs::Error;

/// A packed leaf keeps room for two more files, so that the next change seldom splits it.
pub const PACKED_BYTES: usize = CAPACITY - CAPACITY / 16;
/// As many leaves as one transaction should rewrite: 64 KiB of journal.
pub const LEAVES_AT_ONCE: usize = 16;

/// The leaves under one parent.
pub struct Siblings {
    /// The keys that belong in them: from `low` up to, and not including, `high`.
    pub low: Key,
    pub high: Option<Key>,
    /// Each with the first key that belongs in it. There are none while the root is the only node.
    pub leaves: Vec<(Key, Pointer)>,
    /// The interior nodes above them but for the root, each with its level.
    pub ancestors: Vec<(u16, Pointer)>,
}

/// The leaf of `key` and its siblings. None of them needs to be read for it.
pub fn siblings(tree: &impl Nodes, key: Key) -> Attempt<Siblings> {
    let mut found = Siblings { low: Key::MIN, high: None, leaves: Vec::new(), ancestors: Vec::new() };
    let mut node = tree.node(tree.root())?;
    while node.level() > 1 {
        let index = node.search(key).unwrap_or_else(|after| after - 1);
        found.low = found.low.max(node.key(index));
        found.high = if index + 1 < node.len() { Some(node.key(index + 1)) } else { found.high };
        node = tree.node_at(node.child(index), node.level() - 1)?;
        found.ancestors.push((node.level(), node.pointer()));
    }
    if !node.is_leaf() {
        found.leaves =
            (0..node.len()).map(|index| (node.key(index).max(found.low), node.child(index))).collect();
    }
    Ok(found)
}

/// Puts the items of the leaf of `key` and of the next few into fewer leaves, if they fit. Returns
/// the key at which to go on.
pub fn pack(tree: &mut impl NodesMut, key: Key) -> Attempt<Option<Key>> {
    let mut path = path_to(tree, key)?;
    let Some((parent, first)) = path.pop() else { return Ok(None) };
    let Siblings { high, leaves, .. } = siblings(tree, key)?;
    let (group, later) = leaves[first..].split_at(LEAVES_AT_ONCE.min(leaves.len() - first));
    let old =
        group.iter().map(|&(_, leaf)| tree.node_at(leaf, 0).cloned()).collect::<Attempt<Vec<Node>>>()?;
    let items: Vec<_> = old.iter().flat_map(Node::items).collect();
    if !items.is_sorted_by(|left, right| left.0 < right.0) {
        return Err(Error::damaged(format!("the keys under block {} overlap", parent.home())).into());
    }
    let mut used = 0;
    let packed: Vec<_> = items
        .chunk_by(|item, next| {
            used += footprint(item.1);
            let fits = used + footprint(next.1) <= PACKED_BYTES;
            used *= usize::from(fits);
            fits
        })
        .collect();
    if packed.len() >= group.len() {
        return Ok(later.first().map(|&(next, _)| next).or(high));
    }
    for index in (packed.len()..group.len()).rev() {
        tree.node_mut(parent)?.remove(first + index);
        tree.free(group[index].1)?;
    }
    for (index, (items, &(_, leaf))) in packed.iter().zip(group).enumerate() {
        fill(tree, leaf, 0, items)?;
        if index > 0 {
            set_child(tree.node_mut(parent)?, first + index, items[0].0, leaf);
        }
    }
    shrink(tree, path, parent)?;
    // The last leaf may have room for more.
    Ok(if later.is_empty() { high } else { packed.last().map(|items| items[0].0) })
}

/// Whether `pointer` is the node at `level` on the way to `key`, and not the root.
pub fn is_linked(tree: &impl Nodes, key: Key, level: u16, pointer: Pointer) -> Attempt<bool> {
    Ok(link_to(tree, key, level)?.is_some_and(|(parent, index)| parent.child(index) == pointer))
}

fn link_to(tree: &impl Nodes, key: Key, level: u16) -> Attempt<Option<(&Node, usize)>> {
    let path = path_to(tree, key)?;
    let link = path.iter().rev().nth(level.into());
    link.map(|&(parent, index)| Ok((tree.node(parent)?, index))).transpose()
}

/// Lets the empty node `to` take the place of the one at its level on the way to `key`.
pub fn relocate(tree: &mut impl NodesMut, key: Key, to: Pointer) -> Attempt<()> {
    let level = tree.node(to)?.level();
    let (above, index) = link_to(tree, key, level)?.ok_or(Error::Invalid)?;
    let (parent, separator, old) =
        (above.pointer(), above.key(index), tree.node(above.child(index))?.clone());
    fill(tree, to, level, &old.items().collect::<Vec<_>>())?;
    set_child(tree.node_mut(parent)?, index, separator, to);
    tree.free(old.pointer())
}

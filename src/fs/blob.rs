//! Byte strings that are kept in the tree as numbered parts: tiny files, symlinks, attributes.

use super::Ino;
use super::tree::{Attempt, Kind, MOST_VALUE_BYTES, Nodes, NodesMut};

const MOST_PARTS: usize = 96;
pub const MOST_BYTES: usize = MOST_PARTS * MOST_VALUE_BYTES;

/// Empty if there is none.
pub fn load(tree: &impl Nodes, ino: Ino, kind: Kind) -> Attempt<Vec<u8>> {
    let parts = tree.range(ino.key(kind, 0), ino.key(kind, u64::MAX), MOST_PARTS)?;
    Ok(parts.into_iter().flat_map(|(_, part)| part).copied().collect())
}

/// Storing nothing removes it.
pub fn store(tree: &mut impl NodesMut, ino: Ino, kind: Kind, bytes: &[u8]) -> Attempt<()> {
    let mut next = 0;
    for part in bytes.chunks(MOST_VALUE_BYTES) {
        tree.put(ino.key(kind, next), part)?;
        next += 1;
    }
    while tree.remove(ino.key(kind, next))? {
        next += 1;
    }
    Ok(())
}

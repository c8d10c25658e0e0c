//! How the leaves of the tree lie.

use super::reader::Reader;
use crate::address::Block;
use crate::drive::{Costs, Uses};
use crate::fs::Result;
use crate::fs::tree::arrange::PACKED_BYTES;
use crate::fs::tree::{Key, Nodes};

/// Leaves are read with their neighbours, about this many at a time.
const CLUSTER_BLOCKS: u64 = 32;
/// Leaves stay cached far longer than data does, so they are read from the disk less often.
const READS: Uses = Uses(Uses::PRESUMED.0 / 4.0);

/// The leaves under one parent.
#[derive(Clone, Copy)]
pub struct LeafGroup {
    pub low: Key,
    pub high: Option<Key>,
    /// How many leaves its items need.
    pub packed: u64,
    /// How many requests read it now.
    pub clusters: u64,
}

pub fn clusters(homes: impl Iterator<Item = Block>) -> u64 {
    let mut clusters: Vec<u64> = homes.map(|home| home.0 / CLUSTER_BLOCKS).collect();
    clusters.sort_unstable();
    clusters.dedup();
    clusters.len() as u64
}

/// Reads the leaf of `key` and its siblings.
pub fn assess(reader: &Reader, key: Key) -> Result<LeafGroup> {
    let (siblings, mut bytes) = (reader.load_siblings(key)?, 0);
    for &(low, _) in &siblings.leaves {
        let used = reader.filesystem.store.query(|tree| Ok(tree.leaf(low)?.node.used()));
        bytes += reader.tolerate(used)?.unwrap_or(PACKED_BYTES);
    }
    let clusters = clusters(siblings.leaves.iter().map(|(_, leaf)| leaf.home()));
    Ok(LeafGroup {
        low: siblings.low,
        high: siblings.high,
        packed: bytes.div_ceil(PACKED_BYTES) as u64,
        clusters,
    })
}

impl LeafGroup {
    /// How much sooner it would be read if it were packed into one run, wherever that starts.
    pub fn gain_ms(&self, costs: &Costs) -> f64 {
        self.clusters.saturating_sub(self.packed.div_ceil(CLUSTER_BLOCKS) + 1) as f64 * costs.reaching_ms
    }

    pub fn pays(&self, costs: &Costs, force: bool) -> bool {
        READS
            .repay(self.gain_ms(costs), if force { costs.reaching_ms } else { costs.copying_ms(self.packed) })
    }
}

//! ext2, ext3 and ext4, which keep a spare at the start of some groups of blocks.

use super::{Header, Kind, MOST_PLACES};

pub const KIND: Kind = Kind {
    name: "ext2, ext3 or ext4",
    magic_at: 56,
    magics: &[b"\x53\xef"],
    is_sound,
    first: Some(1024),
    usual,
    others,
};

/// The block sizes that most machines can mount, and the others.
const COMMON_BLOCK_BYTES: [u64; 3] = [1 << 10, 2 << 10, 4 << 10];
const RARE_BLOCK_BYTES: [u64; 4] = [8 << 10, 16 << 10, 32 << 10, 64 << 10];
const MOST_USUAL_GROUP_BLOCKS: u64 = 65_528;

#[derive(Clone, Copy)]
struct Groups {
    start: u64,
    bytes: u64,
}

impl Groups {
    fn usual(block_bytes: u64) -> Self {
        let start = if block_bytes == 1024 { 1024 } else { 0 };
        Self { start, bytes: block_bytes * (8 * block_bytes).min(MOST_USUAL_GROUP_BLOCKS) }
    }

    fn place(self, group: u64) -> u64 {
        self.start.saturating_add(group.saturating_mul(self.bytes))
    }

    /// The places of group 1 and of the powers of 3, 5 and 7, in order.
    fn sparse(self, size: u64) -> Vec<u64> {
        let powers = |base: u64| {
            let groups = std::iter::successors(Some(1), move |&group: &u64| group.checked_mul(base));
            groups.map(move |group| self.place(group)).take_while(move |&place| place < size)
        };
        let mut places: Vec<u64> = [3, 5, 7].into_iter().flat_map(powers).collect();
        places.sort_unstable();
        places.dedup();
        places
    }

    /// The one that e2fsck tries first, and the one that is least likely to have been written over.
    fn ends(self, size: u64) -> impl Iterator<Item = u64> {
        let places = self.sparse(size);
        [places.first().copied(), places.last().copied()].into_iter().flatten()
    }
}

pub fn likeliest(size: u64) -> impl Iterator<Item = u64> {
    COMMON_BLOCK_BYTES.into_iter().flat_map(move |bytes| Groups::usual(bytes).ends(size))
}

fn usual(size: u64) -> Vec<u64> {
    let common = COMMON_BLOCK_BYTES.into_iter().flat_map(|bytes| Groups::usual(bytes).sparse(size));
    common.chain(RARE_BLOCK_BYTES.into_iter().flat_map(|bytes| Groups::usual(bytes).ends(size))).collect()
}

fn is_sound(header: &Header) -> bool {
    let [first_block, block_shift, group_blocks, revision] = [20, 24, 32, 76].map(|at| header.little(at, 4));
    first_block <= 1 && block_shift <= 6 && group_blocks >= 8 && revision <= 1
}

fn others(header: &Header, size: u64) -> Vec<u64> {
    const SPARSE_SUPER: u64 = 1;
    if !is_sound(header) {
        return Vec::new();
    }
    let block_bytes = 1024 << header.little(24, 4);
    let groups =
        Groups { start: header.little(20, 4) * block_bytes, bytes: header.little(32, 4) * block_bytes };
    // Without the feature every group has a spare. One that is wiped already is no reason to look again.
    if header.little(100, 4) & SPARSE_SUPER == 0 && KIND.matches(header) {
        return (1..MOST_PLACES as u64)
            .map(|group| groups.place(group))
            .take_while(|&it| it < size)
            .collect();
    }
    // With sparse_super2 it names two groups.
    let named = [588, 592].map(|at| header.little(at, 4)).into_iter().filter(|&group| group > 0);
    groups.sparse(size).into_iter().chain(named.map(|group| groups.place(group))).collect()
}

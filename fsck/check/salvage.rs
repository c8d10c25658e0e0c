//! Finding the leaves to which no link is left.
//!
//! A freed leaf still passes its checksum. The bitmaps tell the live ones from those; where they
//! cannot, the leaf with the newest inode wins.

use super::Stage;
use super::block_set::{BlockSet, full_bitmap};
use super::reader::Reader;
use super::sound::SoundNodes;
use super::tree::Leaf;
use annealfs::address::{Block, Span};
use annealfs::fs::file::extent::Extent;
use annealfs::fs::space::bitmap::{self, Bitmap, GROUP_BLOCKS};
use annealfs::fs::tree::{Key, Kind, Node, Pointer};
use annealfs::fs::{Ino, Inode, Result, Time};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use zerocopy::FromBytes;

const SWEEP_BLOCKS: u64 = 1 << 16;
/// How many rival sets of bitmaps are tried.
const MOST_TRIALS: usize = 64;

/// Those of full groups, which are most on a large volume, take no room: they are `None`.
type Bitmaps = BTreeMap<u64, Option<Box<Bitmap>>>;

struct Candidate {
    leaf: Leaf,
    newest: Option<Time>,
    bitmaps: Bitmaps,
    reserved: Vec<Span>,
}

fn decode_bitmap(key: Key, value: &[u8]) -> Option<(u64, Option<Box<Bitmap>>)> {
    let bitmap =
        Bitmap::read_from_bytes(value).ok().filter(|_| key == Key::global(Kind::Bitmap, key.offset))?;
    Some((key.offset, (bitmap != full_bitmap()).then(|| Box::new(bitmap))))
}

impl Candidate {
    fn of(node: &Node) -> Self {
        let of_kind = |kind: Kind| node.items().filter(move |(key, _)| key.kind == kind as u8);
        let inodes = of_kind(Kind::Inode).filter_map(|(key, value)| Inode::decode(Ino(key.object), value));
        let extents = of_kind(Kind::Extent).filter_map(|(key, value)| Extent::decode(key.offset, value));
        Self {
            leaf: Leaf::of(node),
            newest: inodes.map(|inode| inode.changed).max(),
            bitmaps: node.items().filter_map(|(key, value)| decode_bitmap(key, value)).collect(),
            reserved: extents.filter(|extent| !extent.is_written()).map(|extent| extent.span).collect(),
        }
    }

    /// Whether the bitmaps show both copies used, if they show them.
    fn is_live(&self, bitmaps: &Bitmaps) -> Option<bool> {
        let shown = |block: Block| {
            Some(bitmaps.get(&(block.0 / GROUP_BLOCKS))?.as_ref().is_none_or(|it| it.is_used(block)))
        };
        match self.leaf.pointer.copies().map(shown) {
            [Some(false), _] | [_, Some(false)] => Some(false),
            [home, mirror] => home.and(mirror),
        }
    }
}

/// Leaves that do not overlap, by their first keys.
#[derive(Default)]
struct Row(BTreeMap<Key, Leaf>);

impl Row {
    fn add(&mut self, leaf: Leaf) -> bool {
        let fits = self.0.range(..=leaf.last).next_back().is_none_or(|(_, before)| before.last < leaf.first);
        fits && self.0.insert(leaf.first, leaf).is_none()
    }
}

/// Adds the live leaves that belong in the tree's gaps. `data` holds the blocks of the files that
/// are still linked, and `used_blocks` is what the anchor counts.
pub fn salvage(reader: &Reader, sound: &mut SoundNodes, data: &BlockSet, used_blocks: u64) -> Result<()> {
    if sound.tree.gaps.iter().all(|gap| gap.is_dead_leaf) {
        return Ok(());
    }
    let all = Key::global(Kind::Bitmap, 0)..=Key::global(Kind::Bitmap, u64::MAX);
    let linked: Bitmaps = sound.tree.collect(reader, all, decode_bitmap)?.into_iter().collect();
    let mut candidates = search(reader, sound, data, &linked)?;
    let bitmaps = choose_bitmaps(&candidates, linked, used_blocks);
    candidates.retain(|candidate| candidate.is_live(&bitmaps) != Some(false));
    // Reserving a block makes it used without overwriting it.
    let mut reserved = BlockSet::default();
    candidates.iter().flat_map(|it| &it.reserved).for_each(|&span| _ = reserved.insert(span));
    candidates.retain(|candidate| !candidate.leaf.pointer.copies().iter().all(|&it| reserved.contains(it)));
    candidates.sort_by_key(|candidate| Reverse((candidate.is_live(&bitmaps), candidate.newest)));

    let mut row = Row(sound.tree.leaves.iter().map(|&leaf| (leaf.first, leaf)).collect());
    let pointers: Vec<Pointer> = candidates.iter().map(|candidate| candidate.leaf.pointer).collect();
    let mut leaves = sound.tree.leaves.clone();
    reader.nodes(&pointers, |_, copies| {
        let fits = |node: &Node| node.is_leaf() && !node.is_empty() && row.add(Leaf::of(node));
        leaves.extend(sound.admit(reader, copies, fits).map(|node| Leaf::of(&node)));
        Ok(())
    })?;
    let found = leaves.len() - sound.tree.leaves.len();
    reader
        .observer
        .note(&format!("a search of the volume found {found} leaves of metadata that had no link"));
    leaves.sort_unstable_by_key(|leaf| leaf.first);
    sound.tree.set_leaves(leaves);
    Ok(())
}

/// Reads every block that could hold an unlinked leaf.
fn search(reader: &Reader, sound: &SoundNodes, data: &BlockSet, linked: &Bitmaps) -> Result<Vec<Candidate>> {
    let mut candidates = BTreeMap::new();
    let mut consider = |node: &Node| {
        let is_wanted = node.is_leaf()
            && !node.is_empty()
            && sound
                .tree
                .gap_at(&(node.key(0)..=node.key(node.len() - 1)))
                .is_some_and(|gap| !gap.is_dead_leaf);
        if is_wanted && !sound.blocks.contains(node.pointer().home()) {
            candidates.entry(node.pointer().copies()).or_insert_with(|| Candidate::of(node));
        }
    };
    reader.replayed.iter().for_each(|node| consider(node));
    for part in reader.area.chunks(SWEEP_BLOCKS) {
        reader.observer.progress(Stage::Search, part.start - reader.area.start, reader.area.len);
        let mut blocks = Vec::new();
        for (group, span) in data.missing(part).flat_map(bitmap::groups) {
            let key = Key::global(Kind::Bitmap, group);
            match linked.get(&group) {
                Some(Some(bitmap)) => blocks.extend(span.blocks().filter(|&block| bitmap.is_used(block))),
                Some(None) => blocks.extend(span.blocks()),
                None if sound.tree.gap_at(&(key..=key)).is_some() => blocks.extend(span.blocks()),
                None => {}
            }
        }
        blocks.retain(|&block| !sound.blocks.contains(block));
        reader.sweep(blocks.iter().copied(), |at, block| {
            let node = block.and_then(|block| Node::decode(block, reader.volume.seal()));
            node.filter(|node| node.pointer().copies().contains(&blocks[at]))
                .into_iter()
                .for_each(&mut consider);
        })?;
    }
    Ok(candidates.into_values().collect())
}

/// Completes the bitmaps from the candidates. Of rival versions, those count whose sum is nearest
/// to the anchor's total.
fn choose_bitmaps(candidates: &[Candidate], linked: Bitmaps, used_blocks: u64) -> Bitmaps {
    let mut holders: Vec<&Candidate> = candidates.iter().filter(|it| !it.bitmaps.is_empty()).collect();
    let judges: Vec<&Candidate> = holders.iter().copied().take(MOST_TRIALS).collect();
    holders.sort_by_cached_key(|holder| {
        let objections = judges.iter().filter(|judge| holder.is_live(&judge.bitmaps) == Some(false)).count();
        (objections, Reverse(holder.newest))
    });
    let trial = |favourite: &Candidate| {
        let (mut row, mut bitmaps) = (Row::default(), linked.clone());
        for holder in [favourite].into_iter().chain(holders.iter().copied()).filter(|it| row.add(it.leaf)) {
            bitmaps.extend(holder.bitmaps.clone());
        }
        bitmaps
    };
    let error = |bitmaps: &Bitmaps| {
        let used = |bitmap: &Bitmap| bitmap.runs(0, true).map(|run| run.len).sum();
        let counts = bitmaps.values().map(|bitmap| bitmap.as_deref().map_or(GROUP_BLOCKS, used));
        // A lost anchor counts no blocks, and then all sums are as good.
        (used_blocks > 0).then(|| counts.sum::<u64>().abs_diff(used_blocks))
    };
    let best = holders.iter().take(MOST_TRIALS).map(|holder| trial(holder)).min_by_key(error);
    best.unwrap_or(linked)
}

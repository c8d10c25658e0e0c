//! File data: its checksums, and blocks that are claimed twice.

use super::Stage;
use super::block_set::BlockSet;
use super::findings::Findings;
use super::reader::Reader;
use super::tree::Tree;
use annealfs::address::{BLOCK_BYTES, BLOCK_SIZE, Block, Span};
use annealfs::device::Buffer;
use annealfs::fs::file::extent::{Extent, MOST_BLOCKS};
use annealfs::fs::tree::{Key, Kind};
use annealfs::fs::{Ino, Result};
use annealfs::volume::{Mending, Volume, Wanted, checksum};
use std::collections::BTreeSet;
use std::ops::Range;

/// How many blocks one sweep of the disk checks.
const SWEEP_BLOCKS: usize = 1 << 19;

/// One written block of a file.
#[derive(Clone, Copy)]
pub struct Expected {
    pub ino: Ino,
    pub number: u64,
    pub block: Block,
    checksum: u32,
    bytes: u16,
    is_good: bool,
}

#[derive(Default)]
pub struct Verifier {
    /// Set if no other files are to be checked.
    only: Option<BTreeSet<u64>>,
    waiting: Vec<Expected>,
    /// In order of file and place in the file.
    pub bad: Vec<Expected>,
}

impl Expected {
    /// Its content, if any source has it. A volume that is writable counts and mends the others.
    pub fn recover(&self, volume: &Volume) -> Result<Option<Buffer>> {
        let holds = |_, block: &[u8]| checksum(&block[..self.bytes.into()]) == self.checksum;
        let mut block = Buffer::zeroed(BLOCK_SIZE);
        let verified = volume.read_verified(&Wanted::unchanging(self.block, &holds), &mut block)?;
        Ok((verified.blocks[0].home != Mending::Lost).then_some(block))
    }
}

fn blocks_of(ino: Ino, extent: &Extent) -> impl Iterator<Item = Expected> {
    extent.checksums.iter().zip(0..).map(move |(&checksum, index)| Expected {
        ino,
        number: extent.first + index,
        block: extent.span.start + index,
        checksum,
        bytes: if index + 1 == extent.span.len { extent.tail_bytes } else { BLOCK_SIZE } as u16,
        is_good: false,
    })
}

fn verify(reader: &Reader, blocks: &mut [Expected]) -> Result<()> {
    let (places, mut done): (Vec<Block>, u64) = (blocks.iter().map(|it| it.block).collect(), 0);
    reader.sweep(places.iter().copied(), |at, found| {
        let expected = &mut blocks[at];
        expected.is_good =
            found.is_some_and(|it| checksum(&it[..expected.bytes.into()]) == expected.checksum);
        if done.is_multiple_of(1024) {
            reader.observer.progress(Stage::Data, done, places.len() as u64);
        }
        done += 1;
    })
}

impl Verifier {
    /// For every file, or for those that the volume knows as damaged.
    pub fn new(volume: &Volume, checks_all: bool) -> Self {
        let only = (!checks_all).then(|| volume.health().damage().files.keys().copied().collect());
        Self { only, ..Self::default() }
    }

    /// Queues the blocks of `extent` that come before block `end` of the file.
    pub fn add(&mut self, reader: &Reader, ino: Ino, extent: &Extent, end: u64) -> Result<()> {
        if self.only.as_ref().is_some_and(|only| !only.contains(&ino.0)) {
            return Ok(());
        }
        self.waiting.extend(blocks_of(ino, extent).filter(|it| it.number < end));
        if self.waiting.len() + MOST_BLOCKS as usize > SWEEP_BLOCKS { self.verify(reader) } else { Ok(()) }
    }

    pub fn verify(&mut self, reader: &Reader) -> Result<()> {
        verify(reader, &mut self.waiting)?;
        self.bad.extend(self.waiting.drain(..).filter(|it| !it.is_good));
        Ok(())
    }
}

/// Gives the bad blocks that have a sound copy elsewhere new blocks that are not `taken`, since
/// their sectors may be beyond cure. Takes them off the list, and returns what to write where.
pub fn rescue(
    reader: &Reader,
    tree: &mut Tree,
    bad: &mut Vec<Expected>,
    taken: &mut BlockSet,
    findings: &mut Findings,
) -> Result<Vec<(Block, Buffer)>> {
    let (mut rescued, mut free) = (Vec::new(), taken.absent(reader.area));
    for lost in std::mem::take(bad) {
        let Some(copy) = lost.recover(&reader.volume)? else {
            bad.push(lost);
            continue;
        };
        let (offset, target) = (lost.number * BLOCK_BYTES, free.next().unwrap_or(lost.block));
        findings.safe(lost.ino, format!("the block at byte {offset} is damaged, and there is a sound copy"));
        point_at(reader, tree, &lost, target)?;
        rescued.push((target, copy));
    }
    drop(free);
    taken.insert_each(rescued.iter().map(|&(target, _)| target));
    Ok(rescued)
}

fn point_at(reader: &Reader, tree: &mut Tree, block: &Expected, target: Block) -> Result<()> {
    for part in carve(reader, tree, block.ino, block.number..block.number + 1)? {
        let moved = Extent { span: Span::new(target, 1), ..part };
        tree.edits.insert(block.ino.key(Kind::Extent, moved.first), Some(moved.encode()));
    }
    Ok(())
}

/// Takes written blocks out of a file, and returns the parts of extents that held them.
fn carve(reader: &Reader, tree: &mut Tree, ino: Ino, blocks: Range<u64>) -> Result<Vec<Extent>> {
    let key = ino.key(Kind::Extent, blocks.start.saturating_sub(MOST_BLOCKS));
    let extents = tree.collect(reader, key..=key.at(blocks.end), |key, it| Extent::decode(key.offset, it))?;
    let mut parts = Vec::new();
    for extent in extents {
        let Some(part) = extent.within(&blocks) else { continue };
        tree.edits.insert(key.at(extent.first), None);
        for rest in [0..blocks.start, blocks.end..u64::MAX].iter().filter_map(|it| extent.within(it)) {
            tree.edits.insert(key.at(rest.first), Some(rest.encode()));
        }
        parts.push(part);
    }
    Ok(parts)
}

/// Turns bad blocks into holes.
pub fn give_up(reader: &Reader, tree: &mut Tree, bad: &[Expected], findings: &mut Findings) -> Result<()> {
    for run in bad.chunk_by(|left, right| (left.ino, left.number + 1) == (right.ino, right.number)) {
        let (first, last) = (run[0], run[run.len() - 1]);
        let bytes = first.number * BLOCK_BYTES..last.number * BLOCK_BYTES + u64::from(last.bytes);
        findings.gone(first.ino, bytes, "they are unreadable or fail their checksum");
        carve(reader, tree, first.ino, first.number..last.number + 1)?;
    }
    Ok(())
}

/// Leaves each block one owner. A node keeps its own; a file whose checksum fits keeps the block or
/// gets a copy in a block that is not `taken`. Returns the source and the target of each copy.
pub fn separate(
    reader: &Reader,
    tree: &mut Tree,
    nodes: &BlockSet,
    taken: &mut BlockSet,
    findings: &mut Findings,
) -> Result<Vec<(Block, Block)>> {
    let each_extent = |tree: &Tree, visit: &mut dyn FnMut(Key, Extent)| {
        tree.scan(reader, Ino::ROOT.key(Kind::Inode, 0).., |key, value| {
            let extent = Extent::decode(key.offset, value).filter(|_| key.kind == Kind::Extent as u8);
            extent.into_iter().for_each(|extent| visit(key, extent));
            Ok(())
        })
    };
    let (mut seen, mut shared) = (nodes.clone(), BlockSet::default());
    each_extent(tree, &mut |_, extent| {
        seen.present(extent.span).into_iter().for_each(|run| _ = shared.insert(run));
        seen.insert(extent.span);
    })?;
    let (mut rivals, mut reserved) = (Vec::new(), Vec::new());
    each_extent(tree, &mut |key, extent| {
        rivals.extend(blocks_of(Ino(key.object), &extent).filter(|it| shared.contains(it.block)));
        if !extent.is_written() && !shared.present(extent.span).is_empty() {
            reserved.push(key);
        }
    })?;
    for key in reserved {
        findings.lossy(Ino(key.object), "blocks reserved for it have another owner too");
        tree.edits.insert(key, None);
    }
    verify(reader, &mut rivals)?;
    let (mut owned, mut copies, mut bad) = (nodes.clone(), Vec::new(), Vec::new());
    let mut free = taken.absent(reader.area);
    let mut last_copied = None;
    for rival in rivals.into_iter().filter(|it| !it.is_good || !owned.insert_each([it.block])) {
        let Some(target) = rival.is_good.then(|| free.next()).flatten() else {
            bad.push(rival);
            continue;
        };
        if last_copied.replace(rival.ino) != Some(rival.ino) {
            findings.lossy(rival.ino, "it shares blocks with another file; a repair gives it copies");
        }
        point_at(reader, tree, &rival, target)?;
        copies.push((rival.block, target));
    }
    drop(free);
    taken.insert_each(copies.iter().map(|&(_, target)| target));
    give_up(reader, tree, &bad, findings).map(|()| copies)
}

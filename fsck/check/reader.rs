//! Reading many blocks in the order in which they lie on the device.

use super::{Observer, Stage};
use annealfs::address::{BLOCK_SIZE, Block, Physical, Span};
use annealfs::device::Buffer;
use annealfs::fs::Result;
use annealfs::fs::tree::{Node, Pointer};
use annealfs::volume::{self, Volume, Wanted};
use std::sync::Arc;

const LONGEST_READ_BLOCKS: u64 = 256;
/// Reading through a gap this short costs less than another request.
const LONGEST_GAP_BLOCKS: u64 = 16;
/// How many nodes one sweep of the disk brings into memory.
const SWEEP_NODES: usize = 8192;

/// A read-only volume as its journal leaves it.
pub struct Reader<'a> {
    pub volume: Volume,
    /// The blocks that files and nodes may take.
    pub area: Span,
    pub observer: &'a dyn Observer,
    /// The nodes that are newer in the journal, in order of their home blocks.
    pub replayed: Vec<Arc<Node>>,
}

/// A node, and which of its copies hold it.
#[derive(Default)]
pub struct Copies {
    pub node: Option<Box<Node>>,
    pub is_good: [bool; 2],
}

/// A node, if it is `known` or any source has it. A volume that is writable counts and mends the others.
pub fn recover_node(volume: &Volume, pointer: Pointer, known: Option<&Node>) -> Result<Option<Box<Node>>> {
    let decode =
        |block: &[u8]| Node::decode(block, volume.seal()).filter(|it| it.pointer() == pointer).cloned();
    let ([home, twin], holds) = (pointer.copies(), |_, block: &[u8]| decode(block).is_some());
    let wanted = Wanted {
        twin: Some(twin),
        known: known.map(zerocopy::IntoBytes::as_bytes),
        ..Wanted::unchanging(home, &holds)
    };
    let mut block = Buffer::zeroed(BLOCK_SIZE);
    volume.read_verified(&wanted, &mut block)?;
    Ok(decode(&block).map(Box::new))
}

impl Reader<'_> {
    pub fn check_cancelled(&self) -> Result<()> {
        if self.observer.is_cancelled() { Err(volume::Error::Stopped.into()) } else { Ok(()) }
    }

    /// Visits each of `blocks` that lies in the area, with its index and, if it is readable, its content.
    pub fn sweep(
        &self,
        blocks: impl Iterator<Item = Block>,
        mut visit: impl FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        let locate = |(index, block)| (self.volume.locate(Span::new(block, 1))[0].start, index, block);
        let mut places: Vec<(Physical, usize, Block)> =
            blocks.enumerate().filter(|&(_, block)| self.area.contains(block)).map(locate).collect();
        places.sort_unstable();
        let (device, mut buffer) = (self.volume.device(), Buffer::default());
        for mut near in places.chunk_by(|left, right| right.0 - left.0 <= LONGEST_GAP_BLOCKS) {
            while let Some(&(first, ..)) = near.first() {
                self.check_cancelled()?;
                let together;
                (together, near) =
                    near.split_at(near.partition_point(|it| it.0 - first < LONGEST_READ_BLOCKS));
                let bytes =
                    buffer.scratch((together[together.len() - 1].0 - first + 1) as usize * BLOCK_SIZE);
                let is_whole = device.read_at(first.offset(), bytes).is_ok();
                for &(place, index, home) in together {
                    let block = &mut bytes[(place - first) as usize * BLOCK_SIZE..][..BLOCK_SIZE];
                    let is_read = match self.volume.lacks(home) {
                        true => self.volume.read(home, block).is_ok(),
                        false => is_whole || device.read_at(place.offset(), block).is_ok(),
                    };
                    visit(index, is_read.then_some(block));
                }
            }
        }
        Ok(())
    }

    /// Reads both copies of each node, and visits the nodes in the order given. If the copies
    /// differ the first counts, as it does in a mount.
    pub fn nodes(
        &self,
        pointers: &[Pointer],
        mut visit: impl FnMut(usize, Copies) -> Result<()>,
    ) -> Result<()> {
        for (sweep, part) in pointers.chunks(SWEEP_NODES).enumerate() {
            if pointers.len() > 1 {
                self.observer.progress(Stage::Tree, (sweep * SWEEP_NODES) as u64, pointers.len() as u64);
            }
            let mut found: Vec<Copies> = part.iter().map(|_| Copies::default()).collect();
            self.sweep(part.iter().flat_map(|pointer| pointer.copies()), |index, block| {
                if let Some(block) = block {
                    self.admit(&mut found[index / 2], part[index / 2], index % 2, block);
                }
            })?;
            for (index, (&pointer, mut copies)) in part.iter().zip(found).enumerate() {
                if let Ok(at) = self.replayed.binary_search_by_key(&pointer.home(), |it| it.pointer().home())
                {
                    let node = Some(&self.replayed[at]).filter(|node| node.pointer() == pointer);
                    copies =
                        Copies { node: node.map(|node| Box::new(Node::clone(node))), is_good: [true; 2] };
                }
                if copies.node.is_none() && pointer.copies().iter().all(|&copy| self.area.contains(copy)) {
                    copies.node = recover_node(&self.volume, pointer, None)?;
                }
                visit(sweep * SWEEP_NODES + index, copies)?;
            }
        }
        Ok(())
    }

    fn admit(&self, copies: &mut Copies, pointer: Pointer, copy: usize, block: &[u8]) {
        if copies.node.as_deref().is_some_and(|node| zerocopy::IntoBytes::as_bytes(node) == block) {
            copies.is_good[copy] = true;
        } else if let Some(node) = Node::decode(block, self.volume.seal())
            && node.pointer() == pointer
            && !copies.is_good[0]
        {
            *copies = Copies { node: Some(Box::new(node.clone())), is_good: [copy == 0, copy == 1] };
        }
    }
}

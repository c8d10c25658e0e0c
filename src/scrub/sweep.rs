//! Reading what the tree points at, in disk order and with no lock held.
//!
//! A block that a program has changed since it was listed fails here too. So a failure is only a
//! suspicion, which the filesystem then looks into under its own locks.

use super::findings::Finding;
use super::names::Casualties;
use super::progress::{Scrub, fatal};
use crate::address::{Block, Span};
use crate::fs::file::extent::Extent;
use crate::fs::tree::{Key, Node, Pointer};
use crate::fs::{self, Ino};
use crate::volume::Mending;
use crate::volume::{self, Result, checksum};
use zerocopy::IntoBytes;

/// The list of one sweep: enough for 200,000 small files, or 14 GiB of large ones.
const LIST_BYTES: usize = 16 << 20;

/// What some blocks should hold.
enum Expected {
    Data(Ino, Extent),
    /// One copy of a node that was met on the way to `key`.
    Copy {
        block: Block,
        pointer: Pointer,
        key: Key,
        digest: u32,
    },
}

/// Tells two versions of a node apart, and a good one from damage. A checksum of the whole would not:
/// the seal in front of it is one already.
fn digest(node: &[u8]) -> u32 {
    let (seal, rest) = node.split_at(size_of::<u32>());
    checksum(seal).wrapping_add(checksum(rest).rotate_left(16))
}

impl Expected {
    fn span(&self) -> Span {
        match self {
            Self::Data(_, extent) => extent.span,
            Self::Copy { block, .. } => Span::new(*block, 1),
        }
    }

    fn is_met(&self, index: usize, block: &[u8]) -> bool {
        match self {
            Self::Data(_, extent) => extent.verifies(index, block),
            Self::Copy { digest: expected, .. } => digest(block) == *expected,
        }
    }
}

#[derive(Default)]
pub(super) struct Sweep {
    list: Vec<Expected>,
    bytes: usize,
}

impl Sweep {
    pub fn add_node(&mut self, node: &Node, key: Key) {
        let (pointer, digest) = (node.pointer(), digest(node.as_bytes()));
        self.list.extend(pointer.copies().map(|block| Expected::Copy { block, pointer, key, digest }));
        self.bytes += 2 * size_of::<Expected>();
    }

    pub fn add_data(&mut self, ino: Ino, extent: Extent) {
        self.bytes += size_of::<Expected>() + size_of_val(&extent.checksums[..]);
        self.list.push(Expected::Data(ino, extent));
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= LIST_BYTES
    }

    /// Checks all that was added, and empties the list.
    pub fn run(&mut self, scrub: &Scrub, casualties: &mut Casualties) -> Result<()> {
        let list = std::mem::take(self).list.into_iter().map(|expected| (expected.span(), expected));
        scrub.filesystem.volume().sweep_every_disk(
            list,
            || scrub.proceed(),
            |expected, swept| {
                for (index, block) in swept.blocks().enumerate() {
                    if !block.is_some_and(|block| expected.is_met(index, block)) {
                        look_again(scrub, &expected, index as u64, casualties)?;
                    }
                }
                scrub.advance(expected.span().len);
                Ok(())
            },
        )
    }
}

fn look_again(scrub: &Scrub, expected: &Expected, index: u64, casualties: &mut Casualties) -> Result<()> {
    scrub.proceed()?;
    match *expected {
        Expected::Data(ino, ref extent) => {
            let mending =
                match scrub.filesystem.mend_blocks(ino, extent.first + index..extent.first + index + 1) {
                    // Without its inode the file cannot be held still, nor read. The lost node names it.
                    Err(fs::Error::Volume(volume::Error::Damaged(_))) => Mending::Sound,
                    other => other.map_err(fatal)?.pop().map_or(Mending::Sound, |(_, it)| it.home),
                };
            casualties.add_block(ino, extent.first + index, mending);
        }
        Expected::Copy { pointer, key, .. } => {
            let mending = scrub.filesystem.store().mend_node(key, pointer).map_err(fatal)?.home;
            // Looking at either copy looks at both, and one that stays bad is told of once.
            if mending <= Mending::Mended || casualties.bad_nodes.insert(pointer.home()) {
                scrub.report(Finding::of_node(pointer, "a copy is damaged", mending));
            }
        }
    }
    Ok(())
}

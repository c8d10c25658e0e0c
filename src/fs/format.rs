//! Making an empty filesystem.

use super::inode::NUMBERS_PER_RUN;
use super::region::Ledger;
use super::space::bitmap::{self, Bitmap, REGION_GROUPS, Summary};
use super::store::{Anchor, JOURNAL_BLOCKS, Totals, write_back};
use super::tree::{Key, Kind, Node, Pointer};
use super::{FileKind, Ino, Inode, Result};
use crate::address::Span;
use crate::device::Device;
use crate::volume::{self, Superblock, Volume};
use std::sync::Arc;
use zerocopy::{FromZeros, IntoBytes};

/// Formats `device` as `superblock` says. The root directory belongs to `owner`, a user and a group.
/// `hash_key` should be random, so that nobody can choose names that collide.
pub fn format(
    device: Arc<dyn Device>,
    superblock: &Superblock,
    owner: (u32, u32),
    hash_key: [u8; 16],
    options: volume::Options,
) -> Result<()> {
    let volume = Volume::create(device, superblock.clone(), options)?;
    let journal_blocks = (volume.usable().len / 64).clamp(*JOURNAL_BLOCKS.start(), *JOURNAL_BLOCKS.end());
    // The root's copies lie apart, and in one group.
    let root = Span::new(volume.usable().start + journal_blocks, 64);
    let (group, root) = bitmap::groups(root).max_by_key(|(_, part)| part.len).unwrap_or_default();
    let pointer = Pointer::new(root.start, root.start + (root.len - 1));

    let mut used = Bitmap::all_free();
    for copy in pointer.copies() {
        used.set(Span::new(copy, 1), true);
    }
    let mut summary = Summary::new_zeroed();
    summary[(group % REGION_GROUPS) as usize] = used.shortfall().into();
    let directory = Inode::new(Ino::ROOT, FileKind::Directory, 0o755, owner, volume.now().into());
    let mut node = Node::empty(pointer, 0);
    node.push(Key::global(Kind::Bitmap, group), used.as_bytes());
    node.push(Key::global(Kind::Summary, group / REGION_GROUPS), summary.as_bytes());
    node.push(Ledger::KEY, Ledger::fresh().as_bytes());
    node.push(Ino::ROOT.key(Kind::Inode, 0), directory.encode().as_bytes());
    node.seal(volume.seal());

    let anchor = Anchor {
        root: pointer,
        journal_blocks: (journal_blocks as u32).into(),
        hash_key,
        totals: Totals { used_blocks: 2.into(), inodes: 1.into(), next_inode: NUMBERS_PER_RUN.into() },
        ..Anchor::new_zeroed()
    };
    write_back(&volume, &[Arc::new(node)], &anchor)?;
    Ok(superblock.write(&*volume.device())?)
}

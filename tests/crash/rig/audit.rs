//! What the checker says of an image. It counts a leaked block or inode as a problem.

use crate::check::{self, Mode};
use annealfs::address::BLOCK_SIZE;
use annealfs::device::{Buffer, Device};
use annealfs::fs::Filesystem;
use annealfs::fs::file::extent::Extent;
use annealfs::fs::tree::{Key, Kind, Nodes};
use anyhow::{Result, ensure};
use std::sync::Arc;

pub fn check_image(device: Arc<dyn Device>) -> Result<()> {
    let problems = check::run(device, Mode::ReadOnly, true, &())?.problems;
    ensure!(problems.is_empty(), "fsck finds {problems:?}");
    Ok(())
}

/// Every copy in the hot area or on an SSD must be what its block should hold.
pub fn check_copies(filesystem: &Filesystem) -> Result<()> {
    let (store, volume) = (filesystem.store(), filesystem.volume());
    let mut pointers = vec![store.query(|tree| Ok(tree.root()))?];
    while let Some(pointer) =
        pointers.pop().filter(|_| volume.has_ssd() || volume.current_placement().hot.blocks() > 0)
    {
        let node = store.query(|tree| tree.node(pointer).cloned())?;
        let mut home = Buffer::zeroed(BLOCK_SIZE);
        volume.read(pointer.home(), &mut home)?;
        ensure!(
            volume.copies_of(pointer.home()).iter().all(|copy| **copy == *home),
            "a node has a wrong copy"
        );
        pointers.extend((0..node.len()).filter(|_| !node.is_leaf()).map(|index| node.child(index)));
        for (key, value) in node.items().filter(|(key, _)| node.is_leaf() && key.kind == Kind::Extent as u8) {
            let Some(extent) = Extent::decode(key.offset, value).filter(Extent::is_written) else { continue };
            for (index, block) in extent.span.blocks().enumerate() {
                ensure!(
                    volume.copies_of(block).iter().all(|copy| extent.verifies(index, copy)),
                    "block {block} has a wrong copy"
                );
            }
        }
    }
    Ok(())
}

/// Checks a filesystem that was just opened on `device`, and so must have freed all that it can.
pub fn audit(filesystem: &Filesystem, device: Arc<dyn Device>) -> Result<()> {
    check_copies(filesystem)?;
    let faults: u64 = filesystem.volume().health().devices().iter().map(|it| it.counts.checksum_errors).sum();
    ensure!(faults == 0, "{faults} checksum errors were counted on a sound disk");
    let first = Key::global(Kind::Orphan, 0);
    let orphans = filesystem.store().query(|tree| Ok(tree.range(first, first.at(u64::MAX), 9)?.len()))?;
    ensure!(orphans == 0, "{orphans} deleted or truncated files were not freed");
    check_image(device)
}

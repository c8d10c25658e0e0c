//! What the checker says of an image. It counts a leaked block or inode as a problem.

use crate::check::{self, Mode};
use annealfs::device::Device;
use annealfs::fs::Filesystem;
use annealfs::fs::tree::{Key, Kind, Nodes};
use anyhow::{Result, ensure};
use std::sync::Arc;

pub fn check_image(device: Arc<dyn Device>) -> Result<()> {
    let problems = check::run(device, Mode::ReadOnly, true, &())?.problems;
    ensure!(problems.is_empty(), "fsck finds {problems:?}");
    Ok(())
}

/// Checks a filesystem that was just opened on `device`, and so must have freed all that it can.
pub fn audit(filesystem: &Filesystem, device: Arc<dyn Device>) -> Result<()> {
    let first = Key::global(Kind::Orphan, 0);
    let orphans = filesystem.store().query(|tree| Ok(tree.range(first, first.at(u64::MAX), 9)?.len()))?;
    ensure!(orphans == 0, "{orphans} deleted or truncated files were not freed");
    check_image(device)
}

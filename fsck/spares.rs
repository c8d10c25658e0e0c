//! Wiping the spare superblocks of an earlier filesystem, which mkfs 0.1.0 left, where the volume keeps nothing.

use crate::check::{Mode, Observer};
use annealfs::address::{BLOCK_BYTES, Block, Physical, Position, Span};
use annealfs::device::Buffer;
use annealfs::fs::Filesystem;
use annealfs::host::spares::Search;
use annealfs::volume::Disks;
use anyhow::Result;
use std::path::Path;

/// Whether the block that begins at `place` belongs to the volume, and holds nothing while that is closed.
fn is_unused(filesystem: &Filesystem, place: Physical) -> Result<bool> {
    let volume = filesystem.volume();
    let (superblock, placement) = (volume.superblock(), volume.current_placement());
    let [first, .., last] = superblock.places();
    if place <= first || place >= last || superblock.places().contains(&place) {
        return Ok(false);
    }
    let Some(past_origin) = place.0.checked_sub(placement.origin.0) else {
        let mut block = Buffer::zeroed(BLOCK_BYTES as usize);
        volume.device().read_at(place.offset(), &mut block)?;
        return Ok(!volume.seal().holds(&block));
    };
    let (position, within) =
        (past_origin / placement.cylinder_blocks, past_origin % placement.cylinder_blocks);
    if position >= placement.cylinders.into() {
        return Ok(true);
    }
    let block: Block = placement.span_of(placement.map.cylinder_at(Position(position as u32))).start + within;
    if placement.hot_area.contains(block) {
        return Ok(!volume.stores_copy(block));
    }
    // What is left outside the area is the spare cylinder, and the journal, which closing has emptied.
    Ok(!filesystem.store().area().contains(block) || filesystem.in_use(Span::new(block, 1))?.is_empty())
}

/// For a filesystem in which no damage is left. Unless `is_thorough`, a few reads decide whether to search.
pub fn wipe(
    image: &Path,
    disks: Disks,
    mode: Mode,
    is_thorough: bool,
    observer: &dyn Observer,
) -> Result<()> {
    let writable = mode != Mode::ReadOnly;
    let search = Search::open(image, writable)?;
    let found = if is_thorough || search.shows_ext() { search.abandoned() } else { Vec::new() };
    if found.is_empty() {
        return Ok(());
    }
    if writable {
        Filesystem::open_unmounted(disks.clone(), true)?.close()?;
    }
    let (filesystem, mut spares) = (Filesystem::open_unmounted(disks.clone(), false)?, Vec::new());
    if disks.focus.is_some_and(|seat| !filesystem.volume().whole_seats().contains(&seat)) {
        return Ok(());
    }
    for spare in found {
        if is_unused(&filesystem, Physical(spare.magic.start / BLOCK_BYTES))? {
            spares.push(spare);
        }
    }
    let mut kinds: Vec<&str> = spares.iter().map(|spare| spare.kind).collect();
    kinds.sort_unstable();
    kinds.dedup();
    let what = format!("spare superblocks of an earlier filesystem ({}: {})", kinds.join("; "), spares.len());
    match (spares.is_empty(), writable) {
        (true, _) => {}
        (false, true) => search.wipe(&spares).map(|()| observer.note(&format!("wiped the {what}")))?,
        (false, false) => observer.note(&format!(
            "it holds {what}, from which another fsck would write over it; run fsck-annealfs -y to wipe them"
        )),
    }
    Ok(())
}

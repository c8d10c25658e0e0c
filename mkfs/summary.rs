//! What mkfs says about the filesystem that it made.

use annealfs::address::BLOCK_BYTES;
use annealfs::console::text::plain;
use annealfs::console::units::format_size;
use annealfs::fs::Usage;
use annealfs::volume::Superblock;
use std::io::{self, Write};
use std::path::Path;

/// `usage` is `None` after a dry run.
pub fn write(
    out: &mut impl Write,
    images: &[&Path],
    superblock: &Superblock,
    usage: Option<Usage>,
) -> io::Result<()> {
    let (image, size) = (plain(images[0].display()), |blocks: u64| format_size(blocks * BLOCK_BYTES));
    let verb = if usage.is_some() { "Made" } else { "Would make" };
    writeln!(out, "{verb} an annealfs filesystem of {} in {image}", size(superblock.device_blocks.get()))?;
    let mirror = images.get(1).map(|second| plain(second.display()));
    mirror.iter().try_for_each(|second| writeln!(out, "  mirror     {second}"))?;
    if !superblock.label().is_empty() {
        writeln!(out, "  label      {}", superblock.label().escape_debug())?;
    }
    writeln!(out, "  UUID       {}", uuid::Uuid::from_bytes(superblock.uuid))?;
    let cylinder = size(superblock.cylinder_blocks.get().into());
    writeln!(out, "  cylinders  {} of {cylinder}", superblock.cylinders)?;
    writeln!(out, "  hot area   {}", size(superblock.hot_area().len))?;
    let Some(usage) = usage else { return Ok(()) };
    if usage.inodes > 1 {
        let used = size(usage.blocks - usage.free_blocks);
        writeln!(out, "  copied     {} files and directories, which take {used}", usage.inodes - 1)?;
    }
    writeln!(out, "  free       {}", size(usage.available_blocks))?;
    let option = mirror.map_or(String::new(), |second| format!(" -o mirror={second}"));
    writeln!(out, "Mount it with: annealfs mount {image} DIR{option}")
}

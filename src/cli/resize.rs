//! `annealfs resize`.

use crate::address::BLOCK_BYTES;
use crate::console::image;
use crate::console::units::{format_size, parse_size};
use crate::device::Device;
use crate::fs::Filesystem;
use crate::volume::Superblock;
use anyhow::{Context, Result, ensure};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

/// Grow an unmounted image
///
/// A power cut leaves the old size or the new, and the command can be run again.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// An image file, which is extended and stays sparse or preallocated, or a block device that has the room
    image: PathBuf,
    /// The new size, +SIZE for so much more, or `max` for the whole file or device
    #[arg(value_parser = parse_wanted)]
    size: Wanted,
}

#[derive(Clone, Copy, Debug)]
enum Wanted {
    Exactly(u64),
    More(u64),
    All,
}

fn parse_wanted(text: &str) -> Result<Wanted, String> {
    match text.strip_prefix('+') {
        Some(more) => parse_size(more).map(Wanted::More),
        None if text == "max" => Ok(Wanted::All),
        None => parse_size(text).map(Wanted::Exactly),
    }
}

pub fn run(options: &Options) -> Result<()> {
    let name = || options.image.display().to_string();
    let mut device = image::open_device(&options.image, true)?;
    let old = Superblock::read(&device).with_context(name)?;
    let (before, room) = (old.device_blocks.get() * BLOCK_BYTES, device.size());
    let size = match options.size {
        Wanted::Exactly(size) => size,
        Wanted::More(more) => before + more,
        Wanted::All => room,
    };
    let new = old.grown(size).with_context(name)?;
    if size > room {
        ensure!(
            options.image.is_file(),
            "{} is a device of only {}; enlarge it first",
            name(),
            format_size(room)
        );
        device.set_size(size).with_context(name)?;
        if device.is_preallocated()
            && let Err(error) = device.preallocate()
        {
            device.set_size(room).with_context(name)?;
            return Err(error)
                .context(format!("{} has all its space set aside, and cannot get more", name()));
        }
    }
    // This recovers the filesystem, and refuses one that needs a repair.
    let device = Arc::new(device);
    Filesystem::open_unmounted(device.clone(), true)
        .and_then(|filesystem| filesystem.close())
        .with_context(name)?;
    new.write(&*device).with_context(name)?;

    let free =
        Filesystem::open_unmounted(device, false).with_context(name)?.usage().available_blocks * BLOCK_BYTES;
    let [before, after, free] = [before, new.device_blocks.get() * BLOCK_BYTES, free].map(format_size);
    Ok(writeln!(io::stdout(), "{} had {before} and has {after}, of which {free} are free", name())?)
}

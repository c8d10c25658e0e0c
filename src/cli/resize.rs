//! `annealfs resize`.

use crate::address::BLOCK_BYTES;
use crate::console::drives::{Drive, Drives};
use crate::console::text::plain;
use crate::console::units::{format_size, parse_size};
use crate::device::Device;
use crate::fs::Filesystem;
use crate::volume::{self, Standing, Volume};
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

/// Gives an image at least `size` bytes.
fn make_room(Drive { file, path }: &mut Drive, size: u64) -> Result<()> {
    let (name, room) = (|| path.display().to_string(), file.size());
    if size <= room {
        return Ok(());
    }
    ensure!(path.is_file(), "{} is a device of only {}; enlarge it first", name(), format_size(room));
    let device = Arc::get_mut(file).context("it is in use")?;
    device.set_size(size).with_context(name)?;
    if device.is_preallocated()
        && let Err(error) = device.preallocate()
    {
        device.set_size(room).with_context(name)?;
        return Err(error).context(format!("{} has all its space set aside, and cannot get more", name()));
    }
    Ok(())
}

pub fn run(options: &Options) -> Result<()> {
    let name = || options.image.display().to_string();
    let mut drives = Drives::for_tool(&options.image, true)?;
    // The marks of what a disk has missed are by the volume's size.
    let volume = Volume::open(drives.disks(), volume::Options { writable: false, ..<_>::default() })
        .with_context(name)?;
    ensure!(
        volume.disks().iter().all(|disk| disk.standing == Standing::Whole),
        "{} is a mirror that is not whole; attach or detach its other disk first",
        name()
    );
    let old = volume.superblock();
    drop(volume);
    let before = old.device_blocks.get() * BLOCK_BYTES;
    let size = match options.size {
        Wanted::Exactly(size) => size,
        Wanted::More(more) => before + more,
        Wanted::All => drives.all().map(|drive| drive.file.size()).min().unwrap_or(before),
    };
    old.grown(size).with_context(name)?;
    [&mut drives.named]
        .into_iter()
        .chain(&mut drives.partner)
        .try_for_each(|drive| make_room(drive, size))?;
    // This recovers the filesystem, and refuses one that needs a repair.
    let recovered = Filesystem::open_unmounted(drives.disks(), true)
        .and_then(|filesystem| filesystem.close().map(|()| filesystem.volume().superblock()));
    let new = recovered.with_context(name)?.grown(size).with_context(name)?;
    // Of a mirror's two superblocks the later counts, so both disks have the room before either has it.
    drives.all().try_for_each(|drive| new.write(&*drive.file)).with_context(name)?;

    let free = Filesystem::open_unmounted(drives.disks(), false).with_context(name)?.usage().available_blocks
        * BLOCK_BYTES;
    let [before, after, free] = [before, new.device_blocks.get() * BLOCK_BYTES, free].map(format_size);
    Ok(writeln!(io::stdout(), "{} had {before} and has {after}, of which {free} are free", plain(name()))?)
}

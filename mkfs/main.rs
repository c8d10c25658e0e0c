//! The `mkfs-annealfs` program.

mod fill;
mod signatures;
mod source;
mod summary;
mod target;

use annealfs::cli::finish;
use annealfs::cli::mkfs::Options;
use annealfs::console::interruption::Interruption;
use annealfs::console::units::format_size;
use annealfs::device::FileDevice;
use annealfs::fs::{self, Filesystem, Usage};
use annealfs::volume::{Format, Superblock};
use anyhow::{Context, Result, ensure};
use clap::Parser;
use rustix::process::{getgid, getuid};
use source::Source;
use std::io;
use std::sync::Arc;
use target::Target;

/// Everything that can be refused is refused before the first write.
fn run(options: &Options) -> Result<()> {
    let name = || options.image.display().to_string();
    let interruption = Interruption::watch()?;
    let mut target = Target::open(&options.image, options.size.or(options.trailing_size), !options.dry_run)?;
    let format = Format {
        uuid: options
            .uuid
            .unwrap_or_else(|| uuid::Builder::from_random_bytes(rand::random()).into_uuid())
            .into_bytes(),
        label: options.label.clone().unwrap_or_default(),
        cylinder_bytes: options.cylinder_size,
        hot_bytes: options.hot_size,
    };
    let superblock = format.superblock(target.size()).with_context(name)?;
    target.check_unused(options.force, &superblock)?;
    let source = options.from.as_ref().map(|root| Source::survey(root, &options.image, &interruption));
    let source = source.transpose()?;
    if let Some(source) = &source {
        let room = superblock.usable().len * annealfs::address::BLOCK_BYTES;
        ensure!(
            source.data_bytes <= room,
            "{} does not fit: it holds {}, and {} would have room for less than {}; give a larger --size",
            source.root.display(),
            format_size(source.data_bytes),
            name(),
            format_size(room),
        );
    }
    let mut usage = None;
    if !options.dry_run {
        interruption.check()?;
        let device = target.prepare().with_context(name)?;
        let made = make(device, &superblock, source.as_ref(), options, &interruption);
        usage = Some(made.map_err(|error| target.abandon(error))?);
        target.finish().with_context(name)?;
    }
    if !options.quiet {
        summary::write(&mut io::stdout(), &options.image, &superblock, usage)?;
    }
    Ok(())
}

fn make(
    device: Arc<FileDevice>,
    superblock: &Superblock,
    source: Option<&Source>,
    options: &Options,
    interruption: &Interruption,
) -> Result<Usage> {
    let name = || options.image.display().to_string();
    let owner = (getuid().as_raw(), getgid().as_raw());
    fs::format(device.clone(), superblock, owner, rand::random(), <_>::default()).with_context(name)?;
    let filesystem = Filesystem::open_unmounted(device, true).with_context(name)?;
    let filled =
        source.map_or(Ok(()), |source| fill::copy(source, &filesystem, options.verbose, interruption));
    let closed = filesystem.close().with_context(name);
    filled.and(closed).map(|()| filesystem.usage())
}

fn main() -> std::process::ExitCode {
    finish("mkfs-annealfs", run(&Options::parse()))
}

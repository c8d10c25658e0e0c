//! The `mkfs-annealfs` program.

mod fill;
mod source;
mod summary;

use annealfs::adapt::{Adapter, Settings};
use annealfs::cli::finish;
use annealfs::cli::mkfs::Options;
use annealfs::console::drives::Drive;
use annealfs::console::interruption::Interruption;
use annealfs::console::overwriting::Overwriting;
use annealfs::console::units::format_size;
use annealfs::fs::{self, Filesystem, Usage};
use annealfs::volume::{Disks, Format, Superblock};
use anyhow::{Context, Result, ensure};
use clap::Parser;
use rustix::process::{getgid, getuid};
use source::Source;
use std::io;
use std::path::Path;
use std::sync::Arc;

/// Everything that can be refused is refused before the first write.
fn run(options: &Options) -> Result<()> {
    let name = || options.image.display().to_string();
    let interruption = Interruption::watch()?;
    let paths: Vec<&Path> = [&options.image].into_iter().chain(&options.mirror).map(|path| &**path).collect();
    let resolved = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    ensure!(
        paths.len() == 1 || resolved(paths[0]) != resolved(paths[1]),
        "a mirror needs two different disks"
    );
    let open = |&path| {
        Overwriting::open("mkfs-annealfs", path, options.size.or(options.trailing_size), !options.dry_run)
    };
    let mut targets = paths.iter().map(open).collect::<Result<Vec<_>>>()?;
    let format = Format {
        uuid: options
            .uuid
            .unwrap_or_else(|| uuid::Builder::from_random_bytes(rand::random()).into_uuid())
            .into_bytes(),
        label: options.label.clone().unwrap_or_default(),
        cylinder_bytes: options.cylinder_size,
        hot_bytes: options.hot_size,
    };
    let superblock =
        format.superblock(targets.iter().map(Overwriting::size).min().unwrap_or(0)).with_context(name)?;
    targets.iter_mut().try_for_each(|target| target.check_unused(options.force, Some(&superblock)))?;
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
        let prepare = |(target, path): (&mut Overwriting, &&Path)| {
            let file = target.prepare().with_context(|| path.display().to_string())?;
            Ok(Drive { file, path: path.canonicalize()? })
        };
        let drives = targets.iter_mut().zip(&paths).map(prepare).collect::<Result<Vec<_>>>();
        let made =
            drives.and_then(|drives| make(&drives, &superblock, source.as_ref(), options, &interruption));
        usage =
            Some(made.map_err(|error| targets.iter().fold(error, |error, target| target.abandon(error)))?);
        targets.iter().try_for_each(Overwriting::finish).with_context(name)?;
    }
    if !options.quiet {
        summary::write(&mut io::stdout(), &paths, &superblock, usage)?;
    }
    Ok(())
}

fn make(
    drives: &[Drive],
    superblock: &Superblock,
    source: Option<&Source>,
    options: &Options,
    interruption: &Interruption,
) -> Result<Usage> {
    let name = || options.image.display().to_string();
    let owner = (getuid().as_raw(), getgid().as_raw());
    fs::format(drives[0].file.clone(), superblock, owner, rand::random(), <_>::default())
        .with_context(name)?;
    let disks = Disks { named: drives[0].disk(), partner: None, ssd: None, may_be_alone: false, focus: None };
    let filesystem = Arc::new(Filesystem::open_unmounted(disks, true).with_context(name)?);
    for second in &drives[1..] {
        let adapter = Adapter::new(filesystem.clone(), Settings { profile: <_>::default(), interval: None });
        let attached = filesystem.volume().attach(second.disk());
        attached
            .and_then(|()| adapter.catch_up(&|_| true))
            .with_context(|| second.path.display().to_string())?;
    }
    let filled =
        source.map_or(Ok(()), |source| fill::copy(source, &filesystem, options.verbose, interruption));
    let closed = filesystem.close().with_context(name);
    filled.and(closed).map(|()| filesystem.usage())
}

fn main() -> std::process::ExitCode {
    finish("mkfs-annealfs", run(&Options::parse()))
}

//! The `mkfs-annealfs` program.

use annealfs::cli::units::{format_size, parse_size};
use annealfs::cli::{finish, image};
use annealfs::device::Device;
use annealfs::volume::{self, Format, Superblock};
use anyhow::{Context, Result, bail};
use clap::Parser;
use rustix::process::{getgid, getuid};
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;

/// Make an annealfs filesystem in an image file or on a block device.
#[derive(Debug, Parser)]
#[command(name = "mkfs-annealfs", version)]
struct Options {
    /// Create a sparse file of this size
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// Overwrite an existing filesystem
    #[arg(short, long)]
    force: bool,
    #[arg(short = 'L', long, default_value = "")]
    label: String,
    #[arg(long, value_parser = parse_size)]
    cylinder_size: Option<u64>,
    #[arg(long, value_parser = parse_size)]
    hot_size: Option<u64>,
    image: PathBuf,
}

fn run(options: &Options) -> Result<()> {
    let name = options.image.display();
    let format = Format {
        uuid: rand::random(),
        label: options.label.clone(),
        cylinder_bytes: options.cylinder_size,
        hot_bytes: options.hot_size,
    };
    if let Some(size) = options.size.filter(|_| !options.image.exists()) {
        format.superblock(size)?;
        File::options().write(true).create_new(true).mode(0o600).open(&options.image)?.set_len(size)?;
    }
    let device = Arc::new(image::open_device(&options.image, true)?);
    if !options.force && !matches!(Superblock::read(&*device), Err(volume::Error::NotAnnealfs)) {
        bail!("{name} holds an annealfs filesystem; use --force to overwrite it");
    }
    let superblock = format.superblock(device.size()).with_context(|| name.to_string())?;
    let (owner, size) = ((getuid().as_raw(), getgid().as_raw()), device.size());
    annealfs::fs::format(device, &superblock, owner, rand::random(), volume::Options::default())?;
    Ok(writeln!(std::io::stdout(), "{name}: {}", format_size(size))?)
}

fn main() -> std::process::ExitCode {
    finish("mkfs-annealfs", run(&Options::parse()))
}

//! `annealfs identify`, which the udev rule runs.

use crate::device::FileDevice;
use crate::volume::{Error, Superblock};
use anyhow::{Context, Result};
use std::io::{self, Write};
use std::path::PathBuf;
use uuid::Uuid;

/// Print an image's type, UUID and label as `blkid -o udev` would, also while it is mounted
#[derive(Debug, clap::Args)]
pub struct Options {
    /// An image file or a block device
    image: PathBuf,
    /// Print nothing, and succeed also if it is damaged or of a later format
    #[arg(short, long)]
    quiet: bool,
}

/// Replaces what udev does not allow in a link's name.
fn encode(label: &str, replace: impl Fn(char) -> String) -> String {
    let is_allowed = |it: char| !it.is_ascii() || it.is_ascii_alphanumeric() || "#+-.:=@_".contains(it);
    label.chars().map(|it| if is_allowed(it) { it.into() } else { replace(it) }).collect()
}

pub fn run(Options { image, quiet }: &Options) -> Result<()> {
    let name = || image.display().to_string();
    let device = FileDevice::peek(image).with_context(name)?;
    let superblock = match Superblock::read(&device) {
        Err(Error::NotAnnealfs | Error::Io(_)) if *quiet => std::process::exit(1),
        _ if *quiet => return Ok(()),
        read => read.with_context(name)?,
    };
    let (uuid, label, mut out) = (Uuid::from_bytes(superblock.uuid), superblock.label(), io::stdout());
    writeln!(out, "ID_FS_TYPE=annealfs\nID_FS_USAGE=filesystem\nID_FS_VERSION={}", superblock.version)?;
    writeln!(out, "ID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}")?;
    if !label.is_empty() {
        writeln!(out, "ID_FS_LABEL={}", encode(&label, |_| "_".into()))?;
        writeln!(out, "ID_FS_LABEL_ENC={}", encode(&label, |it| format!("\\x{:02x}", it as u32)))?;
    }
    Ok(())
}

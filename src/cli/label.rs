//! `annealfs label`.

use crate::console::text::plain;
use crate::daemon::control::Target;
use crate::device::FileDevice;
use crate::fuse::mounts::Listed;
use crate::fuse::{GET_LABEL, LABEL_BYTES, SET_LABEL};
use crate::system::udev;
use crate::volume::Superblock;
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use uuid::Uuid;

/// Show the label and the UUID, or change them
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A mount point or an image
    target: PathBuf,
    /// The new label, of up to 64 bytes; an empty one removes it
    label: Option<String>,
    /// Give an unmounted image a new random UUID, as a copy of a disk needs
    #[arg(long)]
    new_uuid: bool,
}

/// Makes the request that other labelling tools make, and returns the text that it leaves.
fn exchange(mount: &Listed, command: u32, label: &str) -> Result<String> {
    ensure!(mount.is_on_top(), "something else is mounted over {}", mount.directory.display());
    let (root, mut bytes) = (File::open(&mount.directory)?, label.as_bytes().to_vec());
    bytes.resize(LABEL_BYTES, 0);
    // SAFETY: the descriptor is open, and the call reads or writes as many bytes as the buffer holds.
    if unsafe { libc::ioctl(root.as_raw_fd(), command as libc::Ioctl, bytes.as_mut_ptr()) } != 0 {
        let error = io::Error::last_os_error();
        match error.raw_os_error() {
            Some(libc::EPERM) => bail!("only root and the user who mounted it may do that"),
            Some(libc::EINVAL) => bail!("the label is longer than 64 bytes"),
            _ => return Err(error.into()),
        }
    }
    Ok(String::from_utf8_lossy(&bytes).trim_end_matches('\0').into())
}

/// The label, and the UUID if the caller may read the image.
fn on_mount(mount: &Listed, options: &Options) -> Result<(String, Option<[u8; 16]>)> {
    ensure!(
        !options.new_uuid,
        "it is mounted at {}; unmount it to change its UUID",
        mount.directory.display()
    );
    if let Some(label) = &options.label {
        exchange(mount, SET_LABEL, label)?;
        if let Some(device) = mount.image.metadata().ok().filter(|_| mount.holds_device) {
            udev::announce_change(device.rdev());
        }
    }
    let stored = FileDevice::peek(&mount.image).ok().and_then(|device| Superblock::read(&device).ok());
    Ok((exchange(mount, GET_LABEL, "")?, stored.map(|superblock| superblock.uuid)))
}

fn change(options: &Options) -> Result<(String, Option<[u8; 16]>)> {
    let target = Target::find(&options.target, options.label.is_some() || options.new_uuid)?;
    let name = || options.target.display().to_string();
    let volume = match &target {
        Target::Mounted(mount) => return on_mount(mount, options).with_context(name),
        Target::Image(filesystem) => filesystem.volume(),
    };
    options.label.iter().try_for_each(|label| volume.relabel(label)).with_context(name)?;
    if options.new_uuid {
        volume
            .change_uuid(uuid::Builder::from_random_bytes(rand::random()).into_uuid().into_bytes())
            .with_context(name)?;
    }
    target.close()?;
    Ok((volume.superblock().label(), Some(volume.superblock().uuid)))
}

pub fn run(options: &Options) -> Result<()> {
    let ((label, uuid), mut out) = (change(options)?, io::stdout());
    writeln!(out, "label  {}", plain(label))?;
    Ok(uuid.iter().try_for_each(|uuid| writeln!(out, "uuid   {}", Uuid::from_bytes(*uuid)))?)
}

//! Opening an image for a command, with an error that says who has it.

use super::drives::Drives;
use crate::device::FileDevice;
use crate::fs::Filesystem;
use crate::fuse::{control, mounts};
use anyhow::{Context, Result, bail};
use std::path::Path;

/// Opens and locks an image. If it was unmounted a moment ago, this waits for its daemon to finish.
pub fn open_device(image: &Path, writable: bool) -> Result<FileDevice> {
    let name = || image.display().to_string();
    let resolved = image.canonicalize().with_context(name)?;
    for mount in mounts::all().unwrap_or_default().iter().filter(|mount| mount.image == resolved) {
        match control::connect(mount) {
            Ok(daemon) => {
                // A mount keeps the name of a disk that has been detached from it.
                let is_mirror = super::partner::peek(&resolved).is_some();
                if let Some(Ok(device)) = is_mirror.then(|| FileDevice::open(&resolved, writable)) {
                    return Ok(device);
                }
                let pid =
                    daemon.pid.map_or_else(String::new, |pid| format!(" (pid {})", pid.as_raw_nonzero()));
                bail!(
                    "{} is in use: it is mounted at {}{pid}; unmount it first",
                    name(),
                    mount.directory.display()
                );
            }
            Err(_) if writable && mount.holds_device && mount.is_dead() => {
                return Err(mount.stale()).with_context(name);
            }
            Err(_) => {}
        }
    }
    FileDevice::open(&resolved, writable).with_context(name)
}

/// Opens the filesystem in an image that is not mounted. Nothing is logged.
pub fn open(image: &Path, writable: bool) -> Result<Filesystem> {
    Filesystem::open_unmounted(Drives::for_tool(image, writable)?.disks(), writable)
        .with_context(|| image.display().to_string())
}

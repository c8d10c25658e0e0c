//! Opening an image for a command, with an error that says who has it.

use crate::device::FileDevice;
use crate::fs::Filesystem;
use crate::fuse::{control, mounts};
use anyhow::{Context, Result, bail};
use std::path::Path;
use std::sync::Arc;

/// Opens and locks an image. If it was unmounted a moment ago, this waits for its daemon to finish.
pub fn open_device(image: &Path, writable: bool) -> Result<FileDevice> {
    let name = || image.display().to_string();
    let resolved = image.canonicalize().with_context(name)?;
    for mount in mounts::all().unwrap_or_default().iter().filter(|mount| mount.image == resolved) {
        if let Ok(daemon) = control::connect(mount) {
            let (at, pid) = (mount.directory.display(), daemon.pid.as_raw_nonzero());
            bail!("{} is in use: it is mounted at {at} (pid {pid}); unmount it first", name());
        }
    }
    FileDevice::open(&resolved, writable).with_context(name)
}

/// Opens the filesystem in an image that is not mounted. Nothing is logged.
pub fn open(image: &Path, writable: bool) -> Result<Filesystem> {
    let device = Arc::new(open_device(image, writable)?);
    Filesystem::open_unmounted(device, writable).with_context(|| image.display().to_string())
}

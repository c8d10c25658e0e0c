//! Where a mount goes: its directory, its mount namespace, and the kind of mount that its image allows.

use crate::console::image;
use crate::device::FileDevice;
use crate::fuse::mounts::{self, Listed};
use crate::fuse::{self, Flags};
use crate::volume::Superblock;
use anyhow::{Context, Result, anyhow, ensure};
use rustix::thread::{LinkNameSpaceType, UnshareFlags};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

/// Runs `work` in the mount namespace that the file at `namespace` stands for. A daemon that stayed there
/// would keep a container's mounts, and so itself and its device, beyond the container's end.
pub fn within<T: Send>(namespace: Option<&Path>, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let Some(path) = namespace else { return work() };
    let enter = || -> io::Result<()> {
        // SAFETY: this flag does not concern descriptors.
        unsafe { rustix::thread::unshare_unsafe(UnshareFlags::FS) }?;
        Ok(rustix::thread::move_into_link_name_space(
            File::open(path)?.as_fd(),
            Some(LinkNameSpaceType::Mount),
        )?)
    };
    let visit = || {
        enter()
            .with_context(|| format!("cannot enter the namespace {}", path.display()))
            .and_then(|()| work())
    };
    std::thread::scope(|scope| {
        std::thread::Builder::new()
            .spawn_scoped(scope, visit)?
            .join()
            .map_err(|_| anyhow!("a thread failed"))?
    })
}

pub(super) fn resolve_directory(directory: &Path) -> Result<PathBuf> {
    if let Some(mount) = mounts::at(directory)?.filter(Listed::is_dead) {
        return Err(mount.stale().into());
    }
    let resolved =
        directory.canonicalize().with_context(|| format!("the mount point {}", directory.display()))?;
    ensure!(resolved.is_dir(), "the mount point {} is not a directory", directory.display());
    Ok(resolved)
}

/// Gives a device that is mounted already, in whatever namespace, another mount point. Returns whether it did.
pub(super) fn mount_again(image: &Path, directory: &Path, flags: &Flags) -> Result<bool> {
    let is_claimed = |device: FileDevice| device.claim().is_err() && Superblock::read(&device).is_ok();
    if !FileDevice::peek(image).is_ok_and(is_claimed) || fuse::mount_again(image, directory, flags).is_err() {
        return Ok(false);
    }
    let is_dead = mounts::at(directory)?.is_some_and(|mount| mount.is_dead());
    if is_dead {
        fuse::unmount(directory, true)?;
    }
    Ok(!is_dead)
}

/// As mount(8) does, it mounts read-only what cannot be written.
pub(super) fn open_image(image: &Path, flags: &mut Flags) -> Result<FileDevice> {
    let is_protected = |error: &io::Error| error.kind() == ErrorKind::ReadOnlyFilesystem;
    let file = match image::open_device(image, !flags.read_only) {
        Err(error) if error.downcast_ref().is_some_and(is_protected) => {
            log::warn!("it is write-protected, so it is mounted read-only");
            flags.read_only = true;
            image::open_device(image, false)
        }
        other => other,
    }?;
    file.claim().with_context(|| image.display().to_string()).map(|()| file)
}

/// Mounts with `channel`, and returns the connection to the kernel.
pub(super) fn mount(
    channel: OwnedFd,
    file: &FileDevice,
    source: &Path,
    directory: &Path,
    flags: &Flags,
) -> io::Result<OwnedFd> {
    if file.is_block_device() {
        file.yield_claim();
        match fuse::mount_device(&channel, source, directory, flags) {
            Ok(()) => return Ok(channel),
            Err(error) => {
                log::debug!("cannot mount as fuseblk ({error}), so the kernel will not wait in an unmount")
            }
        }
        file.claim()?;
    }
    fuse::mount(channel, source, directory, flags)
}

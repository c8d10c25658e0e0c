//! The command's side.

use super::messages::{Command, HUNG_UP, LONGEST_BYTES, connect, receive, send};
use crate::adapt::{Adapter, Reply, Request, Settings};
use crate::address::BLOCK_BYTES;
use crate::console::{image, partner};
use crate::device::FileDevice;
use crate::drive::Profile;
use crate::fs::Filesystem;
use crate::fuse::control;
use crate::fuse::mounts::{self, Listed};
use crate::volume::{self, Superblock};
use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use std::io::BufReader;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

/// What a command's TARGET names.
pub(crate) enum Target {
    Mounted(Listed),
    Image(Arc<Filesystem>),
}

/// The mount that `folder` lies below, if it is a folder in one.
fn around(folder: &Path) -> Option<Listed> {
    if mounts::at(folder).ok()?.is_some() {
        return None;
    }
    let resolved = folder.canonicalize().ok()?;
    let number = resolved.metadata().ok().filter(|it| it.is_dir())?.dev();
    let device = format!("{}:{}", rustix::fs::major(number), rustix::fs::minor(number));
    let is_around =
        |it: &Listed| it.device == device && resolved.starts_with(&it.directory) && it.is_on_top();
    mounts::all().ok()?.into_iter().rfind(is_around)
}

impl Target {
    /// A mount point, a folder in a mount, the image of a mount, or an image that is opened for the command.
    pub fn find(path: &Path, writable: bool) -> Result<Self> {
        match around(path).map_or_else(|| Self::mount_of(path), |mount| Ok(Some(mount)))? {
            Some(mount) => Ok(Self::Mounted(mount)),
            None => Ok(Self::Image(Arc::new(image::open(path, writable)?))),
        }
    }

    /// The mount that `path` names, as its mount point or as one of its disks.
    pub(super) fn mount_of(path: &Path) -> Result<Option<Listed>> {
        if let Some(mount) = mounts::at(path)? {
            return Ok(Some(mount));
        }
        let resolved = path.canonicalize().with_context(|| path.display().to_string())?;
        if resolved.is_dir() {
            bail!(
                "{} is a folder, but no annealfs volume is mounted there; name a mount point or an image",
                path.display()
            );
        }
        // A mount is listed under one disk of a mirror only.
        let mut partner = None;
        let mut is_partner = |image: &Path| {
            let partner = partner.get_or_insert_with(|| {
                let own = partner::peek(&resolved)?;
                partner::last_seen(&own, &resolved)
                    .filter(|path| partner::peek(path).is_some_and(|it| it.is_akin(&own)))
            });
            partner.as_deref() == Some(image)
        };
        let is_served = |mount: &Listed| {
            (mount.image == resolved || is_partner(&mount.image)) && control::connect(mount).is_ok()
        };
        Ok(mounts::all()?.into_iter().find(is_served))
    }

    /// Whether `path` is a mount point or an image, and not some other file.
    pub fn is_named_by(path: &Path) -> bool {
        let is_mounted =
            |image| mounts::all().is_ok_and(|mounts| mounts.iter().any(|mount| mount.image == image));
        let has_superblock =
            |device: FileDevice| !matches!(Superblock::read(&device), Err(volume::Error::NotAnnealfs));
        mounts::at(path).is_ok_and(|mount| mount.is_some())
            || around(path).is_some()
            || path.canonicalize().is_ok_and(is_mounted)
            || FileDevice::open(path, false).is_ok_and(has_superblock)
    }

    /// The size of the space for files and how much of it is available, in bytes, if the caller may look.
    pub fn space(&self) -> Option<(u64, u64)> {
        match self {
            Self::Mounted(mount) => {
                let space = rustix::fs::statvfs(&mount.directory).ok().filter(|space| space.f_blocks > 0)?;
                Some((space.f_blocks * space.f_frsize, space.f_bavail * space.f_frsize))
            }
            Self::Image(filesystem) => {
                let usage = filesystem.usage();
                Some((usage.blocks * BLOCK_BYTES, usage.available_blocks * BLOCK_BYTES))
            }
        }
    }

    /// Returns the last reply to `request`. `hear` gets those before it, and `false` stops the work.
    /// An image is planned for `profile`; a mount has its own.
    pub fn ask(
        &self,
        request: Request,
        profile: Profile,
        hear: &(dyn Fn(Reply) -> bool + Sync),
    ) -> Result<Reply> {
        let last = Mutex::new(None);
        let take = |reply: Reply| match reply {
            _ if !reply.is_last() => hear(reply),
            _ => last.lock().replace(reply).is_some(),
        };
        match self {
            Self::Mounted(mount) => {
                let connection = connect(mount)?;
                let stream = &connection.stream;
                // A daemon that has hung up is reported below, and must not pass for a closed pipe.
                let (asked, mut replies) =
                    (send(stream, &Command::Adapt(request)).is_ok(), BufReader::new(stream));
                while asked && receive::<_, LONGEST_BYTES>(&mut replies).is_some_and(take) {}
            }
            Self::Image(filesystem) => {
                let settings = Settings { profile, interval: None };
                Adapter::new(filesystem.clone(), settings).answer(request, true, &take);
            }
        }
        match last.into_inner().context(HUNG_UP)? {
            Reply::Failed(why) => bail!(why),
            reply => Ok(reply),
        }
    }

    /// Leaves an image as a clean unmount would.
    pub fn close(&self) -> Result<()> {
        match self {
            Self::Mounted(_) => Ok(()),
            Self::Image(filesystem) => Ok(filesystem.close()?),
        }
    }
}

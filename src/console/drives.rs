//! Opening an image together with its partner, if it is a disk of a mirror, and with its SSD.

use super::{image, partner, ssd};
use crate::device::{Device, FileDevice};
use crate::volume::{Disk, Disks, Membership, shown};
use anyhow::{Context, Result, bail, ensure};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// An image that is open and locked.
#[derive(Clone)]
pub struct Drive {
    pub file: Arc<FileDevice>,
    /// With no link in it.
    pub path: PathBuf,
}

/// The image that was named, and its partner.
pub struct Drives {
    pub named: Drive,
    pub partner: Option<Drive>,
    pub ssd: Option<ssd::Found>,
    pub may_be_alone: bool,
}

impl Drive {
    pub fn open(path: &Path, writable: bool) -> Result<Self> {
        Self::of(image::open_device(path, writable)?, path)
    }

    pub fn of(file: FileDevice, path: &Path) -> Result<Self> {
        Ok(Self { file: Arc::new(file), path: path.canonicalize().with_context(|| shown(path))? })
    }

    pub fn disk(&self) -> Disk {
        Disk { device: self.file.clone(), path: self.path.clone() }
    }

    /// `None` also if it cannot be read, which opening the volume then explains.
    pub fn membership(&self) -> Option<Membership> {
        Membership::read(&self.disk()).ok().flatten()
    }

    fn open_partner(&self, path: &Path, writable: bool) -> Result<Self> {
        let is_itself = path.canonicalize().is_ok_and(|path| path == self.path);
        ensure!(!is_itself, "{} is the same disk; name the mirror's other one", shown(path));
        Self::open(path, writable).context("the mirror's other disk")
    }

    /// Where a tool finds its partner. Unlike a mount, it has no option in fstab to say where an image file is.
    pub fn find_partner(&self) -> Result<Option<PathBuf>> {
        let Some(own) = self.membership() else { return Ok(None) };
        let is_akin = |path: &PathBuf| {
            !self.file.is_block_device() && partner::peek(path).is_some_and(|it| it.is_akin(&own))
        };
        Ok(partner::search(&own, &self.path)?
            .or_else(|| partner::last_seen(&own, &self.path).filter(is_akin)))
    }
}

impl Drives {
    /// For a mount, with what its options say. A disk that is there is used even if it is `degraded`.
    pub fn for_mount(
        named: Drive,
        (mirror, ssd): (Option<&Path>, Option<&Path>),
        degraded: bool,
        writable: bool,
    ) -> Result<Self> {
        let found = match (mirror, named.membership()) {
            (Some(path), _) => Some(path.into()),
            // Either of two that do not belong together can be looked at.
            (None, Some(own)) if degraded && !writable => {
                partner::search(&own, &named.path).ok().flatten().filter(|path| partner::fits(&own, path))
            }
            (None, Some(own)) => partner::search(&own, &named.path)?,
            (None, None) => None,
        };
        let open = |path: &Path| {
            let partner = named.open_partner(path, writable)?;
            partner.file.claim().with_context(|| shown(path)).map(|()| partner)
        };
        // One that is in use may be written there, and then the two would go apart.
        let is_busy = |path: &Path| writable && partner::peek(path).is_some();
        let partner = match found.as_deref().map(|path| (path, open(path))) {
            Some((path, Err(error))) if degraded && !is_busy(path) => {
                log::warn!("{error:#}");
                None
            }
            Some((path, Err(error))) if !is_busy(path) => {
                bail!("{error:#}; connect it, or mount with `degraded` to do without it")
            }
            found => found.map(|(_, opened)| opened).transpose()?,
        };
        let ssd = ssd::open([&named].into_iter().chain(&partner), ssd, writable);
        Ok(Self { named, partner, ssd, may_be_alone: degraded })
    }

    /// With the partner at `path`, which must be there if it is given.
    pub fn with(named: Drive, path: Option<&Path>, writable: bool) -> Result<Self> {
        let partner = path.map(|path| named.open_partner(path, writable)).transpose()?;
        let ssd = ssd::open([&named].into_iter().chain(&partner), None, writable);
        Ok(Self { named, partner, ssd, may_be_alone: path.is_none() })
    }

    /// For a tool. It reads one disk as well as two, and writes one alone only if that is ahead already.
    pub fn for_tool(image: &Path, writable: bool) -> Result<Self> {
        let named = Drive::open(image, writable)?;
        let Some(own) = named.membership() else { return Self::with(named, None, writable) };
        if !writable {
            let found = named.find_partner().ok().flatten().filter(|path| partner::fits(&own, path));
            return Self::with(named.clone(), found.as_deref(), false)
                .or_else(|_| Self::with(named, None, false));
        }
        let found = named.find_partner()?;
        ensure!(
            found.is_some() || own.is_ahead(),
            "{} is one disk of a mirror, and the other (last seen as {}) is missing; connect that, mount the two once with `mirror=IMAGE`, or forget it with `annealfs detach`",
            shown(image),
            shown(&own.last_seen(own.seat().other()))
        );
        Self::with(named, found.as_deref(), true)
    }

    /// The disks.
    pub fn all(&self) -> impl Iterator<Item = &Drive> {
        [&self.named].into_iter().chain(&self.partner)
    }

    /// What a volume is opened from, with `wrap` around the file of each disk.
    pub fn wrapped(&self, wrap: impl Fn(Arc<FileDevice>) -> Arc<dyn Device>) -> Disks {
        let disk = |drive: &Drive| Disk { device: wrap(drive.file.clone()), path: drive.path.clone() };
        Disks {
            named: disk(&self.named),
            partner: self.partner.as_ref().map(disk),
            ssd: self.ssd.as_ref().map(|found| found.drive().disk()),
            may_be_alone: self.may_be_alone,
            focus: None,
        }
    }

    pub fn disks(&self) -> Disks {
        self.wrapped(|file| file)
    }
}

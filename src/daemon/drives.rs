//! The images that a volume has open, and attaching and detaching them: for a mount and for a command alike.

use super::ssd::OpenSsd;
use crate::adapt::{Adapter, Stage};
use crate::address::BLOCK_BYTES;
use crate::console::drives::{Drive, Drives};
use crate::console::partner;
use crate::device::{Device, Emulated, FileDevice};
use crate::drive::Profile;
use crate::volume::{self, Disk, Standing, Volume, shown};
use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::sync::Arc;

/// Each has an absolute path, with no link in it if it exists.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Change {
    /// Takes a disk back if it is the partner, and writes to no other.
    TakeBack(OsString),
    /// Overwrites a disk, and makes it the partner.
    Attach(OsString),
    /// A disk or the SSD. Without a path, the one that is missing.
    Detach(Option<OsString>),
    /// Makes a device the SSD and fills it. Unless it `may_overwrite`, the device must be that already.
    Ssd { path: OsString, may_overwrite: bool, budget_bytes: Option<u64> },
}

/// Any number of [`News::Working`] come first.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum News {
    Working(Stage),
    Done,
    SsdDetached,
    /// It is not the partner, or not the SSD. There is room for one, which must have so many bytes. The seal tells the volume.
    Stranger {
        bytes: u64,
        seal: u32,
    },
    Failed(String),
}

#[derive(Default)]
pub(crate) struct OpenDrives {
    drives: Mutex<Vec<Drive>>,
    ssd: OpenSsd,
    /// The drive whose delays are added to each.
    emulated: Option<Profile>,
    /// Held throughout a change.
    changing: Mutex<()>,
}

impl OpenDrives {
    pub fn new(drives: &Drives, emulated: Option<Profile>) -> Self {
        let ssd = OpenSsd(drives.ssd.as_ref().and_then(|found| found.own().cloned()).into());
        Self {
            drives: Mutex::new(drives.all().cloned().collect()),
            ssd,
            emulated,
            changing: Mutex::default(),
        }
    }

    pub fn wrap(&self, file: Arc<FileDevice>) -> Arc<dyn Device> {
        match &self.emulated {
            Some(profile) => Arc::new(Emulated::new(file, profile)),
            None => file,
        }
    }

    /// Calls `each` for every image, and returns the first failure of a disk.
    pub fn each(&self, each: impl Fn(&Drive) -> io::Result<()>) -> io::Result<()> {
        self.ssd.0.lock().iter().for_each(|ssd| drop(each(ssd)));
        self.drives.lock().iter().map(each).fold(Ok(()), Result::and)
    }

    fn disk(&self, drive: &Drive) -> Disk {
        Disk { device: self.wrap(drive.file.clone()), path: drive.path.clone() }
    }

    /// Closes the images that `is_gone` picks by their paths.
    fn release(&self, is_gone: impl Fn(&Path) -> bool) {
        self.drives
            .lock()
            .extract_if(.., |drive| is_gone(&drive.path))
            .for_each(|drive| drop(drive.file.release()));
    }

    fn open(&self, path: &Path) -> Result<Drive> {
        let drive = Drive::open(path, true)?;
        self.drives.lock().push(drive.clone());
        Ok(drive)
    }

    fn take_back(&self, volume: &Volume, path: &Path) -> Result<News> {
        ensure!(
            volume.disks().iter().any(|it| it.path != path),
            "{} is the volume's own disk; name another",
            shown(path)
        );
        let is_in_use =
            |standing| matches!(standing, Standing::Whole | Standing::CatchingUp | Standing::Stale);
        if volume.disks().iter().any(|disk| disk.path == path && is_in_use(disk.standing)) {
            let is_alone =
                volume.disks().iter().any(|it| matches!(it.standing, Standing::Missing | Standing::Failed));
            ensure!(!is_alone, "{} is the disk that works; name the other, or a new one", shown(path));
            return Ok(News::Done);
        }
        volume.check_room()?;
        // The kernel holds the device that a mount is named after, so that one could not be opened anew.
        let kept = self.drives.lock().iter().find(|drive| drive.path == path).cloned();
        let kept = kept.filter(|drive| {
            drive.file.flush().or_else(|_| drive.file.flush()).is_ok() && drive.membership().is_some()
        });
        let drive = match kept {
            Some(drive) => drive,
            None => {
                self.release(|held| held == path);
                self.open(path)?
            }
        };
        if volume.take_back(&self.disk(&drive))? {
            return Ok(News::Done);
        }
        self.release(|held| held == path);
        Ok(News::Stranger {
            bytes: volume.superblock().device_blocks.get() * BLOCK_BYTES,
            seal: volume.seal().0,
        })
    }

    /// A disk comes first: it may have the name that the SSD once had.
    fn means_ssd(volume: &Volume, path: Option<&Path>) -> bool {
        let disks = volume.disks();
        match path {
            Some(path) => disks.iter().all(|disk| disk.path != path) && OpenSsd::is_named(volume, path),
            None => {
                disks.iter().all(|disk| disk.standing != Standing::Missing)
                    && volume.ssd_link().is_some()
                    && !volume.has_ssd()
            }
        }
    }

    fn detach(adapter: &Adapter, path: Option<&Path>, watch: &(dyn Fn(Stage) -> bool + Sync)) -> Result<()> {
        let (volume, name) = (adapter.filesystem().volume(), path.map(shown).unwrap_or_default());
        let disks = volume.disks();
        ensure!(
            disks.len() == 2,
            "{}",
            match path {
                None => "nothing is missing".into(),
                Some(path) if path == disks[0].path =>
                    "it is no mirror, and its only disk cannot be detached".into(),
                Some(_) => format!("it is no mirror, and {name} is not its SSD"),
            }
        );
        let missing = disks.iter().find(|disk| disk.standing == Standing::Missing);
        let is_returned = |seat| {
            path.and_then(partner::peek).is_some_and(|it| it.seat() == seat && it.is_of(&volume.superblock()))
        };
        let named = disks
            .iter()
            .filter(|disk| Some(&*disk.path) == path)
            .max_by_key(|it| it.standing != Standing::Missing);
        match named.or(missing.filter(|disk| path.is_none() || is_returned(disk.seat))) {
            Some(disk) => Ok(adapter.detach(disk.seat, watch)?),
            None if path.is_none() => bail!("no disk is missing"),
            None => bail!(
                "{name} is no disk of this mirror, which has {} and {}",
                shown(&disks[0].path),
                shown(&disks[1].path)
            ),
        }
    }

    /// Carries out `change`. `send` takes the news and says whether anyone is still listening.
    pub fn change(&self, adapter: &Adapter, change: &Change, send: &(dyn Fn(News) -> bool + Sync)) {
        let (volume, watch) = (adapter.filesystem().volume(), &|stage| send(News::Working(stage)));
        let outcome =
            self.changing.try_lock().context("another disk is being attached or detached").and_then(
                |_alone| {
                    let outcome = volume.check_writable().map_err(Into::into).and_then(|()| match change {
                        Change::TakeBack(path) => {
                            match adapter.between_rounds(|| self.take_back(volume, path.as_ref()))? {
                                News::Done => Ok(adapter.catch_up(watch).map(|()| News::Done)?),
                                stranger => Ok(stranger),
                            }
                        }
                        Change::Attach(path) => {
                            let disk = self.disk(&self.open(path.as_ref())?);
                            Ok(adapter
                                .between_rounds(|| volume.attach(disk))
                                .and_then(|()| adapter.catch_up(watch))
                                .map(|()| News::Done)?)
                        }
                        Change::Ssd { path, may_overwrite, budget_bytes } => {
                            self.ssd.attach(adapter, (path.as_ref(), *may_overwrite), *budget_bytes, watch)
                        }
                        Change::Detach(path) if Self::means_ssd(volume, path.as_deref().map(Path::new)) => {
                            self.ssd.detach(adapter, watch)
                        }
                        Change::Detach(path) => {
                            Self::detach(adapter, path.as_deref().map(Path::new), watch).map(|()| News::Done)
                        }
                    });
                    let disks = volume.disks();
                    self.release(|held| {
                        !disks.iter().any(|disk| disk.path == held && disk.standing != Standing::Missing)
                    });
                    outcome
                },
            );
        send(outcome.unwrap_or_else(|error| match error.downcast_ref() {
            Some(volume::Error::Stopped) => {
                News::Failed("it was stopped before its end; run the command again to go on".into())
            }
            _ => News::Failed(format!("{error:#}")),
        }));
    }
}

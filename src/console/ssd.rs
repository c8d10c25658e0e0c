//! Finding and opening a volume's SSD. Nothing here fails: the volume does without it.

use super::drives::Drive;
use super::partner;
use crate::device::FileDevice;
use crate::volume::{SMALLEST_SSD_BYTES, SsdLabel, SsdLink, shown};
use std::path::{Path, PathBuf};

/// A device that may be the SSD.
#[derive(Clone)]
pub enum Found {
    /// It is open and locked.
    Own(Drive),
    /// It is another's, so it is neither locked nor writable.
    Foreign(Drive),
}

/// Whether the device at `path` is the SSD of `link`, if it can be read.
fn peek(path: &Path, link: Option<&SsdLink>) -> Option<(Drive, bool)> {
    let drive = Drive::of(FileDevice::peek(path).ok()?, path).ok()?;
    let label = SsdLabel::read(&*drive.file).ok()?;
    Some((drive, label.zip(link).is_some_and(|(label, link)| label.id() == link.id)))
}

pub fn is_linked(path: &Path, link: &SsdLink) -> bool {
    peek(path, Some(link)).is_some_and(|(_, is_own)| is_own)
}

/// Where it was, or where it may be now: a device gets another name, and a file moves with its image.
/// Disks that rotate are left asleep.
fn search(link: &SsdLink, image: &Path) -> Option<PathBuf> {
    let others = std::iter::once_with(|| match link.path.starts_with("/dev") {
        true => {
            let mut devices = partner::devices(SMALLEST_SSD_BYTES);
            devices.retain(|path| partner::is_solid_state(path));
            devices
        }
        false => link.path.file_name().map(|name| image.with_file_name(name)).into_iter().collect(),
    });
    [link.path.clone()].into_iter().chain(others.flatten()).find(|path| is_linked(path, link))
}

/// The SSD of the volume on `disks`: at the path that was `given`, or wherever it is.
pub fn open<'a>(
    disks: impl Iterator<Item = &'a Drive>,
    given: Option<&Path>,
    writable: bool,
) -> Option<Found> {
    let (link, image) =
        disks.filter_map(|drive| Some((SsdLink::read(&drive.disk())?, &drive.path))).next().unzip();
    let path = match (given, &link, image) {
        (Some(path), ..) => path.into(),
        (None, Some(link), Some(image)) => search(link, image).unwrap_or_else(|| link.path.clone()),
        _ => return None,
    };
    let why = match peek(&path, link.as_ref()) {
        Some((_, true)) => match Drive::open(&path, writable) {
            Ok(drive) => return Some(Found::Own(drive)),
            Err(error) => format!("{error:#}"),
        },
        // The name of a device that is gone may have passed to any other.
        Some((drive, false)) if given.is_some() || !drive.file.is_block_device() => {
            log::warn!("{} is not this volume's SSD, so it is left alone", shown(&path));
            return Some(Found::Foreign(drive));
        }
        _ => format!("{} is missing", shown(&path)),
    };
    log::warn!("the volume does without its SSD, which costs speed only: {why}");
    None
}

impl Found {
    pub fn drive(&self) -> &Drive {
        let (Self::Own(drive) | Self::Foreign(drive)) = self;
        drive
    }

    pub fn own(&self) -> Option<&Drive> {
        if let Self::Own(drive) = self { Some(drive) } else { None }
    }
}

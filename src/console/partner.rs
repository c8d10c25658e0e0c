//! Finding the other disk of a mirror. Only what a disk says of itself decides, never its name.

use crate::address::BLOCK_BYTES;
use crate::device::FileDevice;
use crate::volume::{Disk, Membership, shown};
use anyhow::{Result, bail};
use rustix::time::{ClockId, clock_gettime};
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

const DEVICES: &str = "/sys/class/block";
/// For this long after the machine has started, a disk may be spinning up, or waiting for its driver.
const STARTING: Duration = Duration::from_secs(300);
const PATIENCE: Duration = Duration::from_secs(30);

/// What the disk at `path` says of its part in a mirror, if it can be read and has one.
pub fn peek(path: &Path) -> Option<Membership> {
    let device = Arc::new(FileDevice::peek(path).ok()?);
    Membership::read(&Disk { device, path: path.into() }).ok().flatten()
}

/// Whether the disk at `path` can be used together with `own`.
pub fn fits(own: &Membership, path: &Path) -> bool {
    peek(path).is_some_and(|other| own.relate(&other).is_ok())
}

fn device_number(path: &Path) -> Option<u64> {
    path.metadata().ok().filter(|it| it.file_type().is_block_device()).map(|it| it.rdev())
}

/// Where the partner was, as long as `image` is where it was. A copy that lies elsewhere must not take the
/// original's partner. Two files may have moved together.
pub fn last_seen(own: &Membership, image: &Path) -> Option<PathBuf> {
    let (was, partner) = (own.last_seen(own.seat()), own.last_seen(own.seat().other()));
    let has_moved_along =
        image.is_file() && was.file_name() == image.file_name() && was.parent() == partner.parent();
    if has_moved_along {
        Some(image.with_file_name(partner.file_name()?))
    } else {
        (was == image).then_some(partner)
    }
}

/// The block devices of at least `bytes`, less those that are parts of others, which show the same content.
pub(super) fn devices(bytes: u64) -> Vec<PathBuf> {
    let is_candidate = |node: &fs::DirEntry| {
        let sectors =
            fs::read_to_string(node.path().join("size")).ok().and_then(|it| it.trim().parse::<u64>().ok());
        let is_held =
            fs::read_dir(node.path().join("holders")).is_ok_and(|mut holders| holders.next().is_some());
        let is_suspended = fs::read(node.path().join("dm/suspended")).is_ok_and(|it| it.starts_with(b"1"));
        // Opening an optical drive can close its tray.
        let is_optical = node.file_name().as_encoded_bytes().starts_with(b"sr");
        sectors.is_some_and(|it| it >= bytes / 512) && !is_held && !is_suspended && !is_optical
    };
    let nodes = fs::read_dir(DEVICES).into_iter().flatten().flatten().filter(is_candidate);
    nodes.map(|node| Path::new("/dev").join(node.file_name().to_string_lossy().replace('!', "/"))).collect()
}

/// Whether one of [`devices`] says that it has no platter. It is not opened for that.
pub(super) fn is_solid_state(device: &Path) -> bool {
    let name = device.strip_prefix("/dev").unwrap_or(device).to_string_lossy().replace('/', "!");
    // A partition has no queue of its own.
    let said = ["queue/rotational", "../queue/rotational"]
        .map(|file| fs::read(Path::new(DEVICES).join(&name).join(file)));
    said.into_iter().flatten().next().is_some_and(|rotational| rotational.starts_with(b"0"))
}

fn search_once(own: &Membership, image: &Path) -> Result<Option<PathBuf>> {
    // This leaves other disks asleep.
    if let Some(path) = last_seen(own, image).filter(|path| device_number(path).is_some() && fits(own, path))
    {
        return Ok(Some(path));
    }
    let others = devices(own.device_blocks() * BLOCK_BYTES)
        .into_iter()
        .filter(|it| device_number(it) != device_number(image));
    let found: Vec<_> =
        others.filter_map(|path| Some((peek(&path).filter(|it| it.has_uuid_of(own))?, path))).collect();
    let mut fitting = found.iter().filter(|(other, _)| own.relate(other).is_ok());
    let Some((partner, path)) = fitting.next() else {
        // Opening the two says what is wrong between them.
        let is_twin = |other: &Membership| other.is_akin(own) && other.seat() == own.seat();
        return Ok(found.iter().find(|(other, _)| !is_twin(other)).map(|(_, path)| path.clone()));
    };
    let own_twin =
        found.iter().find(|(other, _)| other.relate(partner).is_ok()).map(|(_, twin)| (image, twin));
    if let Some((one, two)) = fitting.next().map(|(_, twin)| (path.as_path(), twin)).or(own_twin) {
        let (one, two) = (shown(one), shown(two));
        bail!(
            "{one} and {two} are clones of one disk of the mirror; unplug the clone, or name the other disk with `mirror=IMAGE`"
        );
    }
    Ok(Some(path.clone()))
}

/// The partner of a block device among the machine's others, or else a disk that claims the same UUID.
pub fn search(own: &Membership, image: &Path) -> Result<Option<PathBuf>> {
    if device_number(image).is_none() {
        return Ok(None);
    }
    let is_starting =
        Duration::try_from(clock_gettime(ClockId::Boottime)).is_ok_and(|uptime| uptime < STARTING);
    let deadline = Instant::now() + if is_starting { PATIENCE } else { Duration::ZERO };
    loop {
        match search_once(own, image)? {
            None if Instant::now() < deadline => std::thread::sleep(Duration::from_secs(1)),
            found => return Ok(found),
        }
    }
}

//! Checking the copies in the hot area, for a filesystem that is sound. A bad one costs speed only.

use super::Observer;
use super::examine::options;
use super::mirror::Work;
use super::repair::CACHE_BYTES;
use annealfs::fs::{Filesystem, Result};
use annealfs::volume::Disks;

/// Counts the bad copies, and gives them up if it is to be `writable`.
pub fn check(disks: &Disks, writable: bool, observer: &dyn Observer) -> Result<u64> {
    let filesystem = Filesystem::open(disks.clone(), options(writable), CACHE_BYTES)?;
    let bad = filesystem.check_copies(&Work(&filesystem, observer))?;
    filesystem.close().map(|()| bad)
}

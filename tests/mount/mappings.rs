//! Files mapped into memory.

use crate::calls::*;
use crate::support::image::Image;
use crate::support::{MIB, noise};
use memmap2::MmapMut;
use rustix::process::Signal;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// Maps a file of this size, and closes it.
pub fn map(path: &Path, length: usize) -> MmapMut {
    let file = open(path);
    file.set_len(length as u64).unwrap();
    // SAFETY: nothing shortens the file while it is mapped.
    unsafe { MmapMut::map_mut(&file) }.unwrap()
}

#[test]
fn writes_to_a_mapping_after_close_rename_or_unlink_are_kept() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    let sizes = [100, 4096, MIB + 123];
    for size in sizes {
        let [closed, renamed, unlinked] =
            ["closed", "renamed", "unlinked"].map(|it| mount.join(format!("{it}{size}")));
        let mut maps = [&closed, &mount.join("old"), &mount.join("first")].map(|path| map(path, size));
        fs::rename(mount.join("old"), renamed).unwrap();
        fs::hard_link(mount.join("first"), unlinked).and(fs::remove_file(mount.join("first"))).unwrap();
        maps.iter_mut().for_each(|map| map.copy_from_slice(&noise(1, size)));
    }
    let mut nameless = map(&mount.join("nameless"), MIB);
    fs::remove_file(mount.join("nameless")).unwrap();
    nameless.fill(7);
    nameless.flush().unwrap();
    drop(nameless);
    let mount = remount(&image, mount);
    for (name, size) in
        sizes.into_iter().flat_map(|size| ["closed", "renamed", "unlinked"].map(|it| (it, size)))
    {
        assert_holds(mount.join(format!("{name}{size}")), &noise(1, size));
    }
}

#[test]
fn a_mapping_and_the_calls_see_each_other() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let (mut mapped, file) = (map(&mount.join("file"), 10_000), open(mount.join("file")));
    mapped[..3].copy_from_slice(b"map");
    file.write_all_at(b"call", 3).unwrap();
    assert_eq!((&mapped[..7], &read_at(&file, 0, 7)[..]), (&b"mapcall"[..], &b"mapcall"[..]));
    drop((mapped, file));
    assert_eq!(read_at(&open(remount(&image, mount).join("file")), 0, 7), b"mapcall");
}

#[test]
fn what_msync_acknowledged_survives_the_daemons_death() {
    needs!();
    let image = Image::new("16M");
    let mut mount = image.mount();
    let mut mapped = map(&mount.join("file"), MIB);
    mapped.copy_from_slice(&noise(1, MIB));
    mapped.flush().unwrap();
    mount.signal(Signal::KILL);
    mount.wait();
    drop((mapped, mount));
    assert_holds(image.mount().join("file"), &noise(1, MIB));
}

#[test]
fn sigterm_saves_a_mapping_that_is_still_dirty() {
    needs!();
    let image = Image::new("32M");
    let mut mount = image.mount();
    let mut mapped = map(&mount.join("file"), 8 * MIB);
    mapped.copy_from_slice(&noise(1, 8 * MIB));
    mount.signal(Signal::TERM);
    assert!(mount.wait().success() && !image.is_mounted());
    drop((mapped, mount));
    assert_holds(image.mount().join("file"), &noise(1, 8 * MIB));
}

//! Block devices, and the smallest and largest images.

use crate::calls::*;
use crate::support::image::Image;
use crate::support::programs::{Outcome, annealfs, program};
use crate::support::{MIB, noise};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;

/// A loop device over a new file.
struct Loop(PathBuf);

impl Loop {
    fn new(backing: &Image, sector_bytes: &str) -> Self {
        // The size is not a whole number of blocks, unless the sectors make it so.
        open(&backing.path).set_len(64 * MIB as u64 + sector_bytes.parse::<u64>().unwrap()).unwrap();
        let mut losetup = Command::new("losetup");
        Self(
            losetup
                .args(["--find", "--show", "-b", sector_bytes])
                .arg(&backing.path)
                .succeeds()
                .trim()
                .into(),
        )
    }

    fn formatted(&self) -> Image {
        program("mkfs-annealfs").arg(&self.0).succeeds();
        Image { path: self.0.clone(), ..Image::absent() }
    }

    fn rotates(&self) -> bool {
        let queue = PathBuf::from("/sys/block").join(self.0.file_name().unwrap()).join("queue");
        fs::read_to_string(queue.join("rotational")).unwrap().trim() == "1"
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        let _ = Command::new("losetup").arg("--detach").arg(&self.0).status();
    }
}

#[test]
fn a_block_device_works_with_either_sector_size() {
    needs!(LoopDevices);
    for sector_bytes in ["512", "4096"] {
        let backing = Image::absent();
        let device = Loop::new(&backing, sector_bytes);
        let (image, data) = (device.formatted(), noise(1, 3 * MIB + 77));
        let mount = image.mount_with("adapt=on");
        fs::write(mount.join("file"), &data).unwrap();
        program("mkfs-annealfs").arg("--force").arg(&image.path).is_refused("in use");
        annealfs("optimize").arg("--force").arg(&*mount).succeeds();
        let mount = remount(&image, mount);
        assert_holds(mount.join("file"), &data);
        mount.unmount();
        assert_holds(copy_of(&backing).mount().join("file"), &data);
    }
}

#[test]
fn the_file_behind_a_mounted_loop_device_is_in_use_too() {
    needs!(LoopDevices);
    let backing = Image::absent();
    let device = Loop::new(&backing, "512");
    let image = device.formatted();
    let mount = image.mount();
    backing.mount_command("").is_refused("in use");
    program("mkfs-annealfs").arg("--force").arg(&backing.path).is_refused("in use");
    finish(&image, mount);
}

#[test]
fn a_device_that_does_not_rotate_is_left_alone_unless_asked() {
    needs!(LoopDevices);
    // A loop device rotates if what is behind it does, and memory does not.
    let memory = Tmpfs::new(c"size=80M");
    let device = Loop::new(&Image { path: memory.0.join("disk.img"), ..Image::absent() }, "512");
    let image = device.formatted();
    let is_logged = |options| {
        let mount = image.mount_with(options);
        fs::write(mount.join("file"), noise(1, MIB)).unwrap();
        mount.unmount();
        annealfs("trace").arg(&image.path).succeeds().lines().count() > 1
    };
    assert_eq!(is_logged(""), device.rotates());
    assert!(is_logged("adapt=on"));
}

#[test]
fn the_largest_image_mounts_and_stays_sparse() {
    needs!(Root);
    // Few filesystems on disk allow a file of this size.
    let memory = Tmpfs::new(c"size=200M");
    let image = Image { path: memory.0.join("disk.img"), ..Image::absent() };
    program("mkfs-annealfs").args(["--size", "64T"]).arg(&image.path).succeeds();
    let mount = image.mount();
    assert!(available_bytes(&mount) > 60 << 40);
    fs::write(mount.join("file"), noise(1, 2 * MIB)).unwrap();
    assert_holds(remount(&image, mount).join("file"), &noise(1, 2 * MIB));
    assert!(stat(&image.path).blocks() * 512 < 64 * MIB as u64);
}

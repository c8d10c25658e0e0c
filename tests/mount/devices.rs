//! Block devices, and the smallest and largest images.

use crate::calls::*;
use crate::support::image::Image;
use crate::support::programs::{Outcome, annealfs, helper, program};
use crate::support::{MIB, noise};
use annealfs::fuse::mounts;
use rustix::io::Errno;
use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::process::Command;

/// A loop device over a new file.
pub struct Loop(pub PathBuf);

impl Loop {
    pub fn new(backing: &Image, sector_bytes: &str) -> Self {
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

    pub fn formatted(&self) -> Image {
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
    assert!(rustix::fs::statvfs(&*mount).unwrap().f_files < 1 << 32);
    fs::write(mount.join("file"), noise(1, 2 * MIB)).unwrap();
    assert_holds(remount(&image, mount).join("file"), &noise(1, 2 * MIB));
    assert!(stat(&image.path).blocks() * 512 < 64 * MIB as u64);
}

pub fn claim(device: &Loop) -> std::io::Result<File> {
    File::options().read(true).custom_flags(libc::O_EXCL).open(&device.0)
}

fn counter(device: &Loop, index: usize) -> u64 {
    let stat = PathBuf::from("/sys/block").join(device.0.file_name().unwrap()).join("stat");
    fs::read_to_string(stat).unwrap().split_whitespace().nth(index).unwrap().parse().unwrap()
}

/// How many flushes the device has completed.
pub fn flushes(device: &Loop) -> u64 {
    counter(device, 15)
}

pub fn sectors_written(device: &Loop) -> u64 {
    counter(device, 6)
}

#[test]
fn a_plain_unmount_returns_with_the_device_flushed_clean_and_released() {
    needs!(LoopDevices);
    let backing = Image::absent();
    let device = Loop::new(&backing, "512");
    let image = device.formatted();
    for round in 0..4 {
        // The drive's delays make a daemon that is not waited for late.
        let mut mount = image.mount_with("emulate=modern");
        fs::write(mount.join("file"), noise(round, 3 * MIB)).unwrap();
        let before = flushes(&device);
        rustix::mount::unmount(&*mount, rustix::mount::UnmountFlags::empty()).unwrap();
        let open_files = fs::read_dir(format!("/proc/{}/fd", mount.pid().as_raw_nonzero())).unwrap();
        assert!(!open_files.flatten().any(|file| file.path().read_link().is_ok_and(|it| it == device.0)));
        let (flushed, below) = (flushes(&device), fs::read(&backing.path).unwrap());
        claim(&device).unwrap();
        assert!(mount.wait().success() && flushed > before);
        assert_holds(&backing.path, &below);
        assert_holds(copy_of(&backing).mount().join("file"), &noise(round, 3 * MIB));
    }
}

#[test]
fn a_signal_unmounts_a_device_and_a_kill_during_that_leaves_nothing_stuck() {
    needs!(LoopDevices);
    let backing = Image::absent();
    let device = Loop::new(&backing, "512");
    let image = device.formatted();
    for is_killed in [false, true] {
        let mut mount = image.mount_with("emulate=modern");
        fs::write(mount.join("file"), noise(1, 8 * MIB)).unwrap();
        mount.signal(rustix::process::Signal::TERM);
        while is_killed && image.is_mounted() {}
        is_killed.then(|| mount.signal(rustix::process::Signal::KILL));
        assert!((mount.wait().success() || is_killed) && !image.is_mounted());
        assert_holds(image.mount().join("file"), &noise(1, 8 * MIB));
    }
}

#[test]
fn a_write_protected_device_is_mounted_read_only_and_claimed() {
    needs!(LoopDevices);
    let backing = Image::new("16M");
    let name = Command::new("losetup").args(["-r", "--find", "--show"]).arg(&backing.path).succeeds();
    let device = Loop(name.trim().into());
    let image = Image { path: device.0.clone(), ..Image::absent() };
    program("mkfs-annealfs").arg("--force").arg(&image.path).is_refused("write-protected");
    for options in ["rw", "ro"] {
        let mount = image.mount_with(options);
        assert!(mounts::at(&mount).unwrap().unwrap().flags.read_only);
        assert_eq!(errno(claim(&device)), Errno::BUSY);
        image.mount_command("remount,rw").is_refused("cannot");
        assert_eq!(errno(fs::write(mount.join("file"), "")), Errno::ROFS);
        mount.unmount();
    }
}

#[test]
fn a_preallocated_image_keeps_its_space_until_it_is_trimmed() {
    needs!();
    let image = crate::habit::scattered();
    let mount = image.mount_with("interval=1h");
    crate::habit::practise(&mount, 5, 12);
    mount.unmount();
    let is_whole = || stat(&image.path).blocks() * 512 >= stat(&image.path).len();
    rustix::fs::fallocate(open(&image.path), rustix::fs::FallocateFlags::empty(), 0, stat(&image.path).len())
        .unwrap();
    annealfs("optimize").args(["--force", "--only", "cylinders"]).arg(&image.path).succeeds();
    assert!(image.mount_with("ro").status("exchanges") != 0 && is_whole());
    annealfs("resize").arg(&image.path).arg("+8M").succeeds();
    assert!(is_whole());
    program("mkfs-annealfs").args(["--force", "--size", "16M"]).arg(&image.path).succeeds();
    assert!(is_whole());
    annealfs("trim").arg(&image.path).succeeds();
    assert!(!is_whole());
}

#[test]
fn sync_reaches_the_daemon_where_the_kernel_sends_it() {
    needs!(LoopDevices);
    let is_sent = kernel_is_at_least([6, 18]);
    let backing = Image::absent();
    let device = Loop::new(&backing, "512");
    let image = device.formatted();
    let mount = image.mount();
    for name in ["first", "second", "third"] {
        let (before, file) = (flushes(&device), open(mount.join(name)));
        rustix::fs::syncfs(&file).unwrap();
        assert!(flushes(&device) > before || !is_sent);
    }
    finish(&image, mount);
}

#[test]
fn a_device_is_not_written_after_a_forced_unmount_and_has_everything() {
    needs!(LoopDevices);
    let backing = Image::absent();
    let device = Loop::new(&backing, "512");
    let image = device.formatted();
    for has_helper in [false, true] {
        let mut mount = image.mount_with("emulate=modern");
        fs::write(mount.join("file"), noise(has_helper.into(), MIB)).unwrap();
        let force =
            || helper("umount.fuseblk.annealfs").arg(&*mount).arg("-f").output().unwrap().status.success();
        if has_helper {
            let held = open(mount.join("held"));
            assert!(!force() && held.set_len(1).is_ok());
            drop(held);
            assert!(force());
        } else {
            rustix::mount::unmount(&*mount, rustix::mount::UnmountFlags::FORCE).unwrap();
        }
        let written = sectors_written(&device);
        assert!(mount.wait().success() && sectors_written(&device) == written);
        assert_eq!(image.log().matches("by force").count(), 1);
        assert_holds(copy_of(&backing).mount().join("file"), &noise(has_helper.into(), MIB));
    }
}

#[test]
fn a_device_is_mounted_at_a_second_place_and_released_with_the_last() {
    needs!(LoopDevices);
    let backing = Image::absent();
    let device = Loop::new(&backing, "512");
    let (first, second) = (device.formatted(), Image { path: device.0.clone(), ..Image::absent() });
    let mut mount = first.mount();
    second.mount_command("ro").is_refused("in use");
    second.mount_command("noexec,uhelper=udisks2").succeeds();
    fs::write(second.mount_point.join("file"), "shared").unwrap();
    assert_holds(mount.join("file"), b"shared");
    annealfs("umount").arg(&*mount).succeeds();
    assert_eq!(errno(claim(&device)), Errno::BUSY);
    annealfs("umount").arg(&second.mount_point).succeeds();
    assert!(mount.wait().success() && claim(&device).is_ok());
}

#[test]
fn a_disk_that_is_absent_is_a_failure_unless_its_line_says_nofail() {
    needs!();
    let image = Image::absent();
    let mount = |options| {
        let mut command = helper("mount.annealfs");
        command.args([&image.path, &image.mount_point]).args(["-o", "log=/dev/null", "-o", options]);
        command
    };
    mount("defaults").is_refused("No such file");
    mount("defaults,nofail").succeeds();
    fs::write(&image.path, "there, and wrong").unwrap();
    mount("defaults,nofail").is_refused("not an annealfs image");
}

//! Mistakes: each gets one line and a failure, and nothing is written.

use crate::calls::*;
use crate::support::image::Image;
use crate::support::programs::{Outcome, annealfs, program};
use crate::support::{MIB, noise};
use annealfs::device::FileDevice;
use annealfs::volume::Superblock;
use rustix::mount::{MountFlags, mount};
use std::fs;

#[track_caller]
fn mount_is_refused(image: &Image, options: &str, words: &str) {
    let before = fs::read(&image.path).ok();
    image.mount_command(options).is_refused(words);
    image.mount_command(options).arg("-f").is_refused(words);
    assert!(!image.is_mounted() && fs::read(&image.path).ok() == before);
}

#[track_caller]
fn every_command_refuses(image: &Image, words: &str) {
    let before = fs::read(&image.path).ok();
    mount_is_refused(image, "", words);
    for verb in ["optimize", "status", "trace"] {
        annealfs(verb).arg(&image.path).is_refused(words);
    }
    program("fsck-annealfs").arg("-fy").arg(&image.path).is_refused(words);
    assert!(fs::read(&image.path).ok() == before);
}

#[test]
fn what_is_not_an_image_is_refused() {
    needs!();
    let image = Image::absent();
    every_command_refuses(&image, "No such file");
    for bytes in [vec![], b"text".to_vec(), noise(1, 16 * MIB)] {
        fs::write(&image.path, bytes).unwrap();
        every_command_refuses(&image, "not an annealfs image");
    }
    fs::remove_file(&image.path).and(fs::create_dir(&image.path)).unwrap();
    mount_is_refused(&image, "", "neither a file nor a block device");
}

#[test]
fn a_newer_format_and_an_unknown_feature_are_refused_by_name() {
    needs!();
    let edited = |edit: fn(&mut Superblock)| {
        let image = Image::new("16M");
        let device = FileDevice::open(&image.path, true).unwrap();
        let mut superblock = Superblock::read(&device).unwrap();
        edit(&mut superblock);
        superblock.write(&device).unwrap();
        image
    };
    every_command_refuses(&edited(|superblock| superblock.version = 99.into()), "format version 99 is newer");
    let with_feature = edited(|superblock| {
        superblock.incompatible = (1 << 31).into();
        superblock.feature_names[31][..8].copy_from_slice(b"shingles");
    });
    every_command_refuses(&with_feature, "`shingles`");
}

#[test]
fn an_image_that_was_cut_short_is_refused() {
    needs!();
    let image = Image::new("32M");
    open(&image.path).set_len(20 * MIB as u64).unwrap();
    mount_is_refused(&image, "", "cut short");
}

#[test]
fn an_image_in_use_is_refused_under_any_name() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    fs::write(mount.join("file"), "kept").unwrap();
    let (same, linked) = (Image { path: image.path.clone(), ..Image::absent() }, Image::absent());
    fs::hard_link(&image.path, &linked.path).unwrap();
    let by_whom = format!("mounted at {} (pid {})", mount.display(), mount.pid().as_raw_nonzero());
    for (other, words) in [(&same, &*by_whom), (&linked, "in use")] {
        other.mount_command("").is_refused(words);
        other.mount_command("ro").is_refused(words);
        program("mkfs-annealfs").arg("--force").arg(&other.path).is_refused(words);
        program("fsck-annealfs").arg("-fy").arg(&other.path).is_refused(words);
    }
    program("mkfs-annealfs").args(["--force", "--size", "32M"]).arg(&image.path).is_refused("in use");
    assert_eq!(stat(&image.path).len(), 16 * MIB as u64);
    assert_holds(remount(&image, mount).join("file"), b"kept");
}

#[test]
fn a_mount_point_must_be_a_directory() {
    needs!();
    let image = Image::new("16M");
    fs::remove_dir(&image.mount_point).unwrap();
    mount_is_refused(&image, "", "the mount point");
    fs::write(&image.mount_point, "").unwrap();
    mount_is_refused(&image, "", "is not a directory");
    annealfs("umount").arg(&**image.scratch).is_refused("not an annealfs mount point");
}

#[test]
fn a_bad_option_is_named() {
    needs!();
    let image = Image::new("16M");
    for (options, words) in [
        ("intreval=2s", "did you mean `interval`"),
        ("interval", "needs a value"),
        ("interval=soon", "`interval=soon`"),
        ("interval=0s", "the shortest"),
        ("adapt=maybe", "`adapt=on`"),
        ("cache=99999999999T", "`cache=99999999999T`"),
        ("scheduler=best", "`scheduler=best`"),
        ("drive=floppy", "`drive=floppy`"),
        ("errors=panic", "`errors=panic`"),
        ("commit=1", "within 5 seconds"),
        ("ro=1", "takes no value"),
    ] {
        mount_is_refused(&image, options, words);
    }
}

#[test]
fn a_missing_fuse_device_is_named() {
    needs!(Root);
    let image = Image::new("16M");
    // Only this test's namespace loses its devices.
    mount("tmpfs", "/dev", "tmpfs", MountFlags::empty(), None).unwrap();
    make_node("/dev/null", rustix::fs::FileType::CharacterDevice, rustix::fs::makedev(1, 3));
    mount_is_refused(&image, "", "cannot open the FUSE device /dev/fuse");
}

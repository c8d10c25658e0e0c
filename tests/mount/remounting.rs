//! Changing the options of a live mount.

use crate::calls::*;
use crate::devices::{Loop, flushes, sectors_written};
use crate::support::image::Image;
use crate::support::programs::{Outcome, annealfs};
use crate::support::{MIB, noise, wait_until};
use rustix::io::Errno;
use rustix::mount::{MountFlags, mount_remount};
use std::fs::{self, File};

#[test]
fn once_read_only_all_is_in_the_image_and_nothing_more_is_written() {
    needs!(Root);
    let image = crate::habit::scattered();
    let (mount, mut optimize) = crate::habit::mount_and_begin_exchanging(&image);
    for round in 0..3 {
        let held = open(mount.join("file"));
        fs::write(mount.join("file"), noise(round, MIB / 4)).unwrap();
        image.mount_command("remount,ro").is_refused("busy");
        drop(held);
        image.mount_command("remount,ro,relatime").succeeds();
        let (copy, held) = (copy_of(&image), File::open(mount.join("file")).unwrap());
        assert_eq!(errno(fs::write(mount.join("new"), "")), Errno::ROFS);
        annealfs("optimize").arg("--force").arg(&*mount).is_refused("read-only");
        crate::habit::verify(&mount);
        assert_holds(copy.mount_with("ro").join("file"), &noise(round, MIB / 4));
        assert_holds(&image.path, &fs::read(&copy.path).unwrap());
        image.mount_command("remount,rw").succeeds();
        // What the kernel held before the remount still outlives its name.
        fs::remove_file(mount.join("file")).unwrap();
        uncache(&held);
        assert!(read_at(&held, 0, MIB / 4) == noise(round, MIB / 4));
    }
    optimize.wait().unwrap();
    crate::habit::verify(&remount(&image, mount));
}

#[test]
fn a_crashed_image_that_was_mounted_read_only_is_recovered_when_it_becomes_writable() {
    needs!(LoopDevices);
    let backing = Image::absent();
    let device = Loop::new(&backing, "512");
    for image in [Image::new("16M"), device.formatted()] {
        fs::write(image.mount().join("old"), noise(1, MIB)).unwrap();
        let mount = image.mount_with("ro");
        assert_holds(mount.join("old"), &noise(1, MIB));
        image.mount_command("remount,rw").succeeds();
        fs::write(mount.join("new"), noise(2, MIB)).unwrap();
        assert!(annealfs::Image::open_read_only(&image.path).is_err());
        let mount = remount(&image, mount);
        assert_holds(mount.join("old"), &noise(1, MIB));
        assert_holds(mount.join("new"), &noise(2, MIB));
    }
}

#[test]
fn a_mount_stays_read_only_and_locked_while_another_program_reads_its_image() {
    needs!(Root);
    let image = Image::new("16M");
    let (mount, reader) = (image.mount_with("ro"), annealfs::Image::open_read_only(&image.path).unwrap());
    image.mount_command("remount,rw").is_refused("in use");
    drop(reader);
    assert_eq!(errno(fs::write(mount.join("file"), "")), Errno::ROFS);
    assert!(annealfs::Image::open(&image.path).is_err());
}

#[test]
fn the_daemon_follows_a_remount_that_no_helper_tells_it_of() {
    needs!(LoopDevices);
    let backing = Image::absent();
    let device = Loop::new(&backing, "512");
    for image in [Image::new("16M"), device.formatted()] {
        let mount = image.mount_with("ro");
        for round in 0..3 {
            mount_remount(&*mount, MountFlags::empty(), "").unwrap();
            fs::write(mount.join("file"), noise(round, MIB)).unwrap();
            mount_remount(&*mount, MountFlags::RDONLY, "").unwrap();
            wait_until("it is read-only", || {
                String::from_utf8_lossy(&annealfs("optimize").arg(&*mount).output().unwrap().stderr)
                    .contains("read-only")
            });
        }
        assert_holds(remount(&image, mount).join("file"), &noise(2, MIB));
    }
}

#[test]
fn rounds_start_and_stop_and_other_options_wait_for_the_next_mount() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount_with("adapt=off,cache=8M");
    let never = mount.status("next_round");
    image.mount_command("remount,adapt=on,interval=1h,cache=8M").succeeds();
    wait_until("rounds are due", || mount.status("next_round") != never);
    image
        .mount_command("remount,adapt=off,cache=9M")
        .is_refused("`cache=9M` takes effect only at the next mount");
    assert_ne!(mount.status("next_round"), never);
    image.mount_command("remount,adapt=off").succeeds();
    wait_until("no round is due", || mount.status("next_round") == never);
}

#[test]
fn dirsync_and_sync_flush_each_change_of_names() {
    needs!(LoopDevices);
    let backing = Image::absent();
    let device = Loop::new(&backing, "512");
    let image = device.formatted();
    for option in ["dirsync", "sync"] {
        let (mount, mut before) = (image.mount_with(option), 0);
        let [first, second] = ["first", "second"].map(|name| mount.join(name));
        let mut is_flushed = |changed: std::io::Result<()>| {
            changed.unwrap();
            std::mem::replace(&mut before, flushes(&device)) < before
        };
        is_flushed(fs::write(mount.join("file"), ""));
        assert!(is_flushed(fs::create_dir(&first)) && is_flushed(fs::rename(&first, &second)));
        assert!(is_flushed(fs::remove_dir(&second)));
        mount.unmount();
    }
}

/// As util-linux does from 2.39 on, but for the flags of the mount itself. No list of mounts announces it.
fn reconfigure(mount: &std::path::Path, state: &str) {
    let context =
        rustix::mount::fspick(rustix::fs::CWD, mount, rustix::mount::FsPickFlags::FSPICK_CLOEXEC).unwrap();
    rustix::mount::fsconfig_set_flag(&context, state)
        .and(rustix::mount::fsconfig_reconfigure(&context))
        .unwrap();
}

#[test]
fn a_remount_by_fsconfig_is_followed_and_undone() {
    needs!(LoopDevices);
    let backing = Image::absent();
    let device = Loop::new(&backing, "512");
    let image = device.formatted();
    let mount = image.mount();
    let is_read_only = || {
        String::from_utf8_lossy(&annealfs("optimize").arg(&*mount).output().unwrap().stderr)
            .contains("read-only")
    };
    for round in 0..2 {
        fs::write(mount.join("file"), noise(round, MIB)).unwrap();
        rustix::fs::syncfs(File::open(&*mount).unwrap()).unwrap();
        assert!(!is_read_only());
        fs::write(mount.join("last"), "").unwrap();
        reconfigure(&mount, "ro");
        let written = sectors_written(&device);
        wait_until("it is read-only", is_read_only);
        assert!(sectors_written(&device) == written || !kernel_is_at_least([6, 18]));
        assert_holds(copy_of(&backing).mount().join("file"), &noise(round, MIB));
        reconfigure(&mount, "rw");
    }
    // Changes still become durable by themselves.
    fs::write(mount.join("file"), "last").unwrap();
    let before = flushes(&device);
    wait_until("the change is flushed", || flushes(&device) > before);
    finish(&image, mount);
}

#[test]
fn being_read_only_for_a_while_frees_only_the_nameless_files_that_were_let_go() {
    needs!();
    use annealfs::fs::{FileKind, Ino, New};
    let image = Image::new("16M");
    let filesystem = annealfs::console::image::open(&image.path, true).unwrap();
    let [held, released] = [1, 2].map(|seed| {
        let ino = filesystem.create_unnamed(Ino::ROOT, &New::of(FileKind::File, 0o600)).unwrap().ino;
        filesystem.write(ino, 0, &noise(seed, MIB)).map(|_| ino).unwrap()
    });
    filesystem.freeze().unwrap();
    filesystem.release(released, 1);
    assert!(filesystem.write(held, 0, b"x").is_err() && filesystem.inode(released).is_ok());
    filesystem.thaw().unwrap();
    assert!(filesystem.inode(held).unwrap().blocks == 256 && filesystem.inode(released).is_err());
    filesystem.release(held, 1);
    assert!(filesystem.inode(held).is_err());
    filesystem.close().unwrap();
    drop(filesystem);
    image.check();
}

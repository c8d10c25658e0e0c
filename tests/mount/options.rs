//! Mount options, and an ordinary user's mount.

use crate::access::shared_annealfs;
use crate::calls::*;
use crate::support::image::Image;
use crate::support::machine::{NOBODY, as_user};
use crate::support::programs::{Outcome, annealfs};
use crate::support::{MIB, noise};
use annealfs::fuse::mounts;
use rustix::fs::{FileType, StatVfsMountFlags as Flags};
use rustix::io::Errno;
use std::fs;
use std::os::unix::fs::{MetadataExt, chown};

#[test]
fn the_kernel_is_given_the_options_that_are_its_own() {
    needs!();
    let image = Image::new("16M");
    let watched = Flags::RDONLY | Flags::NOEXEC | Flags::SYNCHRONOUS | Flags::NOATIME;
    for (options, expected) in [
        ("defaults,nofail,_netdev,x-systemd.automount", Flags::NOATIME),
        ("errors=remount-ro,acl,user_xattr", Flags::NOATIME),
        ("commit=60,data=ordered,barrier=1,lazytime,iversion,nodiscard,dirsync", Flags::NOATIME),
        ("strictatime,nodiratime", Flags::empty()),
        ("ro,noexec", Flags::RDONLY | Flags::NOEXEC | Flags::NOATIME),
        ("ro,rw,sync,relatime", Flags::SYNCHRONOUS),
    ] {
        let mount = image.mount_with(options);
        assert_eq!(rustix::fs::statvfs(&*mount).unwrap().f_flag & watched, expected, "{options}");
        mount.unmount();
    }
}

#[test]
fn files_are_the_same_under_every_option_of_the_daemon() {
    needs!();
    let image = Image::new("32M");
    let all =
        ["cache=1M", "adapt=off", "drive=cheetah-9lp,interval=1h", "scheduler=sstf,emulate=modern", "sync"];
    image.mount().unmount();
    for (seed, options) in (0..).zip(all) {
        let mount = image.mount_with(options);
        if seed > 0 {
            assert_holds(mount.join("file"), &noise(seed - 1, MIB));
        }
        fs::write(mount.join("file"), noise(seed, MIB)).unwrap();
        finish(&image, mount);
    }
}

#[test]
fn a_read_only_mount_writes_nothing_even_to_recover() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let (data, unlinked) = (noise(1, MIB), open(mount.join("unlinked")));
    fs::write(mount.join("file"), &data).and(fs::remove_file(mount.join("unlinked"))).unwrap();
    drop((mount, unlinked));
    let before = (fs::read(&image.path).unwrap(), stat(&image.path).modified().unwrap());

    let mount = image.mount_with("ro,relatime,interval=0.1s");
    assert_holds(mount.join("file"), &data);
    assert_eq!(errno(fs::write(mount.join("new"), "")), Errno::ROFS);
    assert_eq!(errno(fs::remove_file(mount.join("file"))), Errno::ROFS);
    annealfs("optimize").arg("--force").arg(&*mount).is_refused("read-only");
    mount.unmount();
    assert_holds(&image.path, &before.0);
    assert_eq!(stat(&image.path).modified().unwrap(), before.1);
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    needs!(Root, Program("fusermount3"));
    // The machine's own node may be closed to users. Only this test's namespace sees the other.
    let nodes = Tmpfs::new(c"size=1M");
    make_node(nodes.0.join("fuse"), FileType::CharacterDevice, stat("/dev/fuse").rdev());
    chmod(nodes.0.join("fuse"), 0o666);
    rustix::mount::mount_bind(nodes.0.join("fuse"), "/dev/fuse").unwrap();
    let image = Image::new("16M");
    let mount = image.mount();
    chown(&*mount, Some(NOBODY), Some(NOBODY)).unwrap();
    mount.unmount();
    let (annealfs, root) = (shared_annealfs(&image), &image.mount_point);
    let path = image.scratch.join("a blank, a comma and a \\.img");
    fs::rename(&image.path, &path).unwrap();
    for owned in [&path, root, &image.scratch.join("log")] {
        chown(owned, Some(NOBODY), Some(NOBODY)).unwrap();
    }
    let log = format!("-olog={}", image.scratch.join("log").display());
    let mount = || annealfs("mount").args([&path, root]).arg(&log).succeeds();

    as_user(NOBODY, || {
        mount();
        let listed = mounts::at(root).unwrap().unwrap();
        assert_eq!((listed.owner, &listed.image), (NOBODY, &path));
        fs::write(root.join("file"), noise(1, MIB)).unwrap();
        annealfs("optimize").arg("--force").arg(root).succeeds();
        assert!(annealfs("trace").arg(root).succeeds().contains(",W,"));
        let held = open(root.join("file"));
        annealfs("umount").arg(root).is_refused("is busy");
        drop(held);
    });
    assert_eq!(errno(as_user(1000, || fs::read(root.join("file")))), Errno::ACCESS);
    as_user(NOBODY, || {
        annealfs("umount").arg(root).succeeds();
        assert!(!image.is_mounted());
        mount();
        assert_holds(root.join("file"), &noise(1, MIB));
    });
    annealfs("umount").arg(root).succeeds();
    Image { path, ..image }.check();
}

#[test]
fn discard_gives_freed_space_back_unasked() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount_with("discard");
    fs::write(mount.join("file"), noise(1, 16 * MIB)).and(fs::remove_file(mount.join("file"))).unwrap();
    crate::support::wait_until("the image has shrunk", || stat(&image.path).blocks() * 512 < 8 * MIB as u64);
    finish(&image, mount);
}

//! When a plain `umount` returns, the image holds everything.

use crate::calls::*;
use crate::habit;
use crate::support::image::{Image, Mount, Scratch};
use crate::support::programs::{Outcome, annealfs};
use crate::support::{noise, wait_until};
use rustix::mount::{UnmountFlags, mount_bind};
use std::fs;
use std::path::Path;
use std::process::Stdio;

const ROUNDS: u64 = 12;

fn content(round: u64, number: u64) -> Vec<u8> {
    noise(round << 8 | number, (number * number * 97) as usize)
}

/// Writes a directory of files. Every other round ends by deleting the directories before it.
fn work(root: &Path, round: u64) {
    let earlier = names(root);
    fs::create_dir(root.join(round.to_string())).unwrap();
    (0..40).for_each(|it| fs::write(root.join(format!("{round}/{it}")), content(round, it)).unwrap());
    earlier.iter().filter(|_| round % 2 == 1).for_each(|name| fs::remove_dir_all(root.join(name)).unwrap());
}

fn verify(root: &Path, round: u64) {
    (0..40).for_each(|it| assert_holds(root.join(format!("{round}/{it}")), &content(round, it)));
    assert_eq!(names(root).len(), if round % 2 == 1 || round == 0 { 1 } else { 2 });
}

/// Unmounts as umount(8) does, and calls `next` without waiting for the daemon.
fn unmount_and<T>(mut mount: Mount, next: impl FnOnce() -> T) -> T {
    annealfs::fuse::unmount(&mount, false).unwrap();
    let result = next();
    assert!(mount.wait().success());
    result
}

fn after_each_unmount(next: impl Fn(&Image, u64)) {
    let image = Image::new("24M");
    for round in 0..ROUNDS {
        let mount = image.mount();
        work(&mount, round);
        unmount_and(mount, || next(&image, round));
    }
}

#[test]
fn umount_and_cp_gives_a_whole_copy() {
    needs!();
    after_each_unmount(|image, round| {
        let copy = copy_of(image);
        let mount = copy.mount();
        verify(&mount, round);
        finish(&copy, mount);
    });
}

#[test]
fn umount_and_fsck_finds_nothing_wrong() {
    needs!();
    after_each_unmount(|image, _| image.check());
}

#[test]
fn umount_and_mount_finds_everything() {
    needs!();
    after_each_unmount(|image, round| {
        let mount = image.mount();
        verify(&mount, round);
        mount.unmount();
    });
}

#[test]
fn umount_in_a_rearrangement_is_as_safe() {
    needs!();
    for is_copied in [true, false] {
        let image = habit::scattered();
        let (mount, mut optimize) = habit::mount_and_begin_exchanging(&image);
        fs::write(mount.join("last"), noise(1, 100_000)).unwrap();
        unmount_and(mount, || {
            let copy = is_copied.then(|| copy_of(&image));
            let next = copy.as_ref().unwrap_or(&image);
            if !is_copied {
                next.check();
            }
            let mount = next.mount();
            habit::verify(&mount);
            assert_holds(mount.join("last"), &noise(1, 100_000));
            finish(next, mount);
        });
        optimize.wait().unwrap();
    }
}

#[test]
fn a_busy_mount_stays_and_says_so() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let held = open(mount.join("file"));
    annealfs("umount").arg(&*mount).is_refused("is busy");
    held.set_len(1).unwrap();
    drop(held);
    finish(&image, mount);
}

#[test]
fn umount_returns_while_the_filesystem_is_in_use_elsewhere() {
    needs!(Root);
    let image = Image::new("16M");
    let (mut mount, elsewhere) = (image.mount(), Scratch::default());
    // Detached but held, it is in no list of mounts, like one in a container's namespace.
    mount_bind(&*mount, &*elsewhere).unwrap();
    let held = open(elsewhere.join("file"));
    rustix::mount::unmount(&*elsewhere, UnmountFlags::DETACH).unwrap();
    let mut umount = annealfs("umount").arg(&*mount).stderr(Stdio::piped()).spawn().unwrap();
    wait_until("umount has returned", || umount.try_wait().unwrap().is_some());
    let output = umount.wait_with_output().unwrap();
    assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains("still in use"));
    held.set_len(5).unwrap();
    drop(held);
    assert!(mount.wait().success());
    assert_eq!(stat(image.mount().join("file")).len(), 5);
}

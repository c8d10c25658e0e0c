//! Counting space, running out of it, and getting it back.

use crate::calls::*;
use crate::support::image::Image;
use crate::support::programs::{Outcome, annealfs, program};
use crate::support::{MIB, noise, wait_until};
use rustix::fs::{FallocateFlags, fallocate, statvfs};
use rustix::io::Errno;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::Command;

/// Writes a file until space runs out, and returns what was acknowledged.
fn fill(path: &Path) -> Vec<u8> {
    let (mut file, mut written) = (File::create(path).unwrap(), Vec::new());
    loop {
        let data = noise(written.len() as u64, 100_000);
        match file.write(&data) {
            Ok(length) => written.extend(&data[..length]),
            failed => break assert_eq!(errno(failed), Errno::NOSPC),
        }
    }
    written
}

#[track_caller]
fn await_available(root: &Path, bytes: u64) {
    wait_until("the space is back", || available_bytes(root) + 65_536 >= bytes);
}

#[test]
fn statfs_counts_files_and_tells_how_much_fits() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    let (before, available) = (statvfs(&*mount).unwrap(), available_bytes(&mount));
    assert!(before.f_namemax == 255 && available > 20 * MIB as u64, "{available}");
    let written = fill(&mount.join("file")).len() as u64;
    assert!(written <= available && written > available * 99 / 100, "{written} of {available}");
    let after = statvfs(&*mount).unwrap();
    assert_eq!((after.f_bavail, after.f_blocks), (0, before.f_blocks));
    assert_eq!(after.f_files - after.f_ffree, before.f_files - before.f_ffree + 1);
}

#[test]
fn a_full_filesystem_loses_nothing_and_can_be_changed_and_emptied() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let (empty, path) = (available_bytes(&mount), mount.join("file"));
    let mut expected = fill(&path);
    assert_eq!(fallocate(open(&path), FallocateFlags::empty(), 1 << 30, 4096), Err(Errno::NOSPC));
    let name = |number: usize| image.mount_point.join(format!("{number:0200}"));
    let made = (0..).take_while(|&number| fs::create_dir(name(number)).is_ok()).count();
    assert_eq!(errno(fs::create_dir(name(made))), Errno::NOSPC);

    let mount = remount(&image, mount);
    assert_holds(&path, &expected);
    expected = noise(2, expected.len());
    open(&path).write_all(&expected).unwrap();
    chmod(&path, 0o600);
    fs::rename(&path, mount.join("renamed")).unwrap();
    let mount = remount(&image, mount);
    assert_holds(mount.join("renamed"), &expected);
    (0..made).for_each(|number| fs::remove_dir(name(number)).unwrap());
    open(mount.join("renamed")).set_len(12_345).unwrap();
    fs::remove_file(mount.join("renamed")).unwrap();
    await_available(&mount, empty);
    finish(&image, mount);
}

#[test]
fn reserved_and_written_blocks_can_be_written_in_any_order_when_all_else_is_full() {
    needs!();
    let image = Image::new("64M");
    let mount = image.mount();
    let (file, blocks) = (open(mount.join("reserved")), 10_007);
    fallocate(&file, FallocateFlags::empty(), 0, blocks * 4096).unwrap();
    let rest = fill(&mount.join("rest"));
    for (done, block) in (0..blocks).map(|step| (step, step * 3571 % blocks)) {
        file.write_all_at(&[block as u8; 4096], block * 4096)
            .unwrap_or_else(|it| panic!("after {done}: {it}"));
    }
    let (other, rest_blocks) = (open(mount.join("rest")), rest.len() / 4096);
    for offset in (0..rest_blocks).map(|step| step * 3571 % rest_blocks * 4096) {
        other.write_all_at(&rest[offset..][..4096], offset as u64).unwrap();
    }
    drop((file, other));
    let expected: Vec<u8> = (0..blocks).flat_map(|block| [block as u8; 4096]).collect();
    assert_holds(remount(&image, mount).join("reserved"), &expected);
}

#[test]
fn the_space_of_a_deleted_file_can_be_used_at_once() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let bytes = available_bytes(&mount) * 9 / 10;
    for round in 0..100 {
        let reserved = fallocate(open(mount.join("file")), FallocateFlags::empty(), 0, bytes);
        assert_eq!(reserved, Ok(()), "round {round}");
        fs::remove_file(mount.join("file")).unwrap();
        assert!(round % 2 == 0 || available_bytes(&mount) > bytes, "round {round}");
    }
}

#[test]
fn nothing_leaks_by_overwriting_renaming_over_or_a_crash() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let (empty, [path, new]) = (available_bytes(&mount), ["file", "new"].map(|name| mount.join(name)));
    let data = noise(1, 2 * MIB);
    for _ in 0..8 {
        fs::write(&path, &data).and(open(&path).write_all_at(&data[1..], 1)).unwrap();
        fs::write(&new, &data).and(fs::rename(&new, &path)).unwrap();
    }
    await_available(&mount, empty - 2 * MIB as u64);
    let held = open(&path);
    fs::remove_file(&path).unwrap();
    drop((mount, held));
    let mount = image.mount();
    await_available(&mount, empty);
    finish(&image, mount);
}

#[test]
fn fstrim_gives_a_deleted_files_space_back_to_the_host() {
    needs!(Program("fstrim"));
    let image = Image::new("64M");
    let mount = image.mount();
    let empty = available_bytes(&mount);
    fs::write(mount.join("deleted"), noise(1, 24 * MIB)).unwrap();
    fs::write(mount.join("kept"), noise(2, MIB)).and(open(mount.join("kept")).sync_all()).unwrap();
    fs::remove_file(mount.join("deleted")).unwrap();
    await_available(&mount, empty - MIB as u64);
    let stored = || stat(&image.path).blocks() as usize * 512;
    let before = stored();
    Command::new("fstrim").arg(&*mount).succeeds();
    assert!(stored() + 23 * MIB < before, "{before} became {}", stored());
    assert_holds(remount(&image, mount).join("kept"), &noise(2, MIB));
}

#[test]
fn a_full_host_disk_is_an_error_and_spoils_nothing() {
    needs!(Root);
    let host = Tmpfs::new(c"size=12M");
    let image = Image { path: host.0.join("disk.img"), ..Image::absent() };
    program("mkfs-annealfs").args(["--size", "64M"]).arg(&image.path).succeeds();
    let mut mount = image.mount();
    fs::write(mount.join("early"), noise(1, MIB)).and(open(mount.join("early")).sync_all()).unwrap();
    let data = noise(2, 20 * MIB);
    assert!([Errno::IO, Errno::ROFS].contains(&errno(fs::write(mount.join("late"), &data))));
    assert_eq!(errno(fs::write(mount.join("later"), "")), Errno::ROFS);
    uncache(&File::open(mount.join("early")).unwrap());
    assert_holds(mount.join("early"), &noise(1, MIB));
    assert!(image.log().contains("No space left on device"));
    crate::support::programs::annealfs("umount").arg(&*mount).is_refused("is unmounted, but");
    assert!(mount.wait().code().is_some(), "the daemon crashed");
    drop(mount);

    let moved = copy_of(&image);
    let mount = moved.mount();
    assert_holds(mount.join("early"), &noise(1, MIB));
    assert!(data.starts_with(&fs::read(mount.join("late")).unwrap()));
    finish(&moved, mount);
}

#[test]
fn a_file_that_is_open_and_mapped_is_named_by_status_and_tidied_by_optimize() {
    needs!();
    let image = Image::new("256M");
    let mount = image.mount();
    let (path, mut content) = (mount.join("table"), noise(1, 16 * MIB));
    fs::write(&path, &content).unwrap();
    let (file, mut map) = (open(&path), crate::mappings::map(&path, content.len()));
    for at in (0..300).map(|turn| turn * 1237 % 4096 * 4096) {
        content[at..][..4096].fill(7);
        file.write_all_at(&[7; 4096], at as u64).unwrap();
    }
    let facts =
        || file.metadata().map(|it| (it.ino(), it.mtime_nsec(), it.ctime_nsec(), it.blocks())).unwrap();
    let before = facts();
    assert_eq!(mount.status("age")["worst"][0]["path"], "/table");
    let optimize =
        |flags: &[&str]| annealfs("optimize").args(["--only", "files"]).args(flags).arg(&*mount).succeeds();
    assert!(optimize(&["--dry-run"]).contains("1 large file") && mount.status("age")["moved_bytes"] == 0);
    assert!(optimize(&[]).contains("1 large file") && mount.status("age")["worst"][0].is_null());
    assert_eq!(facts(), before);
    assert!(optimize(&[]).contains("nothing to move"));
    (map[5], content[5]) = (9, 9);
    drop((file, map));
    assert_holds(remount(&image, mount).join("table"), &content);
}

//! The bytes of files: holes, copies, direct access, locks and many threads.

use crate::calls::*;
use crate::support::image::Image;
use crate::support::{MIB, noise};
use rustix::fs::{FallocateFlags, OFlags, fallocate};
use rustix::io::Errno;
use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};

#[test]
fn truncating_and_growing_again_gives_zeros() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    let sizes = [0, 1, 511, 512, 513, 4095, 4096, 4097, 300_000];
    let cases = || sizes.into_iter().flat_map(|before| sizes.map(|cut| (before, cut)));
    for (before, cut) in cases() {
        let mut file = open(mount.join(format!("{before}-{cut}")));
        file.write_all(&noise(1, before)).unwrap();
        file.set_len(cut as u64).and(file.set_len(310_000)).unwrap();
    }
    let mount = remount(&image, mount);
    for (before, cut) in cases() {
        let mut expected = noise(1, before)[..before.min(cut)].to_vec();
        expected.resize(310_000, 0);
        assert_holds(mount.join(format!("{before}-{cut}")), &expected);
    }
}

#[test]
fn a_sparse_file_reaches_the_largest_offset_and_shows_its_holes() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let (places, data) = ([8192, 1 << 32, 1 << 40, 1 << 62], noise(1, 4096));
    let file = open(mount.join("sparse"));
    places.iter().for_each(|&offset| file.write_all_at(&data, offset).unwrap());
    file.set_len(i64::MAX as u64).unwrap();
    open(mount.join("longest")).write_all_at(b"z", i64::MAX as u64 - 1).unwrap();
    drop(file);
    let mount = remount(&image, mount);
    let file = open(mount.join("sparse"));
    assert_eq!(data_ranges(&file), places.map(|offset| (offset, offset + 4096)));
    assert!(places.iter().all(|&offset| read_at(&file, offset, 4096) == data));
    assert_eq!(read_at(&file, 1 << 39, 100), [0; 100]);
    assert_eq!(file.metadata().unwrap().blocks(), 32);
    assert_eq!(data_ranges(&open(mount.join("longest"))), [(i64::MAX as u64 - 4095, i64::MAX as u64)]);
}

#[test]
fn fallocate_reserves_punches_and_zeroes() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    let (mut file, mut expected) = (open(mount.join("file")), noise(1, MIB));
    let sizes =
        |file: &File| file.metadata().map(|it| (it.len() as usize, it.blocks() as usize * 512)).unwrap();
    fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 4 * MIB as u64).unwrap();
    assert_eq!(sizes(&file), (0, 4 * MIB));
    file.write_all(&expected).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 2 * MIB as u64).unwrap();
    expected.resize(2 * MIB, 0);
    assert_eq!(sizes(&file), (2 * MIB, 4 * MIB));
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 1000, 20_000).unwrap();
    expected[1000..21_000].fill(0);
    assert_eq!(data_ranges(&file), [(0, 4096), (20_480, MIB as u64)]);
    fallocate(&file, FallocateFlags::ZERO_RANGE, 50_000, 50_000).unwrap();
    expected[50_000..100_000].fill(0);
    assert_eq!(sizes(&file), (2 * MIB, 4 * MIB - 16_384));
    file.set_len(2 * MIB as u64).unwrap();
    assert_eq!(sizes(&file), (2 * MIB, 2 * MIB - 16_384));
    assert_eq!(fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 0, 4096), Err(Errno::OPNOTSUPP));
    assert_holds(mount.join("file"), &expected);
    drop(file);
    assert_holds(remount(&image, mount).join("file"), &expected);
}

#[test]
fn copy_file_range_copies_between_any_offsets() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    let data = noise(1, 3 * MIB);
    fs::write(mount.join("from"), &data).unwrap();
    let (from, to) = (open(mount.join("from")), open(mount.join("to")));
    let (mut read, mut written) = (777, 5000);
    while rustix::fs::copy_file_range(&from, Some(&mut read), &to, Some(&mut written), MIB).unwrap() > 0 {}
    drop((from, to));
    assert_holds(remount(&image, mount).join("to"), &[&[0; 5000], &data[777..]].concat());
}

#[test]
fn direct_and_cached_access_see_each_other() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    let mut expected = noise(1, 3 * MIB);
    fs::write(mount.join("file"), &expected).unwrap();
    let direct = rustix::fs::open(mount.join("file"), OFlags::RDWR | OFlags::DIRECT, 0.into()).unwrap();
    let direct = File::from(direct);
    for (offset, length) in [(0, 4096), (512, 512), (4097, 13), (MIB, 2 * MIB), (3 * MIB - 5, 3 * MIB)] {
        assert!(read_at(&direct, 0, expected.len()) == expected);
        let data = noise(offset as u64 + 2, length);
        direct.write_all_at(&data, offset as u64).unwrap();
        expected.splice(offset..(offset + length).min(expected.len()), data);
        assert_holds(mount.join("file"), &expected);
    }
    drop(direct);
    finish(&image, mount);
}

fn lock_range(file: &File, start: i64, length: i64) -> bool {
    let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
    let lock = libc::flock { l_type, l_whence, l_start: start, l_len: length, l_pid: 0 };
    // SAFETY: the descriptor is open, and `lock` outlives the call.
    unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &lock) == 0 }
}

#[test]
fn locks_exclude_through_every_name_until_they_are_closed() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let first = open(mount.join("file"));
    fs::hard_link(mount.join("file"), mount.join("link")).unwrap();
    let second = open(mount.join("link"));
    first.lock().unwrap();
    assert!(matches!(second.try_lock_shared(), Err(TryLockError::WouldBlock)));
    assert!(lock_range(&first, 0, 10) && lock_range(&second, 10, 10) && !lock_range(&second, 9, 1));
    drop(first);
    assert!(second.try_lock().is_ok() && lock_range(&second, 0, 0));
}

#[test]
fn appends_of_many_threads_are_each_whole() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    let path = mount.join("log");
    std::thread::scope(|scope| {
        for writer in 0..8 {
            let mut file = File::options().append(true).create(true).open(&path).unwrap();
            scope.spawn(move || (0..100).for_each(|_| file.write_all(&[writer; 1000]).unwrap()));
        }
    });
    let _mount = remount(&image, mount);
    let mut records: Vec<Vec<u8>> = fs::read(path).unwrap().chunks(1000).map(<[u8]>::to_vec).collect();
    records.sort();
    assert!(records.into_iter().eq((0..800).map(|record| [(record / 100) as u8; 1000])));
}

#[test]
fn readers_of_a_file_that_is_being_overwritten_get_whole_blocks() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let path = mount.join("file");
    fs::write(&path, vec![0; MIB]).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| (1..60).for_each(|it| open(&path).write_all(&vec![it; MIB]).unwrap()));
        let file = File::from(rustix::fs::open(&path, OFlags::DIRECT, 0.into()).unwrap());
        while !writer.is_finished() {
            assert!(read_at(&file, 0, MIB / 2).chunks(4096).all(|block| block == [block[0]; 4096]));
        }
    });
    assert_holds(&path, &vec![59; MIB]);
    finish(&image, mount);
}

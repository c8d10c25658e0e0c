//! An image that is damaged or shortened under a mount.

use crate::calls::*;
use crate::support::image::Image;
use crate::support::{MIB, noise};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

#[test]
fn a_damaged_block_is_eio_and_a_log_line_that_names_the_file() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let (path, data) = (mount.join("directory/victim"), noise(1, MIB));
    fs::create_dir(mount.join("directory")).and(fs::write(&path, &data)).unwrap();
    fs::write(mount.join("other"), noise(2, MIB)).unwrap();
    mount.unmount();
    let [place] = places_of(&image, &data[40_960..41_472])[..] else { panic!("not stored once") };
    open(&image.path).write_all_at(&[!data[40_960]], place).unwrap();

    let mount = image.mount();
    assert_eq!(errno(fs::read(&path)), Errno::IO);
    assert!(image.log().contains("/directory/victim: the block at byte 40960"));
    let file = open(&path);
    assert!(read_at(&file, 0, 40_960) == data[..40_960]);
    assert!(read_at(&file, 45_056, MIB - 45_056) == data[45_056..]);
    assert_holds(mount.join("other"), &noise(2, MIB));
    assert_eq!(errno(file.write_at(b"part", 41_000)), Errno::IO);
    file.write_all_at(&data[40_960..45_056], 40_960).unwrap();
    drop(file);
    let _mount = remount(&image, mount);
    assert_holds(&path, &data);
}

#[test]
fn damaged_metadata_is_read_from_its_copy_or_else_is_eio() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let (path, marker) = (|number: u32| image.mount_point.join(number.to_string()), noise(1, 400));
    let content = |number| if number == 150 { marker.clone() } else { noise(1000 + u64::from(number), 400) };
    (0..300).for_each(|number| fs::write(path(number), content(number)).unwrap());
    mount.unmount();
    // The journal and both copies of a node hold the file.
    let whole = fs::read(&image.path).unwrap();
    let places: Vec<_> = (0..whole.len()).filter(|&at| whole[at..].starts_with(&marker)).collect();
    let readable = || {
        let mount = image.mount_with("ro");
        let is_read = |&number: &u32| match fs::read(path(number)) {
            Ok(bytes) => bytes == content(number) || panic!("wrong bytes in {number}"),
            failed => errno(failed) != Errno::IO && panic!("not EIO for {number}"),
        };
        let count = (0..300).filter(is_read).count();
        assert_eq!(names(&*mount).len(), 300);
        mount.unmount();
        count
    };
    let spoil = |place: usize| open(&image.path).write_all_at(&[!marker[0]], place as u64).unwrap();
    for &place in &places {
        spoil(place);
        assert_eq!(readable(), 300);
        open(&image.path).write_all_at(&marker, place as u64).unwrap();
    }
    places.into_iter().for_each(spoil);
    assert!((280..300).contains(&readable()));
    assert!(image.log().contains("/150: "));
}

#[test]
fn an_image_cut_short_under_a_mount_gives_errors_and_is_not_regrown() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    fs::write(mount.join("file"), noise(1, 8 * MIB)).unwrap();
    mount.unmount();
    let mut mount = image.mount();
    let file = File::open(mount.join("file")).unwrap();
    open(&image.path).set_len(2 * MIB as u64).unwrap();
    assert_eq!(errno(file.read_at(&mut [0; 100], 6 * MIB as u64)), Errno::IO);
    assert!([Errno::IO, Errno::ROFS].contains(&errno(fs::write(mount.join("new"), "content"))));
    assert!(image.log().contains("/file: the image was cut short"));
    drop(file);
    annealfs::fuse::unmount(&mount, false).unwrap();
    assert!(mount.wait().code().is_some(), "the daemon crashed");
    assert_eq!(stat(&image.path).len(), 2 * MIB as u64);
}

#[test]
fn after_a_zeroing_that_fails_half_way_readers_see_what_the_disk_holds() {
    needs!();
    for mode in [FallocateFlags::ZERO_RANGE, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE] {
        let (image, data) = (Image::new("16M"), noise(1, MIB));
        let mount = image.mount();
        fs::write(mount.join("file"), &data).unwrap();
        mount.unmount();
        let [place] = places_of(&image, &data[MIB - 4096..][..512])[..] else { panic!("not stored once") };
        open(&image.path).write_all_at(b"rot", place).unwrap();
        let mount = image.mount();
        let file = open(mount.join("file"));
        read_at(&file, 0, 8192);
        assert_eq!(fallocate(&file, mode, 100, MIB as u64 - 200), Err(Errno::IO));
        let cached = read_at(&file, 0, 8192);
        uncache(&file);
        assert!(cached == read_at(&file, 0, 8192) && cached != data[..8192]);
    }
}

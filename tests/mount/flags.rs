//! chattr's flags and the time of birth, where there is no ext4 to compare with.

use crate::calls::*;
use crate::mappings::map;
use crate::support::image::Image;
use crate::support::programs::{Outcome, annealfs, program};
use crate::support::wait_until;
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};
use rustix::io::Errno;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

fn flags(path: impl AsRef<Path>) -> IFlags {
    ioctl_getflags(File::open(path).unwrap()).unwrap()
}

fn set_flags(path: impl AsRef<Path>, flags: IFlags) -> Result<(), Errno> {
    ioctl_setflags(File::open(path).unwrap(), flags)
}

#[test]
fn what_was_opened_or_mapped_before_cannot_change_an_immutable_file() {
    needs!(Root);
    let image = Image::new("16M");
    let mount = image.mount();
    let path = mount.join("file");
    let (mut mapped, file) = (map(&path, 8192), open(&path));
    mapped.fill(1);
    set_flags(&path, IFlags::IMMUTABLE).unwrap();
    assert_eq!(errno(file.write_at(b"x", 0)), Errno::PERM);
    assert_eq!(errno(file.set_len(0)), Errno::PERM);
    mapped.fill(2);
    assert!(mapped.flush().is_err());
    wait_until("readers see the true content", || fs::read(&path).unwrap() == [1; 8192]);
    assert_eq!(set_flags(&path, IFlags::COMPRESSED), Err(Errno::OPNOTSUPP));
    drop((mapped, file));
    finish(&image, mount);

    let opened = annealfs::Image::open(&image.path).unwrap();
    for refused in
        [opened.write_at("file", 0, b"x"), opened.write_at("file", 8192, b"x"), opened.remove("file")]
    {
        assert!(matches!(refused, Err(annealfs::Error::NotPermitted)));
    }
}

#[test]
fn reading_leaves_the_access_time_of_a_noatime_file() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount_with("strictatime");
    for (name, flags) in [("plain", IFlags::empty()), ("quiet", IFlags::NOATIME)] {
        let path = mount.join(name);
        fs::write(&path, "content").unwrap();
        set_flags(&path, flags).unwrap();
        for _ in 0..2 {
            let (before, file) = (stat(&path).accessed().unwrap(), open(&path));
            uncache(&file);
            read_at(&file, 0, 1);
            assert_eq!(stat(&path).accessed().unwrap() > before, flags.is_empty());
        }
    }
}

#[test]
fn flags_and_births_last_through_a_remount_mkfs_and_export() {
    needs!(Root);
    let (first, second, third) = (Image::new("16M"), Image::absent(), Image::new("16M"));
    let mount = first.mount();
    fs::create_dir(mount.join("locked")).unwrap();
    ["locked/file", "log"].iter().for_each(|name| fs::write(mount.join(name), name).unwrap());
    fs::hard_link(mount.join("log"), mount.join("locked/link")).unwrap();
    let born = stat(mount.join("log")).created().unwrap();
    fs::write(mount.join("log"), "later").unwrap();
    let expected = [
        ("locked/file", IFlags::NODUMP | IFlags::NOATIME),
        ("locked", IFlags::IMMUTABLE),
        ("log", IFlags::APPEND),
        ("", IFlags::APPEND),
    ];
    expected.iter().for_each(|&(name, flags)| set_flags(mount.join(name), flags).unwrap());
    let verify = |root: &Path| {
        expected.iter().for_each(|&(name, wanted)| assert_eq!(flags(root.join(name)), wanted, "{name}"));
        assert_eq!(std::os::unix::fs::MetadataExt::nlink(&stat(root.join("log"))), 2);
        assert_eq!(names(root), ["locked", "log"]);
    };
    let mount = remount(&first, mount);
    verify(&mount);
    program("mkfs-annealfs").args(["--size", "16M", "--from"]).args([&*mount, &second.path]).succeeds();
    let copy = second.mount();
    verify(&copy);
    assert!(
        stat(copy.join("log")).created().unwrap() == born
            && born < stat(copy.join("log")).modified().unwrap()
    );
    finish(&second, copy);
    let host = third.mount();
    annealfs("export").args([&second.path, &host.join("out")]).succeeds();
    verify(&host.join("out"));
}

#[test]
fn a_file_of_format_1_has_no_birth_even_after_a_change() {
    needs!();
    let image = Image::absent();
    let packed = File::open(concat!(env!("CARGO_MANIFEST_DIR"), "/images/v1.img.gz")).unwrap();
    std::io::copy(&mut flate2::read::GzDecoder::new(packed), &mut open(&image.path)).unwrap();
    let mount = image.mount();
    fs::write(mount.join("born today"), "").unwrap();
    let mount = remount(&image, mount);
    assert!(stat(&*mount).created().is_err() && stat(mount.join("born today")).created().is_ok());
}

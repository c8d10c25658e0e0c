//! Making, linking, renaming and removing.

use crate::calls::*;
use crate::support::image::Image;
use crate::support::{MIB, noise, wait_until};
use rustix::fs::{AtFlags, CWD, FileType, OFlags, RenameFlags, linkat, makedev, renameat_with};
use rustix::io::Errno;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, symlink};
use std::os::unix::net::{UnixListener, UnixStream};

#[test]
fn links_fifos_and_sockets_work_and_are_kept() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let target = "t".repeat(4095);
    fs::create_dir_all(mount.join("a/b")).unwrap();
    fs::write(mount.join("file"), "one").unwrap();
    fs::hard_link(mount.join("file"), mount.join("a/link")).unwrap();
    fs::write(mount.join("a/link"), "two").unwrap();
    symlink(&target, mount.join("long")).unwrap();
    symlink("../file", mount.join("a/short")).unwrap();
    make_node(mount.join("fifo"), FileType::Fifo, 0);
    let listener = UnixListener::bind(mount.join("socket")).unwrap();
    UnixStream::connect(mount.join("socket")).unwrap();
    drop(listener);

    let mount = remount(&image, mount);
    assert_holds(mount.join("a/short"), b"two");
    let [file, link] = ["file", "a/link"].map(|name| stat(mount.join(name)));
    assert_eq!((file.ino(), file.nlink(), stat(mount.join("a")).nlink()), (link.ino(), 2, 3));
    assert_eq!(fs::read_link(mount.join("long")).unwrap().as_os_str(), &*target);
    assert!(stat(mount.join("socket")).file_type().is_socket());
    let (mut fifo, mut heard) = (open(mount.join("fifo")), [0; 5]);
    fifo.write_all(b"hello").unwrap();
    fifo.read_exact(&mut heard).unwrap();
    assert_eq!((&heard, stat(mount.join("fifo")).len()), (b"hello", 0));
    fs::remove_file(mount.join("a/link")).unwrap();
    assert_eq!(stat(mount.join("file")).nlink(), 1);
}

#[test]
fn device_nodes_keep_their_numbers_and_open_unless_nodev() {
    needs!(Root);
    let image = Image::new("16M");
    let mount = image.mount();
    make_node(mount.join("zero"), FileType::CharacterDevice, makedev(1, 5));
    make_node(mount.join("largest"), FileType::BlockDevice, makedev(4095, 1_048_575));
    let mount = remount(&image, mount);
    assert_eq!(read_at(&File::open(mount.join("zero")).unwrap(), 0, 3), [0; 3]);
    let largest = stat(mount.join("largest"));
    assert!(largest.file_type().is_block_device() && largest.rdev() == makedev(4095, 1_048_575));
    mount.unmount();
    assert_eq!(errno(File::open(image.mount_with("nodev").join("zero"))), Errno::ACCESS);
}

#[test]
fn a_name_is_up_to_255_arbitrary_bytes() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let bytes = (1..=255).filter(|&byte| byte != b'/');
    let mut all: Vec<Vec<u8>> = bytes.flat_map(|byte| [vec![byte; 3], vec![byte; 255]]).collect();
    all.extend(["\u{e9}", "e\u{301}", ".fuse_hidden0000000100000001"].map(Vec::from));
    all.sort();
    for name in &all {
        let path = mount.join(OsStr::from_bytes(name));
        symlink(OsStr::from_bytes(name), &path).unwrap();
    }
    let too_long = mount.join("n".repeat(256));
    assert_eq!(errno(File::create(&too_long)), Errno::NAMETOOLONG);
    assert_eq!(errno(fs::rename(mount.join("aaa"), &too_long)), Errno::NAMETOOLONG);
    let mount = remount(&image, mount);
    assert!(names(&*mount).iter().map(|name| name.as_bytes()).eq(&all));
    for name in names(&*mount) {
        assert_eq!(fs::read_link(mount.join(&name)).unwrap(), name);
    }
}

#[test]
fn rename_replaces_only_what_it_may() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let rename = |from, to, flags| renameat_with(CWD, mount.join(from), CWD, mount.join(to), flags);
    ["full/inner", "empty"].iter().for_each(|name| fs::create_dir_all(mount.join(name)).unwrap());
    ["a", "b"].iter().for_each(|name| fs::write(mount.join(name), name).unwrap());
    assert_eq!(rename("a", "b", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("a", "c", RenameFlags::EXCHANGE), Err(Errno::NOENT));
    assert_eq!(rename("empty", "full", RenameFlags::empty()), Err(Errno::NOTEMPTY));
    assert_eq!(rename("full", "full/inner/x", RenameFlags::empty()), Err(Errno::INVAL));
    let replaced = open(mount.join("b"));
    rename("a", "c", RenameFlags::NOREPLACE).unwrap();
    rename("c", "b", RenameFlags::empty()).unwrap();
    rename("full", "empty", RenameFlags::empty()).unwrap();
    uncache(&replaced);
    assert_eq!((read_at(&replaced, 0, 1), replaced.metadata().unwrap().nlink()), (b"b".to_vec(), 0));
    drop(replaced);
    let mount = remount(&image, mount);
    assert_eq!(names(&*mount), ["b", "empty"]);
    assert_eq!(names(mount.join("empty")), ["inner"]);
    assert_holds(mount.join("b"), b"a");
}

#[test]
fn exchange_keeps_both_sides_for_every_pair_of_kinds() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let kinds = ["file", "directory", "symlink", "fifo"];
    let mut expected = Vec::new();
    for case in 0..32 {
        let parents = [format!("{case}"), format!("{}", case + case / 16 * 100)];
        let pair = [kinds[case % 4], kinds[case / 4 % 4]];
        let [left, right] = [0, 1].map(|side| {
            fs::create_dir_all(mount.join(&parents[side])).unwrap();
            let path = mount.join(format!("{}/{side}", parents[side]));
            match pair[side] {
                "file" => fs::write(&path, "content").unwrap(),
                "directory" => fs::create_dir_all(path.join("inner")).unwrap(),
                "symlink" => symlink("target", &path).unwrap(),
                _ => make_node(&path, FileType::Fifo, 0),
            }
            (stat(&path), path)
        });
        renameat_with(CWD, &left.1, CWD, &right.1, RenameFlags::EXCHANGE).unwrap();
        expected.extend([(left.1, right.0), (right.1, left.0)]);
    }
    let _mount = remount(&image, mount);
    let identity = |it: &fs::Metadata| (it.ino(), it.mode(), it.len(), it.nlink());
    for (path, before) in expected {
        assert_eq!(identity(&stat(&path)), identity(&before), "{path:?}");
        let parent = path.parent().unwrap();
        let directories =
            fs::read_dir(parent).unwrap().flatten().filter(|it| it.file_type().unwrap().is_dir());
        assert_eq!(stat(parent).nlink(), 2 + directories.count() as u64);
    }
}

#[test]
fn an_unlinked_file_stays_usable_and_blocks_nothing() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    let (before, data) = (available_bytes(&mount), noise(1, 2 * MIB));
    fs::create_dir(mount.join("directory")).unwrap();
    let (file, directory) =
        (open(mount.join("directory/file")), File::open(mount.join("directory")).unwrap());
    file.write_all_at(&data[..MIB], 0).unwrap();
    fs::remove_file(mount.join("directory/file")).unwrap();
    assert!(names(mount.join("directory")).is_empty());
    fs::remove_dir(mount.join("directory")).unwrap();
    assert_eq!(errno(rustix::fs::mkdirat(&directory, "late", 0o755.into())), Errno::NOENT);
    assert_eq!(directory.metadata().unwrap().nlink(), 0);

    file.write_all_at(&data[MIB..], MIB as u64).unwrap();
    rustix::fs::fchmod(&file, 0o600.into()).unwrap();
    file.sync_all().unwrap();
    fs::write(mount.join("other"), noise(2, MIB)).unwrap();
    fs::remove_file(mount.join("other")).unwrap();
    uncache(&file);
    assert_holds(format!("/proc/thread-self/fd/{}", file.as_raw_fd()), &data);
    drop((file, directory));
    wait_until("the space is back", || available_bytes(&mount) + 65_536 >= before);
    finish(&image, mount);
}

#[test]
fn a_temporary_file_is_kept_only_if_it_is_linked() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    let (before, data) = (available_bytes(&mount), noise(1, MIB));
    let [kept, lost] = [(); 2].map(|()| {
        let file = rustix::fs::open(&*mount, OFlags::TMPFILE | OFlags::RDWR, 0o666.into()).unwrap();
        let mut file = File::from(file);
        file.write_all(&data).unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        file
    });
    assert!(names(&*mount).is_empty());
    let by_descriptor = format!("/proc/thread-self/fd/{}", kept.as_raw_fd());
    linkat(CWD, by_descriptor, CWD, mount.join("kept"), AtFlags::SYMLINK_FOLLOW).unwrap();
    assert_eq!(kept.metadata().unwrap().nlink(), 1);
    drop((kept, lost));
    let mount = remount(&image, mount);
    assert_holds(mount.join("kept"), &data);
    assert_eq!(mode(mount.join("kept")), 0o644);
    assert!(before - available_bytes(&mount) < MIB as u64 * 3 / 2);
}

#[test]
fn of_many_exclusive_creators_one_wins_and_may_write_a_read_only_file() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let race = || {
        let create = |name: u32| {
            File::options().write(true).create_new(true).mode(0o444).open(mount.join(name.to_string()))
        };
        (0..100).filter_map(|name| create(name).ok()).map(|mut file| file.write(b"x").unwrap()).sum::<usize>()
    };
    let won: usize = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(race)).map(|it| it.join().unwrap()).iter().sum()
    });
    assert_eq!((won, names(&*mount).len()), (100, 100));
    finish(&image, mount);
}

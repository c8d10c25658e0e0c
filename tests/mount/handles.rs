//! What NFS servers, overlayfs and old programs need.

use crate::calls::*;
use crate::support::image::Image;
use crate::support::programs::{Outcome, program};
use annealfs::fs::{FileKind, Ino, New, space::Need};
use rustix::fs::{CWD, RenameFlags};
use rustix::io::Errno;
use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::process::Command;

/// A `file_handle`, with its room first.
type Handle = [u32; 34];

fn handle(path: &Path) -> Handle {
    let (path, mut handle) = (CString::new(path.as_os_str().as_bytes()).unwrap(), [128; 34]);
    // SAFETY: the handle has the room that it says, and all arguments outlive the call.
    let result = unsafe {
        libc::syscall(libc::SYS_name_to_handle_at, libc::AT_FDCWD, path.as_ptr(), &raw mut handle, &mut 0, 0)
    };
    assert_eq!(result, 0);
    handle
}

fn open_handle(root: &Path, handle: &Handle) -> io::Result<File> {
    let root = File::open(root)?;
    // SAFETY: the arguments outlive the call, and a descriptor that it returns is new.
    unsafe {
        match libc::syscall(libc::SYS_open_by_handle_at, root.as_raw_fd(), handle, libc::O_RDONLY) {
            -1 => Err(io::Error::last_os_error()),
            descriptor => Ok(File::from_raw_fd(descriptor as i32)),
        }
    }
}

#[test]
fn a_handle_outlives_a_remount_and_a_rename_and_never_opens_another_file() {
    needs!(Root);
    let image = Image::new("16M");
    let fill = |root: &Path| {
        fs::create_dir_all(root.join("a/b")).unwrap();
        ["a/b/kept", "a/b/deleted"].iter().for_each(|name| fs::write(root.join(name), name).unwrap());
    };
    let mount = image.mount();
    fill(&mount);
    let [root, directory, kept, deleted] =
        ["", "a/b", "a/b/kept", "a/b/deleted"].map(|it| handle(&mount.join(it)));
    fs::remove_file(mount.join("a/b/deleted")).and(fs::rename(mount.join("a"), mount.join("c"))).unwrap();
    assert_eq!(errno(open_handle(&mount, &deleted)), Errno::STALE);
    let (mount, mut text) = (remount(&image, mount), String::new());
    open_handle(&mount, &kept).unwrap().read_to_string(&mut text).unwrap();
    assert_eq!(text, "a/b/kept");
    let found = open_handle(&mount, &directory).unwrap();
    assert_eq!(
        fs::read_link(format!("/proc/thread-self/fd/{}", found.as_raw_fd())).unwrap(),
        mount.join("c/b")
    );
    assert_eq!(errno(open_handle(&mount, &deleted)), Errno::STALE);
    open_handle(&mount, &root).unwrap();
    drop(found);
    finish(&image, mount);

    // The same numbers come about again.
    program("mkfs-annealfs").arg("--force").arg(&image.path).succeeds();
    let mount = image.mount();
    fill(&mount);
    let mount = remount(&image, mount);
    assert_eq!(errno(open_handle(&mount, &kept)), Errno::STALE);
}

#[test]
fn a_rename_can_leave_a_whiteout() {
    needs!(Root);
    let image = Image::new("16M");
    let mount = image.mount();
    ["a", "b"].iter().for_each(|name| fs::write(mount.join(name), name).unwrap());
    for (from, to) in [("a", "b"), ("b", "c")] {
        rustix::fs::renameat_with(CWD, mount.join(from), CWD, mount.join(to), RenameFlags::WHITEOUT).unwrap();
        assert!(stat(mount.join(from)).file_type().is_char_device() && stat(mount.join(from)).rdev() == 0);
    }
    let mount = remount(&image, mount);
    assert_eq!(names(&*mount), ["a", "b", "c"]);
    assert_holds(mount.join("c"), b"a");
}

#[test]
fn it_holds_all_layers_of_an_overlay() {
    needs!(Root);
    let image = Image::new("32M");
    let mount = image.mount();
    let script = r#"
        mkdir -p low/gone low/moved up work top; echo a | tee low/gone/file low/moved/file low/old low/one >/dev/null
        ln low/one low/two
        up() { mount -t overlay -o lowerdir=low,upperdir=up,workdir=work,index=on,redirect_dir=on,metacopy=on overlay top; }
        up; trap 'umount top' EXIT
        grep "$PWD/top" /proc/self/mountinfo | grep -q ' rw,.*upperdir'
        mv top/old top/new; rm -r top/gone; mkdir top/gone; mv top/moved top/here; chmod 600 top/here/file; echo b >>top/one
        umount top; up
        [ "$(cd top; find . -mindepth 1 | sort | xargs)" = './gone ./here ./here/file ./new ./one ./two' ]
        [ "$(cat top/two top/here/file low/one | xargs)" = 'a b a a' ]
    "#;
    Command::new("bash").args(["-exc", script]).current_dir(&*mount).succeeds();
    finish(&image, mount);
}

#[test]
fn offsets_and_numbers_fit_in_32_bits_also_after_a_billion_inodes() {
    needs!();
    let image = Image::new("64M");
    for next in [(1 << 30) - 512, (1 << 31) - 64, (1 << 32) - 3000] {
        let filesystem = annealfs::console::image::open(&image.path, true).unwrap();
        let skip = filesystem.store().transact(Need::Removal, |transaction| {
            transaction.totals.next_inode = next.into();
            let mut root = annealfs::fs::Inode::load(transaction, Ino::ROOT)?;
            root.changed.seconds += 1;
            root.store(transaction)
        });
        skip.unwrap();
        for number in 0..1000 {
            let name = format!("{next}-{number}");
            let directory =
                filesystem.create(Ino::ROOT, name.as_bytes(), &New::of(FileKind::Directory, 0o755)).unwrap();
            filesystem.create(directory.ino, b"file", &New::of(FileKind::File, 0o644)).unwrap();
        }
        filesystem.close().unwrap();
        drop(filesystem);
        image.check();
    }
    let mount = image.mount();
    let listed: Vec<_> =
        rustix::fs::Dir::new(File::open(&*mount).unwrap()).unwrap().map(Result::unwrap).collect();
    assert!(listed.len() == 3002 && listed.iter().all(|it| it.ino() < 1 << 32 && it.offset() < 1 << 31));
}

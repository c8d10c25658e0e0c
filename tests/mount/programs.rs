//! Programs that have found faults in other filesystems.

use crate::attributes::{ACCESS_ACL, DEFAULT_ACL, acl};
use crate::calls::*;
use crate::support::image::Image;
use crate::support::noise;
use crate::support::programs::Outcome;
use rustix::fs::FileType;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, lchown, symlink};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

#[test]
fn sqlite_in_wal_mode_serves_several_processes() {
    needs!(Program("sqlite3"));
    let image = Image::new("64M");
    let mount = image.mount();
    let database = mount.join("database");
    let sql = |script: &str| {
        Command::new("sqlite3")
            .args(["-bail", "-cmd", ".timeout 120000"])
            .arg(&database)
            .arg(script)
            .succeeds()
    };
    assert_eq!(sql("pragma journal_mode = wal; create table t (n integer primary key, b)"), "wal\n");
    let insert = "begin immediate; insert into t select count(*), zeroblob(9000) from t; commit;";
    std::thread::scope(|scope| {
        for mapped_bytes in [0, 0, 1 << 26] {
            scope.spawn(move || sql(&format!("pragma mmap_size = {mapped_bytes}; {}", insert.repeat(20))));
        }
    });
    sql("delete from t where n % 2; vacuum");
    let _mount = remount(&image, mount);
    assert_eq!(sql("pragma integrity_check; select count(*), max(n) from t"), "ok\n30|58\n");
}

fn make_awkward_tree(root: &Path) {
    let at = |name: &[u8]| root.join(OsStr::from_bytes(name));
    fs::create_dir_all(at(b"a/\xff\n")).unwrap();
    fs::write(at(b"a/\xff\n/old"), noise(1, 70_000)).unwrap();
    open(at(b"a/\xff\n/old")).set_modified(UNIX_EPOCH - Duration::new(86_400, 5)).unwrap();
    fs::hard_link(at(b"a/\xff\n/old"), at(b"link")).unwrap();
    set_attribute(at(b"link"), "user.note", b"\0\xff").unwrap();
    set_attribute(at(b"link"), ACCESS_ACL, &acl(4, 1000, 4)).unwrap();
    set_attribute(at(b"a"), DEFAULT_ACL, &acl(7, 1000, 5)).unwrap();
    open(at(b"sparse")).write_all_at(b"end", 100 << 20).unwrap();
    symlink("nowhere", at(b"symlink")).unwrap();
    make_node(at(b"fifo"), FileType::Fifo, 0);
    if rustix::process::geteuid().is_root() {
        make_node(at(b"null"), FileType::CharacterDevice, rustix::fs::makedev(1, 3));
        [&b"symlink"[..], b"sparse"]
            .iter()
            .for_each(|name| lchown(at(name), Some(1000), Some(1001)).unwrap());
    }
    chmod(at(b"sparse"), 0o6755);
}

#[test]
fn rsync_copies_an_awkward_tree_and_then_finds_nothing_to_do() {
    needs!(Program("rsync"));
    let [from, to] = [(); 2].map(|()| Image::new("32M"));
    let (source, copy) = (from.mount(), to.mount());
    make_awkward_tree(&source);
    let rsync = |more: &[&str]| {
        let mut command = Command::new("rsync");
        command.args(["-aHAXS", "--itemize-changes", "--modify-window=-1"]).args(more);
        command.arg(from.mount_point.join("")).arg(&to.mount_point).succeeds()
    };
    assert!(rsync(&[]).lines().count() >= 7);
    let (_source, copy) = (remount(&from, source), remount(&to, copy));
    assert_eq!(rsync(&["--checksum", "--delete"]), "");
    assert_eq!((stat(copy.join("link")).nlink(), stat(copy.join("link")).mtime()), (2, -86_401));
    assert_eq!(attribute(copy.join("link"), ACCESS_ACL), Ok(acl(4, 1000, 4)));
    assert_eq!((stat(copy.join("sparse")).blocks(), mode(copy.join("sparse"))), (8, 0o6755));
}

#[test]
fn tar_keeps_tiny_and_sparse_files() {
    needs!(Program("tar"));
    let image = Image::new("32M");
    let mount = image.mount();
    let [from, to, archive] = ["from", "to", "archive"].map(|name| mount.join(name));
    fs::create_dir(&from).and(fs::create_dir(&to)).unwrap();
    for size in [3, 512, 100_000] {
        fs::write(from.join(size.to_string()), "abc").unwrap();
        open(from.join(size.to_string())).set_len(size).unwrap();
    }
    Command::new("tar").arg("-cSf").arg(&archive).arg("-C").arg(&from).arg(".").succeeds();
    Command::new("tar").arg("-xf").arg(&archive).arg("-C").arg(&to).succeeds();
    assert_eq!(names(&to), names(&from));
    names(&from).iter().for_each(|name| assert_holds(to.join(name), &fs::read(from.join(name)).unwrap()));
}

#[test]
fn a_program_runs_from_the_mount_unless_noexec() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    let shell = mount.join("sh");
    fs::copy("/bin/sh", &shell).unwrap();
    let mount = remount(&image, mount);
    assert_eq!(Command::new(&shell).args(["-c", "echo ran"]).succeeds(), "ran\n");
    mount.unmount();
    let _mount = image.mount_with("noexec");
    assert_eq!(errno(Command::new(&shell).output()), rustix::io::Errno::ACCESS);
}

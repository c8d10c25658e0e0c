//! What other users can and cannot do in root's mount.

use crate::attributes::{ACCESS_ACL, acl};
use crate::calls::*;
use crate::support::image::Image;
use crate::support::machine::{NOBODY, as_user};
use crate::support::programs::{Outcome, annealfs};
use crate::support::{MIB, noise};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, chown};
use std::path::Path;
use std::process::Command;

/// `annealfs VERB` from a copy, since the build directory may be closed to other users.
pub fn shared_annealfs(image: &Image) -> impl Fn(&str) -> Command + Sync + use<> {
    let copy = image.scratch.join("annealfs");
    fs::copy(annealfs("").get_program(), &copy).unwrap();
    chmod(&copy, 0o755);
    move |verb| {
        let mut command = Command::new(&copy);
        command.arg(verb);
        command
    }
}

#[test]
fn another_user_is_kept_from_private_files_the_image_and_the_log() {
    needs!(Root);
    let image = Image::new("16M");
    let (mount, annealfs) = (image.mount(), shared_annealfs(&image));
    ["public", "private"].iter().for_each(|name| fs::write(mount.join(name), name).unwrap());
    chmod(mount.join("private"), 0o600);
    assert_eq!(mode(&image.path), 0o600);
    as_user(NOBODY, || {
        assert_holds(mount.join("public"), b"public");
        assert_eq!(errno(fs::read(mount.join("private"))), Errno::ACCESS);
        assert_eq!(errno(fs::write(mount.join("public"), "")), Errno::ACCESS);
        assert_eq!(errno(fs::write(mount.join("new"), "")), Errno::ACCESS);
        assert_eq!(errno(chown(mount.join("public"), Some(NOBODY), None)), Errno::PERM);
        for verb in ["trace", "optimize"] {
            annealfs(verb).arg(&*mount).is_refused("only root and the user who mounted it");
        }
        annealfs("umount").arg(&*mount).is_refused("unmount");
    });
    assert_eq!(mount.status("rounds"), 0);
    mount.unmount();
    as_user(NOBODY, || annealfs("trace").arg(&image.path).is_refused("Permission denied"));
}

#[test]
fn no_call_shows_a_deleted_files_bytes() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    fs::write(mount.join("secret"), vec![b's'; available_bytes(&mount) as usize - MIB / 4]).unwrap();
    fs::remove_file(mount.join("secret")).unwrap();
    let mount = remount(&image, mount);
    let (reserved, grown) = (open(mount.join("reserved")), open(mount.join("grown")));
    fallocate(&reserved, FallocateFlags::empty(), 0, 4 * MIB as u64).unwrap();
    for (file, piece) in (0..100).flat_map(|piece| [(&reserved, piece), (&grown, piece)]) {
        file.write_all_at(&[0], piece * 10_001).unwrap();
    }
    grown.set_len(4 * MIB as u64).unwrap();
    drop((reserved, grown));
    let mount = remount(&image, mount);
    ["reserved", "grown"].iter().for_each(|name| assert_holds(mount.join(name), &vec![0; 4 * MIB]));
}

#[test]
fn sticky_and_setgid_directories_rule_what_is_in_them() {
    needs!(Root);
    let image = Image::new("16M");
    let mount = image.mount();
    let [shared, file, inner] = ["shared", "shared/file", "shared/inner"].map(|name| mount.join(name));
    fs::create_dir(&shared).and(chown(&shared, None, Some(4_000_000_000))).unwrap();
    chmod(&shared, 0o3777);
    as_user(1000, || fs::write(&file, "").and(fs::create_dir(&inner)).unwrap());
    let _mount = remount(&image, mount);
    let described = |path| (stat(path).uid(), stat(path).gid(), mode(path));
    assert_eq!([&file, &inner].map(described), [(1000, 4_000_000_000, 0o644), (1000, 4_000_000_000, 0o2755)]);
    assert_eq!(errno(as_user(NOBODY, || fs::remove_file(&file))), Errno::PERM);
    assert_eq!(errno(as_user(NOBODY, || fs::rename(&file, shared.join("taken")))), Errno::PERM);
    as_user(1000, || fs::remove_file(&file).unwrap());
}

type Change = (&'static str, fn(&Path));

/// Every way to change a file's bytes by a call.
const WRITES: [Change; 7] = [
    ("write", |path| open(path).write_all_at(b"x", 0).unwrap()),
    ("direct", |path| {
        let flags = rustix::fs::OFlags::WRONLY | rustix::fs::OFlags::DIRECT;
        File::from(rustix::fs::open(path, flags, 0.into()).unwrap()).write_all_at(&[0; 4096], 0).unwrap();
    }),
    ("truncate", |path| open(path).set_len(1).unwrap()),
    ("recreate", |path| drop(File::create(path).unwrap())),
    ("reserve", |path| fallocate(open(path), FallocateFlags::empty(), 0, 20_000).unwrap()),
    ("punch", |path| {
        fallocate(open(path), FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, 9).unwrap()
    }),
    ("copy", |path| {
        let file = open(path);
        assert_eq!(rustix::fs::copy_file_range(&file, Some(&mut 0), &file, Some(&mut 99), 9), Ok(9));
    }),
];

#[test]
fn writing_clears_setuid_and_setgid_unless_root_does_it() {
    needs!(Root);
    let image = Image::new("16M");
    let mount = image.mount();
    let cases = [(NOBODY, 0o6777, 0o777), (NOBODY, 0o2666, 0o666), (0, 0o6777, 0o6777), (0, 0o2666, 0o2666)];
    let mut expected = Vec::new();
    for ((name, write), (user, before, after)) in
        WRITES.into_iter().flat_map(|it| cases.map(|case| (it, case)))
    {
        let path = mount.join(format!("{name} by {user} to {before:o}"));
        fs::write(&path, noise(1, 8192)).unwrap();
        chmod(&path, before);
        as_user(user, || write(&path));
        expected.push((path, after));
    }
    let wrong = || expected.iter().filter(|(path, after)| mode(path) != *after).collect::<Vec<_>>();
    assert!(wrong().is_empty(), "{:?}", wrong());
    let _mount = remount(&image, mount);
    assert!(wrong().is_empty(), "{:?}", wrong());
}

#[test]
fn chown_clears_setuid_and_a_stranger_cannot() {
    needs!(Root);
    let image = Image::new("16M");
    let mount = image.mount();
    let path = mount.join("program");
    open(&path);
    chmod(&path, 0o6755);
    let _ = as_user(NOBODY, || chown(&path, None, None));
    assert_eq!(mode(&path), 0o6755);
    chown(&path, Some(NOBODY), None).unwrap();
    assert_eq!(mode(&path), 0o755);
    chmod(&path, 0o2755);
    as_user(NOBODY, || set_attribute(&path, ACCESS_ACL, &acl(7, 1000, 5)).unwrap());
    assert_eq!(mode(&path), 0o750, "the owner is not in the file's group");
}

#[test]
fn writing_and_chown_clear_file_capabilities() {
    needs!(Root);
    let image = Image::new("16M");
    let mount = image.mount();
    let may_bind_low_ports = [0x0200_0001, 1 << 10, 0, 0, 0].map(u32::to_le_bytes).concat();
    let give_away: (_, fn(&Path)) = ("chown", |path| chown(path, None, Some(NOBODY)).unwrap());
    let mut kept = Vec::new();
    for ((name, change), user) in WRITES.into_iter().chain([give_away]).flat_map(|it| [(it, 0), (it, NOBODY)])
    {
        let path = mount.join(format!("{name} by {user}"));
        fs::write(&path, noise(1, 8192)).and(chown(&path, Some(NOBODY), None)).unwrap();
        set_attribute(&path, "security.capability", &may_bind_low_ports).unwrap();
        assert_eq!(attribute(&path, "security.capability").as_ref(), Ok(&may_bind_low_ports));
        as_user(user, || change(&path));
        kept.extend(attribute(&path, "security.capability").map(|_| path));
    }
    assert!(kept.is_empty(), "{kept:?}");
}

#[test]
fn another_users_status_reads_next_to_nothing() {
    needs!(Root);
    let image = Image::new("64M");
    let mount = image.mount_with("adapt=off");
    (0..5000).for_each(|name| fs::write(mount.join(name.to_string()), noise(name, 400)).unwrap());
    let (mount, annealfs) = (remount(&image, mount), shared_annealfs(&image));
    let bytes_read = || -> u64 {
        let counts = fs::read_to_string(format!("/proc/{}/io", mount.pid().as_raw_nonzero())).unwrap();
        counts.lines().find_map(|line| line.strip_prefix("rchar: ")?.parse().ok()).unwrap()
    };
    let [strangers, roots] = [NOBODY, 0].map(|user| {
        let before = bytes_read();
        as_user(user, || annealfs("status").arg(&*mount).succeeds());
        bytes_read() - before
    });
    assert!(strangers < MIB as u64 / 2 && roots > MIB as u64, "{strangers} and {roots} bytes");
}

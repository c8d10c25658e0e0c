//! Setuid, setgid, file capabilities and chattr's flags, each compared with what ext4 does.

use crate::attributes::{ACCESS_ACL, acl};
use crate::calls::*;
use crate::devices::Loop;
use crate::support::image::{Image, Scratch};
use crate::support::programs::Outcome;
use rustix::fs::{CWD, FallocateFlags, IFlags, RenameFlags, fallocate, ioctl_getflags, ioctl_setflags};
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::process::{Gid, Uid};
use rustix::thread::{self, CapabilitySet, CapabilitySets};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt, chown};
use std::path::Path;
use std::process::Command;

const OWNER: u32 = 1000;
const GROUP: u32 = 2000;
const CAPABILITY: &str = "security.capability";

/// A name, a user, supplementary groups and capabilities.
type Caller = (&'static str, u32, &'static [u32], CapabilitySet);
type Change = (&'static str, fn(&Path) -> io::Result<()>);

const CALLERS: [Caller; 7] = [
    ("root", 0, &[], CapabilitySet::all()),
    ("root without FSETID", 0, &[], CapabilitySet::all().difference(CapabilitySet::FSETID)),
    ("the owner", OWNER, &[], CapabilitySet::empty()),
    ("the owner in the group", OWNER, &[GROUP], CapabilitySet::empty()),
    ("a member", 1001, &[GROUP], CapabilitySet::empty()),
    ("a stranger", 1001, &[], CapabilitySet::empty()),
    ("a stranger with FSETID", 1001, &[], CapabilitySet::FSETID),
];

fn writable(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

fn appending(path: &Path) -> io::Result<File> {
    File::options().append(true).open(path)
}

fn set_flags(path: &Path, flags: IFlags) -> io::Result<()> {
    let file = File::open(path)?;
    let own = IFlags::IMMUTABLE | IFlags::APPEND | IFlags::NODUMP | IFlags::NOATIME;
    Ok(ioctl_setflags(&file, ioctl_getflags(&file)?.difference(own) | flags)?)
}

const CHANGES: [Change; 18] = [
    ("open", |path| writable(path).map(drop)),
    ("access", |path| Ok(rustix::fs::access(path, rustix::fs::Access::READ_OK)?)),
    ("write", |path| writable(path)?.write_all_at(b"x", 1)),
    ("append", |path| appending(path)?.write_all(b"x")),
    ("direct", |path| {
        let file = File::options().write(true).custom_flags(libc::O_DIRECT).open(path)?;
        file.write_all_at(&annealfs::device::Buffer::zeroed(4096), 0)
    }),
    ("copy into", |path| {
        io::copy(&mut File::open(path.with_file_name("other"))?, &mut writable(path)?).map(drop)
    }),
    ("truncate", |path| appending(path)?.set_len(3)),
    ("empty", |path| File::create(path).map(drop)),
    ("reserve", |path| Ok(fallocate(appending(path)?, FallocateFlags::empty(), 0, 9000)?)),
    ("punch", |path| {
        Ok(fallocate(appending(path)?, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, 9)?)
    }),
    ("zero", |path| Ok(fallocate(appending(path)?, FallocateFlags::ZERO_RANGE, 0, 9)?)),
    ("chown to nothing", |path| chown(path, None, None)),
    ("chown", |path| chown(path, Some(OWNER), None)),
    ("chgrp", |path| chown(path, None, Some(OWNER))),
    ("chmod", |path| fs::set_permissions(path, PermissionsExt::from_mode(0o6777))),
    ("acl", |path| Ok(set_attribute(path, ACCESS_ACL, &acl(7, 1001, 5))?)),
    ("set times", |path| File::open(path)?.set_modified(std::time::UNIX_EPOCH)),
    ("attribute", |path| Ok(set_attribute(path, "user.note", b"x")?)),
];

const CHANGES_OF_NAMES: [Change; 11] = [
    ("unlink", |path| fs::remove_file(path)),
    ("link", |path| fs::hard_link(path, path.with_file_name("new"))),
    ("rename", |path| fs::rename(path, path.with_file_name("new"))),
    ("replace", |path| fs::rename(path.with_file_name("other"), path)),
    ("exchange", |path| {
        Ok(rustix::fs::renameat_with(CWD, path.with_file_name("other"), CWD, path, RenameFlags::EXCHANGE)?)
    }),
    ("create beside", |path| fs::write(path.with_file_name("new"), "")),
    ("mkdir beside", |path| fs::create_dir(path.with_file_name("new"))),
    ("touch", |path| Ok(rustix::fs::utimensat(CWD, path, &now(), rustix::fs::AtFlags::empty())?)),
    ("clear flags", |path| set_flags(path, IFlags::empty())),
    ("set nodump", |path| set_flags(path, IFlags::NODUMP)),
    ("protect", |path| set_flags(path, IFlags::IMMUTABLE)),
];

fn now() -> rustix::fs::Timestamps {
    let now = rustix::fs::Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_NOW };
    rustix::fs::Timestamps { last_access: now, last_modification: now }
}

fn run_as(
    (_, id, groups, capabilities): Caller,
    work: impl FnOnce() -> io::Result<()> + Send,
) -> Option<i32> {
    let become_and_work = || {
        let (uid, gid) = (Uid::from_raw(id), Gid::from_raw(id));
        let permitted = thread::capabilities(None).unwrap().permitted;
        thread::set_keep_capabilities(true).unwrap();
        thread::set_thread_groups(&groups.iter().copied().map(Gid::from_raw).collect::<Vec<_>>()).unwrap();
        thread::set_thread_res_gid(gid, gid, gid).and(thread::set_thread_res_uid(uid, uid, uid)).unwrap();
        let sets = CapabilitySets {
            effective: capabilities & permitted,
            permitted,
            inheritable: CapabilitySet::empty(),
        };
        thread::set_capabilities(None, sets).unwrap();
        work().err().and_then(|error| error.raw_os_error())
    };
    std::thread::scope(|scope| scope.spawn(become_and_work).join().unwrap())
}

/// Runs `trial` in a new directory of both filesystems for each case, and fails if they differ.
fn compare<C>(cases: impl Iterator<Item = (String, C)>, trial: impl Fn(&Path, &C) -> String) {
    let (image, backing, ext4) = (Image::new("128M"), Image::absent(), Scratch::default());
    let (mount, device) = (image.mount(), Loop::new(&backing, "512"));
    Command::new("mke2fs").args(["-qt", "ext4", "-b", "1024"]).arg(&device.0).succeeds();
    rustix::mount::mount(&device.0, &*ext4, "ext4", MountFlags::empty(), None).unwrap();
    let mut differences = Vec::new();
    for (number, (name, case)) in cases.enumerate() {
        let [ours, theirs] = [&*mount, &*ext4].map(|root| {
            let file = root.join(format!("{number}/file"));
            fs::create_dir(file.with_file_name("")).unwrap();
            chmod(file.with_file_name(""), 0o777);
            fs::write(&file, [7; 5000]).and(fs::write(file.with_file_name("other"), "other")).unwrap();
            chown(&file, Some(OWNER), Some(GROUP)).unwrap();
            trial(&file, &case)
        });
        differences.extend((ours != theirs).then(|| format!("{name}: {ours}, on ext4 {theirs}")));
    }
    rustix::mount::unmount(&*ext4, UnmountFlags::empty()).unwrap();
    assert!(differences.is_empty(), "{} differ:\n{}", differences.len(), differences.join("\n"));
    finish(&image, mount);
}

fn each<S: Copy + std::fmt::Debug>(
    states: &[S],
    callers: &[Caller],
    changes: &[Change],
) -> impl Iterator<Item = (String, (S, Caller, Change))> {
    let pairs = callers.iter().flat_map(|&caller| changes.iter().map(move |&change| (caller, change)));
    pairs.flat_map(|(caller, change)| {
        states.iter().map(move |&state| {
            (format!("{} by {} of {state:?}", change.0, caller.0), (state, caller, change))
        })
    })
}

#[test]
fn every_change_by_every_caller_leaves_the_privileges_that_ext4_leaves() {
    needs!(LoopDevices, Program("mke2fs"));
    let states = [(0o6777, false), (0o6777, true), (0o2767, false), (0o6755, false), (0o777, true)];
    compare(each(&states, &CALLERS, &CHANGES), |file, &((permissions, is_capable), caller, change)| {
        chmod(file, permissions);
        if is_capable {
            set_attribute(
                file,
                CAPABILITY,
                &[0x0200_0001u32, 1 << 13, 0, 0, 0].map(u32::to_le_bytes).concat(),
            )
            .unwrap();
        }
        let failure = run_as(caller, || change.1(file));
        format!("{failure:?} {:o} {}", mode(file), attribute(file, CAPABILITY).is_ok())
    });
}

#[test]
fn flags_forbid_what_they_forbid_on_ext4() {
    needs!(LoopDevices, Program("mke2fs"));
    let flags = [IFlags::IMMUTABLE, IFlags::APPEND, IFlags::NODUMP | IFlags::NOATIME];
    let states: Vec<_> = flags.into_iter().flat_map(|flags| [(flags, "file"), (flags, "")]).collect();
    let (callers, changes) =
        ([CALLERS[0], CALLERS[2], CALLERS[5]], [&CHANGES[..], &CHANGES_OF_NAMES].concat());
    compare(each(&states, &callers, &changes), |file, &((flags, name), caller, change)| {
        chmod(file, 0o666);
        set_flags(&file.with_file_name(name), flags).unwrap();
        let failure = run_as(caller, || change.1(file));
        let describe = |name: &std::ffi::OsString| {
            let path = file.with_file_name(name);
            let flags = ioctl_getflags(File::open(&path).unwrap()).unwrap().bits() & 0xf0;
            (name.clone(), flags, fs::read(&path).ok().map(|bytes| (bytes.len(), bytes.first().copied())))
        };
        format!("{failure:?} {:?}", names(file.with_file_name("")).iter().map(describe).collect::<Vec<_>>())
    });
}

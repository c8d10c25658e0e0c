//! The walker among other programs: holders of leases, watchers, writers, and whoever unmounts.

use crate::program::*;
use crate::support::image::{Image, Mount};
use crate::support::programs::{Outcome, helper};
use crate::support::wait_until;
use crate::walking::{BEGINNING, begin, is_cached};
use rustix::fs::inotify;
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags, unmount};
use rustix::thread::UnshareFlags;
use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::{Child, Command};

const SLOWLY: &str = "adapt=on,emulate=fujitsu-eagle,drive=modern";

fn used_module(mount: &Mount, step: usize) -> PathBuf {
    mount.join("app").join(module(used().nth(step).unwrap()))
}

fn await_last_module(mount: &Mount) {
    wait_until("the last module is cached", || is_cached(&used_module(mount, MODULES as usize - 1)));
}

fn end(mut program: Child) {
    drop(program.stdin.take());
    assert!(program.wait().unwrap().success());
}

#[test]
fn a_lease_outlasts_a_walk_and_with_no_walk_no_watcher_is_woken() {
    needs!(Root);
    let image = trained(installed());
    let mount = image.mount_with("adapt=on");
    let leased = File::open(used_module(&mount, 50)).unwrap();
    // SAFETY: the calls take integers only. The signal of a broken lease would end the test.
    let lease = |command, kind: i32| unsafe {
        libc::signal(libc::SIGIO, libc::SIG_IGN);
        libc::fcntl(leased.as_raw_fd(), command, kind)
    };
    assert_eq!(lease(libc::F_SETLEASE, libc::F_WRLCK), 0);
    let program = begin(&mount);
    await_last_module(&mount);
    assert_eq!(lease(libc::F_GETLEASE, 0), libc::F_WRLCK);
    end(program);
    drop(leased);
    mount.unmount();

    for (options, events) in
        [("walk=on", inotify::WatchFlags::ACCESS), ("walk=off", inotify::WatchFlags::ALL_EVENTS)]
    {
        let mount = image.mount_with(&format!("adapt=on,{options}"));
        let watcher = inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC).unwrap();
        inotify::add_watch(&watcher, used_module(&mount, 50), events).unwrap();
        let program = begin(&mount);
        match options {
            "walk=on" => await_last_module(&mount),
            _ => wait_until("the program has read", || is_cached(&used_module(&mount, BEGINNING - 1))),
        }
        end(program);
        assert_eq!(rustix::io::read(&watcher, &mut [0; 256]), Err(Errno::AGAIN), "{options}");
        drop(watcher);
        mount.unmount();
    }
}

#[test]
fn a_walk_goes_on_beside_writes_flushes_and_other_mounts() {
    needs!(Root);
    let image = trained(installed());
    let mount = image.mount_with("adapt=on,emulate=modern");
    fs::create_dir(mount.join("other")).unwrap();
    let (program, last) = (begin(&mount), used_module(&mount, MODULES as usize - 1));
    wait_until("the last module is cached", || {
        let note = File::create(mount.join("note")).unwrap();
        note.sync_all().and(rustix::fs::fstatfs(&note).map_err(Into::into)).unwrap();
        rustix::mount::mount("tmpfs", mount.join("other"), "tmpfs", MountFlags::empty(), None).unwrap();
        unmount(mount.join("other"), UnmountFlags::empty()).unwrap();
        is_cached(&last)
    });
    end(program);
    mount.unmount();
}

#[test]
fn a_walk_and_a_remount_need_no_proc_dev_or_libraries() {
    needs!(Root);
    let image = trained(installed());
    let (mount, daemons) = (image.mount_with("ro,adapt=on"), File::open("/proc/thread-self/ns/mnt").unwrap());
    // The test goes on in a copy of the namespace, and a thread empties the daemon's, as switch_root does.
    // SAFETY: these flags do not concern descriptors.
    let unshare = |flags| unsafe { rustix::thread::unshare_unsafe(flags) }.unwrap();
    unshare(UnshareFlags::NEWNS);
    let empty = || {
        unshare(UnshareFlags::FS);
        rustix::thread::move_into_link_name_space(daemons.as_fd(), None).unwrap();
        for place in
            ["/proc", "/dev", "/sys", "/usr", "/lib"].into_iter().filter(|it| fs::exists(it).unwrap())
        {
            rustix::mount::mount("tmpfs", place, "tmpfs", MountFlags::empty(), None).unwrap();
        }
    };
    std::thread::scope(|scope| drop(scope.spawn(empty)));
    rustix::mount::mount_remount(&*mount, MountFlags::empty(), "").unwrap();
    fs::write(mount.join("note"), "writable").unwrap();
    let program = begin(&mount);
    await_last_module(&mount);
    end(program);
}

#[test]
fn a_device_is_free_whenever_an_unmount_in_a_walk_succeeds() {
    needs!(LoopDevices);
    let backing = trained(installed());
    let name = Command::new("losetup").args(["--find", "--show"]).arg(&backing.path).succeeds();
    let (image, kept) =
        (Image { path: name.trim().into(), ..Image::absent() }, File::open(name.trim()).unwrap());
    // It goes with its last user.
    Command::new("losetup").arg("--detach").arg(&image.path).succeeds();
    for has_helper in [true, false] {
        let mut mount = image.mount_with(SLOWLY);
        let program = begin(&mount);
        wait_until("the walker is ahead", || is_cached(&used_module(&mount, BEGINNING + 1)));
        fs::write(mount.join("note"), [has_helper.into()]).unwrap();
        crate::walking::await_rest(&program, &mount);
        match has_helper {
            true => drop(helper("umount.fuseblk.annealfs").arg(&*mount).succeeds()),
            false => wait_until("it is unmounted", || unmount(&*mount, UnmountFlags::empty()).is_ok()),
        }
        File::options().read(true).custom_flags(libc::O_EXCL).open(&image.path).unwrap();
        end(program);
        assert!(mount.wait().success());
    }
    assert_eq!(fs::read(image.mount().join("note")).unwrap(), [0]);
    drop(kept);
}

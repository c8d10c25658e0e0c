//! The daemon of the root filesystem, which starts in the initramfs and must outlast every other process.
//!
//! The initramfs is emptied when the system starts, and a daemon that looked up a path on its own volume
//! could wait for itself. So it lives in a mount namespace of its own, whose root is in memory and holds
//! only the kernel's filesystems and its own mount. The system gets a clone of that mount.

use anyhow::{Context, Result};
use rustix::fs::CWD;
use rustix::mount::{
    MountFlags, MountPropagationFlags, MoveMountFlags, OpenTreeFlags, mount, mount_bind_recursive,
    mount_change, mount_move, move_mount, open_tree,
};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};
use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

/// The name under which it runs. By its first letter systemd knows to spare it at a shutdown.
pub const NAME: &str = "@annealfs";
/// Where it has the volume.
const VOLUME: &str = "/volume";
const SHARED: [&str; 4] = ["dev", "proc", "run", "sys"];
/// sysvinit spares the processes that are listed here.
const SPARED: &str = "/run/sendsigs.omit.d";
const HEARTBEAT: Duration = Duration::from_millis(500);
/// A stopped daemon goes on after so many seconds. The second timer is for a stop that follows at once.
const WAKE_AFTER_S: [libc::time_t; 2] = [1, 3];

/// Whether this process is such a daemon, or the command that starts one.
pub fn is_own_name() -> bool {
    std::env::args_os().next().is_some_and(|name| name == NAME)
}

/// The process whose list of mounts this daemon follows, as /proc names it. The root's own mount is never remounted.
pub(super) fn followed_process() -> &'static str {
    if is_own_name() { "1" } else { "thread-self" }
}

/// `scratch` is a directory that this process no longer needs.
fn move_into_memory(scratch: &Path) -> io::Result<()> {
    // SAFETY: this flag does not concern descriptors.
    unsafe { unshare_unsafe(UnshareFlags::NEWNS) }?;
    mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)?;
    mount("annealfs", scratch, "tmpfs", MountFlags::empty(), c"mode=700")?;
    std::env::set_current_dir(scratch)?;
    for name in SHARED {
        fs::create_dir(name)?;
        mount_bind_recursive(Path::new("/").join(name), name)?;
    }
    // Deleting a directory of the initramfs would take along what is mounted on it here, but for its root.
    mount_move(".", "/")?;
    std::os::unix::fs::chroot(".")?;
    fs::create_dir(VOLUME)
}

/// It stays read-only for as long as the filesystem is, and shows the daemon when that changes.
fn clear_read_only_of_own_mount() -> io::Result<()> {
    let change =
        libc::mount_attr { attr_set: 0, attr_clr: libc::MOUNT_ATTR_RDONLY, propagation: 0, userns_fd: 0 };
    let (path, size) = (std::ffi::CString::new(VOLUME)?, size_of_val(&change));
    // SAFETY: the string and the structure outlive the call.
    match unsafe {
        libc::syscall(libc::SYS_mount_setattr, libc::AT_FDCWD, path.as_ptr(), 0, &raw const change, size)
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Mounts at `directory`, a resolved path, what `start` has a new daemon mount at the path that it is given.
/// Call it from the process's only thread.
pub fn mount_apart(directory: &Path, start: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    move_into_memory(directory).context("cannot give the daemon a namespace of its own")?;
    // SAFETY: the set is emptied before it is read. The daemon inherits the mask, and so never hears these.
    unsafe {
        let mut ending = std::mem::zeroed();
        libc::sigemptyset(&mut ending);
        for signal in [libc::SIGTERM, libc::SIGINT, libc::SIGHUP] {
            libc::sigaddset(&mut ending, signal);
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, &ending, std::ptr::null_mut());
    }
    start(Path::new(VOLUME))?;
    let hand_over = || -> io::Result<()> {
        let clone =
            open_tree(CWD, VOLUME, OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC)?;
        clear_read_only_of_own_mount()?;
        let system = File::open(format!("/proc/{}/ns/mnt", std::os::unix::process::parent_id()))?;
        move_into_link_name_space(system.as_fd(), Some(LinkNameSpaceType::Mount))?;
        Ok(move_mount(&clone, "", CWD, directory, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?)
    };
    hand_over().with_context(|| format!("cannot mount at {}", directory.display()))
}

/// Keeps the daemon going through a shutdown. Init stops all processes while it picks those to kill, and
/// meanwhile looks at the root. No process can refuse a stop, but a timer can end one.
pub(super) fn outlast_shutdown() -> io::Result<()> {
    let pid = std::process::id();
    let _ = fs::create_dir_all(SPARED)
        .and_then(|()| fs::write(format!("{SPARED}/annealfs-{pid}"), format!("{pid}\n")));
    let mut timers = [0; WAKE_AFTER_S.len()];
    for number in &mut timers {
        // SAFETY: zeros are a valid event, and both places outlive the call.
        let (failed, timer) = unsafe {
            let (mut event, mut timer): (libc::sigevent, libc::timer_t) = std::mem::zeroed();
            (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_SIGNAL, libc::SIGCONT);
            (libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer) != 0, timer)
        };
        if failed {
            return Err(io::Error::last_os_error());
        }
        *number = timer.expose_provenance();
    }
    // They are set anew, because the kernel may not repeat a signal that nobody handles.
    let put_off = move || {
        loop {
            for (number, tv_sec) in timers.into_iter().zip(WAKE_AFTER_S) {
                let [it_interval, it_value] = [0, tv_sec].map(|tv_sec| libc::timespec { tv_sec, tv_nsec: 0 });
                let (timer, setting) = (
                    std::ptr::with_exposed_provenance_mut(number),
                    libc::itimerspec { it_interval, it_value },
                );
                // SAFETY: the timer is never deleted, and the setting outlives the call.
                unsafe { libc::timer_settime(timer, 0, &setting, std::ptr::null_mut()) };
            }
            std::thread::sleep(HEARTBEAT);
        }
    };
    std::thread::Builder::new().name("heartbeat".into()).spawn(put_off).map(drop)
}

//! What a test needs of the machine, and how it keeps out of other tests' way.

use annealfs::fuse::{self, mounts};
use rustix::mount::{MountPropagationFlags, mount_change};
use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{
    UnshareFlags, set_thread_groups, set_thread_res_gid, set_thread_res_uid, unshare_unsafe,
};
use std::io::Write;

/// The user and the group `nobody`.
pub const NOBODY: u32 = 65_534;

#[derive(Clone, Copy, Debug)]
pub enum Need {
    Fuse,
    /// Root, with the right to mount.
    Root,
    LoopDevices,
    Program(&'static str),
}

fn is_installed(program: &str) -> bool {
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).any(|it| it.join(program).is_file())
}

fn may_mount() -> bool {
    let administers = |sets: rustix::thread::CapabilitySets| {
        sets.effective.contains(rustix::thread::CapabilitySet::SYS_ADMIN)
    };
    geteuid().is_root() && rustix::thread::capabilities(None).is_ok_and(administers)
}

impl Need {
    fn is_met(self) -> bool {
        match self {
            Self::Fuse => fuse::check_available().is_ok() && (may_mount() || is_installed("fusermount3")),
            Self::Root => may_mount(),
            Self::LoopDevices => {
                may_mount() && is_installed("losetup") && std::fs::File::open("/dev/loop-control").is_ok()
            }
            Self::Program(name) => is_installed(name),
        }
    }
}

/// Whether the test can run. If not, it says that it is skipped, or fails if `CI` is set.
pub fn has(needs: &[Need]) -> bool {
    let Some(missing) = needs.iter().find(|need| !need.is_met()) else { return true };
    assert!(std::env::var_os("CI").is_none(), "CI is set, and this test needs {missing:?}");
    let thread = std::thread::current();
    // Unlike `eprintln!`, this is not captured.
    let _ =
        writeln!(std::io::stderr(), "skipped {}: it needs {missing:?}", thread.name().unwrap_or("a test"));
    false
}

/// Gives the calling test its own descriptors and umask and, as root, its own mounts. Otherwise a
/// program that another test is starting would hold this one's files open for a moment, and make an
/// unmount fail. Every test of a program must call it first, or none.
pub fn isolate() {
    // SAFETY: the test has only just begun, so it shares no descriptor with another thread.
    unsafe { unshare_unsafe(UnshareFlags::FILES | UnshareFlags::FS) }.unwrap();
    rustix::process::umask(0o022.into());
    if may_mount() {
        // SAFETY: this flag does not concern descriptors.
        unsafe { unshare_unsafe(UnshareFlags::NEWNS) }.unwrap();
        mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC).unwrap();
        // These copies would keep the daemons of the machine's own mounts from ending.
        mounts::all().unwrap().iter().for_each(|copy| drop(fuse::unmount(&copy.directory, true)));
    }
}

/// Runs `work`, and the programs that it starts, as the user and the group `id`. It needs root.
pub fn as_user<T: Send>(id: u32, work: impl FnOnce() -> T + Send) -> T {
    let (uid, gid) = (Uid::from_raw(id), Gid::from_raw(id));
    let become_and_work = || {
        set_thread_groups(&[]).unwrap();
        set_thread_res_gid(gid, gid, gid).unwrap();
        set_thread_res_uid(uid, uid, uid).unwrap();
        work()
    };
    std::thread::scope(|scope| scope.spawn(become_and_work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

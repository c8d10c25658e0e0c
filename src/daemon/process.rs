//! What the daemon's process keeps, and what it asks of the kernel.

use std::io;
use std::os::fd::RawFd;

/// Closes every descriptor of the calling thread but the standard three.
///
/// # Safety
/// Nothing may use one of them afterwards.
pub(super) unsafe fn close_descriptors() -> io::Result<()> {
    let entries = std::fs::read_dir("/proc/thread-self/fd")?.flatten();
    let open: Vec<RawFd> = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    for descriptor in open.into_iter().filter(|&descriptor| descriptor > libc::STDERR_FILENO) {
        // SAFETY: the caller has given them up. The listing's own is closed already, which does no harm.
        unsafe { libc::close(descriptor) };
    }
    Ok(())
}

/// Call it before any thread is started.
pub(super) fn prepare() {
    // A thread that ended alone would leave requests unanswered and its locks in doubt.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    // The kernel frees dirty pages by handing them to the daemon, so the daemon must neither wait for
    // that nor be killed to make room. Both take privilege, and it works without them.
    const PR_SET_IO_FLUSHER: libc::c_int = 57;
    let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
    // SAFETY: the call takes integers only.
    unsafe { libc::prctl(PR_SET_IO_FLUSHER, on, unused, unused, unused) };
    let _ = std::fs::write("/proc/self/oom_score_adj", "-1000");
    // Any thread may fill the caches, so a heap for each would hold them several times over. What a
    // round's planning has freed goes back to the kernel.
    #[cfg(target_env = "gnu")]
    for (setting, value) in [(libc::M_ARENA_MAX, 1), (libc::M_TRIM_THRESHOLD, 4 << 20)] {
        // SAFETY: the call takes integers only.
        unsafe { libc::mallopt(setting, value) };
    }
}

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

/// Runs `work`, which waits for this daemon's answers, in a thread that has none of its descriptors.
/// Otherwise a daemon that was killed meanwhile would keep its connection open and wait for ever.
pub(super) fn as_outsider<T: Send>(work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    let apart = || {
        // SAFETY: the set is filled before it is read. With signals blocked no handler runs here, and
        // `work` opens what it needs, so nothing uses the descriptors that this thread closes for itself.
        unsafe {
            let mut all = std::mem::zeroed();
            libc::sigfillset(&mut all);
            libc::pthread_sigmask(libc::SIG_BLOCK, &all, std::ptr::null_mut());
            if rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::FILES).is_ok() {
                close_descriptors()?;
            }
        }
        work()
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, apart)?;
        thread.join().map_err(|_| io::Error::other("a thread failed"))?
    })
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

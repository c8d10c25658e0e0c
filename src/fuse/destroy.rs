//! Holds back the answer to DESTROY, for which the last unmount of a block device waits.
//!
//! fuser answers that request by itself, and tells the filesystem only when its threads have ended. So the
//! program replaces the C library's `writev` with the one here. DESTROY is the only request that gets
//! a bare success from a thread that is not inside [`answering`].

use libc::{c_int, iovec};
use std::cell::Cell;
use std::os::fd::RawFd;
use std::sync::OnceLock;

/// An answer's length, its error and its request's number.
type Header = [u32; 4];

static WATCHED: OnceLock<(RawFd, Box<dyn Fn() + Send + Sync>)> = OnceLock::new();

thread_local! {
    static IS_ANSWERING: Cell<bool> = const { Cell::new(false) };
}

/// Has `finish` run before DESTROY is answered on `channel`.
pub(super) fn before_answer(channel: RawFd, finish: impl Fn() + Send + Sync + 'static) {
    WATCHED.get_or_init(|| (channel, Box::new(finish)));
}

/// Runs what serves any other request.
pub(super) fn answering(work: impl FnOnce()) {
    IS_ANSWERING.set(true);
    work();
    IS_ANSWERING.set(false);
}

/// writev(2).
///
/// # Safety
/// `parts` must point at `count` readable buffers.
pub unsafe fn writev(fd: c_int, parts: *const iovec, count: c_int) -> isize {
    if let Some((_, finish)) =
        WATCHED.get().filter(|watched| watched.0 == fd && count > 0 && !IS_ANSWERING.get())
    {
        // SAFETY: there is a first buffer, and no more is read than it holds.
        let header = unsafe {
            ((*parts).iov_len >= size_of::<Header>())
                .then(|| (*parts).iov_base.cast::<Header>().read_unaligned())
        };
        if header.is_some_and(|[length, error, ..]| length as usize == size_of::<Header>() && error == 0) {
            answering(finish);
        }
    }
    // SAFETY: the arguments are the caller's.
    unsafe { libc::syscall(libc::SYS_writev, fd, parts, count) as isize }
}

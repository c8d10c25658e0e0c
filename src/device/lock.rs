//! Keeps two programs off one image.
//!
//! Every user locks two bytes of the image. `HELD` goes when the user does. `WANTED` goes earlier,
//! when a daemon's filesystem is unmounted: whoever finds only `HELD` taken waits instead of
//! failing, which is what makes `umount && fsck` work.
//!
//! The user of a loop device also locks the file behind it, at the offset where the device starts.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

const HELD: u64 = 0;
const WANTED: u64 = 1;
/// How long a daemon may take to notice that it was unmounted.
const NOTICE: Duration = Duration::from_secs(2);
/// How long it may then take to finish.
const FINISH: Duration = Duration::from_secs(300);

/// Sets one byte's lock and returns whether it could be had.
fn set(file: &File, byte: u64, kind: i32) -> io::Result<bool> {
    let request = libc::flock {
        l_type: kind as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        l_start: byte as libc::off_t,
        l_len: 1,
        l_pid: 0,
    };
    // SAFETY: the descriptor is open, and `request` outlives the call.
    if unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &request) } == 0 {
        return Ok(true);
    }
    let error = io::Error::last_os_error();
    if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) { Ok(false) } else { Err(error) }
}

/// Locks the image that begins at `start` in `file`, and returns whether that was possible.
pub(super) fn acquire(file: &File, start: u64, exclusive: bool) -> io::Result<bool> {
    let kind = if exclusive { libc::F_WRLCK } else { libc::F_RDLCK };
    for (byte, patience) in [(WANTED, NOTICE), (HELD, FINISH)] {
        let began = Instant::now();
        while !set(file, start + byte, kind)? {
            if began.elapsed() > patience {
                return Ok(false);
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }
    Ok(true)
}

/// Tells others that the image will soon be free.
pub(super) fn announce_leaving(file: &File, start: u64) -> io::Result<()> {
    set(file, start + WANTED, libc::F_UNLCK).map(drop)
}

pub(super) fn release(file: &File, start: u64) -> io::Result<()> {
    [WANTED, HELD].into_iter().try_for_each(|byte| set(file, start + byte, libc::F_UNLCK).map(drop))
}

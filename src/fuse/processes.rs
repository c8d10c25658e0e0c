//! What a request does not say about the thread that made it.

use std::time::{Duration, Instant};

/// A thread that has just made a request is asleep within this time.
const FALLING_ASLEEP: Duration = Duration::from_millis(100);

fn status_text(thread: u32) -> String {
    String::from_utf8_lossy(&std::fs::read(format!("/proc/{thread}/status")).unwrap_or_default()).into_owned()
}

fn words<'a>(status: &'a str, field: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    status.lines().find_map(|line| line.strip_prefix(field)).unwrap_or_default().split_whitespace()
}

/// The numbers on a line of the thread's status.
pub(super) fn status(thread: u32, field: &str) -> Vec<u64> {
    words(&status_text(thread), field).filter_map(|number| number.parse().ok()).collect()
}

/// The capabilities that the thread has over this mount, if it can be seen and still acts as `uid`.
/// It does not while overlayfs works for it in another's name.
pub(super) fn capabilities(thread: u32, uid: u32) -> Option<u64> {
    let status = status_text(thread);
    words(&status, "Uid:").last().filter(|own| own.parse() == Ok(uid))?;
    let [theirs, ours] =
        [&thread.to_string(), "self"].map(|of| std::fs::read_link(format!("/proc/{of}/ns/user")).ok());
    if theirs.is_some() && theirs != ours {
        return Some(0);
    }
    u64::from_str_radix(words(&status, "CapEff:").next()?, 16).ok()
}

/// The system calls that the kernel's requests do not tell apart from others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Call {
    ChangeOwner,
    /// With the flags of open(2). Asking whether a file may be written counts as opening it to append.
    Open(i32),
    RemountReadOnly,
    Other,
}

impl Call {
    /// The call in which the thread waits, if this process may see that.
    pub(super) fn of(thread: u32) -> Option<Self> {
        let start = Instant::now();
        loop {
            let line = std::fs::read_to_string(format!("/proc/{thread}/syscall")).ok()?;
            if !line.starts_with("running") || start.elapsed() > FALLING_ASLEEP {
                return Self::parse(&line);
            }
            std::thread::sleep(Duration::from_micros(20));
        }
    }

    fn parse(line: &str) -> Option<Self> {
        let argument = |index: usize| {
            u64::from_str_radix(line.split_whitespace().nth(index + 1)?.strip_prefix("0x")?, 16).ok()
        };
        let access = |mode: u64| match mode as i32 & libc::W_OK {
            0 => Self::Other,
            _ => Self::Open(libc::O_WRONLY | libc::O_APPEND),
        };
        let read_only = libc::MS_REMOUNT | libc::MS_RDONLY;
        Some(match line.split_whitespace().next()?.parse().ok()? {
            libc::SYS_fchown | libc::SYS_fchownat => Self::ChangeOwner,
            libc::SYS_openat | libc::SYS_open_by_handle_at => Self::Open(argument(2)? as i32),
            libc::SYS_faccessat | libc::SYS_faccessat2 => access(argument(2)?),
            libc::SYS_mount if argument(3)? as libc::c_ulong & read_only == read_only => {
                Self::RemountReadOnly
            }
            #[cfg(target_arch = "x86_64")]
            libc::SYS_chown | libc::SYS_lchown => Self::ChangeOwner,
            #[cfg(target_arch = "x86_64")]
            libc::SYS_open => Self::Open(argument(1)? as i32),
            #[cfg(target_arch = "x86_64")]
            libc::SYS_access => access(argument(1)?),
            _ => Self::Other,
        })
    }
}

/// The core on which the thread last ran.
pub(super) fn core(thread: u32) -> Option<usize> {
    const FIELD_AFTER_NAME: usize = 36;
    let stat = std::fs::read(format!("/proc/{thread}/task/{thread}/stat")).ok()?;
    let fields = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
    fields.split_whitespace().nth(FIELD_AFTER_NAME)?.parse().ok()
}

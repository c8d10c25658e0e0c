//! What a request does not say about the thread that made it.

/// The numbers on a line of the thread's status.
pub(super) fn status(thread: u32, field: &str) -> Vec<u64> {
    let status = std::fs::read(format!("/proc/{thread}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap_or_default();
    line.split_whitespace().filter_map(|number| number.parse().ok()).collect()
}

/// Whether `group` is one of the thread's supplementary groups.
pub(super) fn is_in_group(thread: u32, group: u32) -> bool {
    status(thread, "Groups:").contains(&group.into())
}

/// The core on which the thread last ran.
pub(super) fn core(thread: u32) -> Option<usize> {
    const FIELD_AFTER_NAME: usize = 36;
    let stat = std::fs::read(format!("/proc/{thread}/task/{thread}/stat")).ok()?;
    let fields = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
    fields.split_whitespace().nth(FIELD_AFTER_NAME)?.parse().ok()
}

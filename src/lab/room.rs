//! How large an experiment this machine has memory for.

use rustix::process::{Resource, getrlimit};
use std::path::Path;

/// What a replay holds at its peak: whatever the trace, and for each request.
const FIXED_BYTES: u64 = 768 << 20;
const REQUEST_BYTES: u64 = 256;
/// So many are always tried.
const FEWEST_REQUESTS: u64 = 1 << 18;

/// The least of the machine's memory, and the limits of this process and its control groups.
fn memory_bytes() -> u64 {
    let read = |path: &Path| std::fs::read_to_string(path).unwrap_or_default();
    let (machine, groups) = (read("/proc/meminfo".as_ref()), read("/proc/self/cgroup".as_ref()));
    let total =
        machine.split_whitespace().nth(1).and_then(|kib| kib.parse::<u64>().ok()).map(|kib| kib << 10);
    let group = groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    let of_group =
        |it: &Path| read(&Path::new("/sys/fs/cgroup").join(it).join("memory.max")).trim().parse().ok();
    let of_process = [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current);
    Path::new(group)
        .ancestors()
        .map(of_group)
        .chain(of_process)
        .chain([total])
        .flatten()
        .min()
        .unwrap_or(u64::MAX)
}

/// The most requests that a trace may have.
pub fn most_requests() -> u64 {
    (memory_bytes().saturating_sub(FIXED_BYTES) / REQUEST_BYTES).max(FEWEST_REQUESTS)
}

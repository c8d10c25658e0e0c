//! The files on which another program has a lease, or an NFS client a delegation. Opening one would break it.

use crate::system::procfs;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use std::sync::{Arc, Once};
use std::time::Duration;

/// The kernel holds up every call that locks a file while it makes the list.
const REST: Duration = Duration::from_millis(20);

pub(super) struct Leases {
    inodes: Mutex<FxHashSet<u64>>,
    first_reading: Once,
}

/// Of lines such as `1: LEASE  ACTIVE    WRITE 412 07:00:1234 0 EOF`. Reading breaks no lease for reading.
fn leased(locks: &str, (major, minor): (u32, u32)) -> FxHashSet<u64> {
    let device = format!("{major:02x}:{minor:02x}:");
    let inode = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, _, "ACTIVE", "READ", ..] => None,
        [_, "LEASE" | "DELEG", _, _, _, file, ..] => file.strip_prefix(&device)?.parse().ok(),
        _ => None,
    };
    locks.lines().filter_map(inode).collect()
}

impl Leases {
    /// Keeps up with them for as long as the process lasts. Each reading takes the kernel some milliseconds.
    pub fn follow(device: (u32, u32)) -> std::io::Result<Arc<Self>> {
        let leases = Arc::new(Self { inodes: Mutex::default(), first_reading: Once::new() });
        let followed = leases.clone();
        std::thread::Builder::new().spawn(move || {
            loop {
                let inodes = leased(&procfs::text("locks"), device);
                *followed.inodes.lock() = inodes;
                followed.first_reading.call_once(|| {});
                std::thread::sleep(REST);
            }
        })?;
        Ok(leases)
    }

    pub fn include(&self, inode: u64) -> bool {
        self.first_reading.wait();
        self.inodes.lock().contains(&inode)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_what_an_open_for_reading_would_break_counts() {
        let locks = "1: LEASE  ACTIVE    WRITE 412 103:0a:1 0 EOF\n2: LEASE  ACTIVE    READ 412 103:0a:2 0 EOF\n\
            3: DELEG  BREAKING  READ 9 103:0a:3 0 EOF\n3: -> LEASE  BREAKER   READ 7 <none>:0 0 EOF\n\
            4: POSIX  ADVISORY  WRITE 412 103:0a:4 0 EOF\n5: LEASE  ACTIVE    WRITE 412 07:00:5 0 EOF\n";
        assert_eq!(super::leased(locks, (259, 10)), [1, 3].into_iter().collect());
    }
}

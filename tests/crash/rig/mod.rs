//! A filesystem and its model side by side, on a disk that remembers every request.

mod audit;
mod cuts;
mod history;
pub mod operations;
mod session;
mod subject;
mod tape;

pub use cuts::{Cuts, recover};
pub use session::{Session, open, options, superblock};
pub use tape::{Event, Request, Site, Tape};

use std::ops::Range;

pub const MIB: u64 = 1 << 20;

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// Runs `test` with `count` seeds, times `ANNEALFS_ROUNDS`; or only with `ANNEALFS_SEED`.
pub fn for_seeds(count: u64, mut test: impl FnMut(u64)) {
    struct Announcer(u64);
    impl Drop for Announcer {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("replay this test with ANNEALFS_SEED={}", self.0);
            }
        }
    }
    let all: Range<u64> = 0..count * variable("ANNEALFS_ROUNDS").unwrap_or(1);
    for seed in variable("ANNEALFS_SEED").map_or(all, |seed| seed..seed + 1) {
        let _announcer = Announcer(seed);
        test(seed);
    }
}

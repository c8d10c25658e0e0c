//! Follows how full the kernel's cached copy of each listing is.
//!
//! A reader whose offset is not in a complete copy should be sent to the daemon. If the copy fills
//! its last page exactly, Linux ends that reader's listing instead, so such a copy must not be kept.

use crate::fs::Ino;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

const MOST_UNFINISHED: usize = 256;
const ENTRY_HEADER_BYTES: usize = 24;

pub(super) struct Listings {
    page_bytes: usize,
    /// For each entry of a directory's last reply: the offset after it, and the bytes used in its
    /// page. Empty if that is not known, as when two listings overlap.
    unfinished: Mutex<FxHashMap<Ino, Vec<(u64, usize)>>>,
}

impl Listings {
    pub(super) fn new() -> Self {
        // SAFETY: the call takes an integer only.
        Self { page_bytes: unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize, unfinished: <_>::default() }
    }

    /// Notes a reply, as each entry's following offset and length of name. Returns whether the
    /// listing has ended in a copy that must be dropped.
    pub(super) fn note(&self, directory: Ino, offset: u64, entries: &[(u64, usize)]) -> bool {
        let mut unfinished = self.unfinished.lock();
        let last = unfinished.remove(&directory);
        let used = match &last {
            _ if offset == 0 => Some(0),
            last => last.iter().flatten().find(|entry| entry.0 == offset).map(|entry| entry.1),
        };
        if entries.is_empty() {
            return used.is_none_or(|used| used == self.page_bytes);
        }
        let place = |used: &mut Option<usize>, &(after, name_bytes): &(u64, usize)| {
            let (used, bytes) = (used.as_mut()?, (ENTRY_HEADER_BYTES + name_bytes).next_multiple_of(8));
            *used = if *used + bytes > self.page_bytes { bytes } else { *used + bytes };
            Some((after, *used))
        };
        if unfinished.len() >= MOST_UNFINISHED {
            unfinished.clear();
        }
        let mut placed: Vec<_> = entries.iter().scan(used, place).collect();
        // A listing that starts again is known to fill the same copy only if it gets the same reply.
        if offset == 0 && last.is_some_and(|last| last != placed) {
            placed.clear();
        }
        unfinished.insert(directory, placed);
        false
    }
}

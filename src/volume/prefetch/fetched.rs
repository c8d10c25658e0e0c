//! The blocks that one read ahead brings, and the memory that they take.

use crate::address::Span;
use crate::ahead::{self, Reason};
use crate::device::Buffer;
use crate::volume::bytes;
use crate::volume::mirror::Member;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};

const MOST_SPARES: usize = 8;

/// The buffers of large fetches that have been used up. A stream would spend a tenth of its time on
/// getting new ones.
static SPARES: Mutex<Vec<Buffer>> = Mutex::new(Vec::new());
const LARGE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Fetched {
    /// The disk that is to make it. Set before any other thread can see the fetch.
    pub(super) member: OnceLock<Weak<Member>>,
    /// Set by whoever sees to it that the read is made. Nobody may wait for it before that.
    pub(super) is_begun: AtomicBool,
    /// Set by whoever makes it.
    is_taken: AtomicBool,
    /// Set when the read has ended; `None` if it failed.
    pub(super) result: OnceLock<Option<Buffer>>,
}

pub(in crate::volume) type Fetch = Arc<ahead::Fetch<Fetched>>;

impl Fetched {
    /// `None` once that disk has been given up.
    pub(super) fn member(&self) -> Option<Arc<Member>> {
        self.member.get()?.upgrade().filter(|member| member.is_whole())
    }
}

fn room(bytes: usize) -> Buffer {
    // Those of a chain differ a little in length, and still serve for each other.
    let bytes =
        if bytes < LARGE_BYTES { bytes } else { bytes.next_multiple_of(bytes.next_power_of_two() / 8) };
    let mut spares = SPARES.lock();
    let spare = spares.iter().position(|spare| spare.len() == bytes).map(|index| spares.swap_remove(index));
    drop(spares);
    spare.unwrap_or_else(|| Buffer::zeroed(bytes))
}

fn give_back(buffer: Buffer) {
    if buffer.len() >= LARGE_BYTES {
        let mut spares = SPARES.lock();
        let _oldest = (spares.len() == MOST_SPARES).then(|| spares.remove(0));
        spares.push(buffer);
    }
}

impl Drop for Fetched {
    fn drop(&mut self) {
        self.result.take().flatten().into_iter().for_each(give_back);
    }
}

/// Makes the read by `read`, and keeps what it is for. Returns `false` if another has taken it on.
pub(super) fn carry_out(fetch: &Fetch, read: impl FnOnce(Span, &mut [u8]) -> bool) -> bool {
    if fetch.data.is_taken.swap(true, SeqCst) {
        return false;
    }
    let sweep = fetch.sweep();
    let mut swept = room(bytes(sweep.len));
    let is_read = read(sweep, &mut swept[..bytes(sweep.len)]);
    if let Reason::Bulk(_) = fetch.reason {
        give_back(std::mem::take(&mut swept));
    } else if is_read && fetch.blocks() < sweep.len {
        let (mut kept, mut filled) = (room(bytes(fetch.blocks())), 0);
        for source in &fetch.sources {
            let part = &swept[bytes(source.start - sweep.start)..][..bytes(source.len)];
            kept[filled..][..part.len()].copy_from_slice(part);
            filled += part.len();
        }
        give_back(std::mem::replace(&mut swept, kept));
    }
    fetch.data.result.get_or_init(|| is_read.then_some(swept));
    true
}

/// A fetch in a disk's queue. If it leaves that without being made, it counts as failed, and its blocks
/// are read when asked for.
pub(super) struct Queued(pub Weak<ahead::Fetch<Fetched>>);

impl Drop for Queued {
    fn drop(&mut self) {
        self.0.upgrade().iter().for_each(|fetch| _ = carry_out(fetch, |_, _| false));
    }
}

/// Consecutive blocks that were read ahead.
pub struct Held(pub(in crate::volume) ahead::Buffered<Fetched>);

impl Held {
    pub(in crate::volume) fn has_ended(&self) -> bool {
        self.0.fetch.data.result.get().is_some()
    }

    /// Waits for the read, and returns these blocks unless it failed or left them with the kernel.
    pub fn wait(&self) -> Option<&[u8]> {
        self.0
            .fetch
            .data
            .result
            .wait()
            .as_ref()?
            .get(bytes(self.0.index)..bytes(self.0.index + self.0.home.len))
    }
}

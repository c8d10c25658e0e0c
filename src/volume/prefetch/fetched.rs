//! The blocks that one read ahead brings, and the memory that they take.

use crate::ahead;
use crate::device::Buffer;
use crate::volume::disk::MappedDisk;
use crate::volume::{Context, bytes};
use parking_lot::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

const MOST_SPARES: usize = 8;

/// The buffers of large fetches that have been used up. A stream would spend a tenth of its time on
/// getting new ones.
static SPARES: Mutex<Vec<Buffer>> = Mutex::new(Vec::new());
const LARGE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Fetched {
    /// Set by whoever sees to it that the read is made. Nobody may wait for it before that.
    pub(super) is_begun: AtomicBool,
    /// Set when the read has ended; `None` if it failed.
    pub(super) result: OnceLock<Option<Buffer>>,
}

pub(in crate::volume) type Fetch = Arc<ahead::Fetch<Fetched>>;

fn room(bytes: usize) -> Buffer {
    let mut spares = SPARES.lock();
    let spare = spares.iter().position(|spare| (bytes..bytes + bytes / 8).contains(&spare.len()));
    let spare = spare.map(|index| spares.swap_remove(index));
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

/// Makes the read, and keeps what it is for.
pub(super) fn carry_out(context: &Context, disk: &MappedDisk, fetch: &Fetch) {
    let sweep = fetch.sweep();
    let mut swept = room(bytes(sweep.len));
    let is_read = disk.read(context, sweep, &mut swept[..bytes(sweep.len)]).is_ok();
    if is_read && fetch.blocks() < sweep.len {
        let (mut kept, mut filled) = (room(bytes(fetch.blocks())), 0);
        for source in &fetch.sources {
            let part = &swept[bytes(source.start - sweep.start)..][..bytes(source.len)];
            kept[filled..][..part.len()].copy_from_slice(part);
            filled += part.len();
        }
        give_back(std::mem::replace(&mut swept, kept));
    }
    fetch.data.result.get_or_init(|| is_read.then_some(swept));
}

/// Consecutive blocks that were read ahead.
pub struct Held(pub(in crate::volume) ahead::Held<Fetched>);

impl Held {
    pub(in crate::volume) fn has_ended(&self) -> bool {
        self.0.fetch.data.result.get().is_some()
    }

    /// Waits for the read, and returns these blocks unless it failed.
    pub fn wait(&self) -> Option<&[u8]> {
        Some(&self.0.fetch.data.result.wait().as_ref()?[bytes(self.0.index)..][..bytes(self.0.home.len)])
    }
}

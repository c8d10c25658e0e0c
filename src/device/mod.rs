//! Something that stores bytes, and its kinds.

mod buffer;
mod emulated;
mod exclusive;
mod file;
mod lock;
mod loops;
mod memory;
mod queue;

pub use buffer::Buffer;
pub use emulated::{Activity, Emulated};
pub use file::FileDevice;
pub use memory::MemoryDevice;
pub use queue::{Class, Queue, Supply, Upkeep};

use std::io;
use std::ops::Range;

/// What annealfs needs from a disk. Offsets and lengths are multiples of 4 KiB.
///
/// A read returns what was last written. Until a flush returns, a power cut may leave each 4 KiB
/// block written since the previous flush at any content that it has had since then.
pub trait Device: Send + Sync {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()>;

    /// Like [`Device::read_at`], and keeps the bytes in this machine's memory while there is room.
    fn read_and_keep(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_at(offset, buffer)
    }

    /// Reads what [`Device::read_and_keep`] has kept, and lets go of it.
    fn read_kept(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_at(offset, buffer)
    }

    /// Whether writes wait in this machine's memory until [`Device::write_back`] or a flush.
    fn caches_writes(&self) -> bool {
        false
    }

    /// Sends the cached writes in these ranges to the drive. A failure shows at the next flush.
    fn write_back(&self, _runs: &[Range<u64>]) {}

    /// Makes durable every write that returned before this call began. The caller is tracked so that
    /// a test device can ignore one protocol's flush and show that it is needed.
    #[track_caller]
    fn flush(&self) -> io::Result<()>;

    /// Gives a range's storage back where the device can. Its content is undefined afterwards.
    fn discard(&self, offset: u64, length: u64) -> io::Result<()>;

    /// Like [`Device::discard`] on a sparse image file. Storage that was set aside stays so.
    fn release_if_sparse(&self, _offset: u64, _length: u64) -> io::Result<()> {
        Ok(())
    }

    /// In bytes.
    fn size(&self) -> u64;
}

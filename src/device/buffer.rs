//! Memory that direct I/O accepts.

use memmap2::MmapMut;
use std::ops::{Deref, DerefMut, Range};

pub(super) const ALIGNMENT: usize = 4096;
/// From this size on a buffer is a map of its own, which is aligned, takes memory only where it is
/// touched and gives all of it back. In the heap it would leave a hole between long-lived tree nodes.
const MAPPED_BYTES: usize = 128 << 10;

#[derive(Debug)]
enum Storage {
    /// The aligned part of the vector.
    Heap(Vec<u8>, Range<usize>),
    Map(MmapMut),
}

/// Zeroed bytes that start on a 4 KiB boundary.
#[derive(Debug)]
pub struct Buffer(Storage);

impl Default for Buffer {
    fn default() -> Self {
        Self(Storage::Heap(Vec::new(), 0..0))
    }
}

impl Buffer {
    pub fn zeroed(len: usize) -> Self {
        if len >= MAPPED_BYTES
            && let Ok(map) = MmapMut::map_anon(len)
        {
            return Self(Storage::Map(map));
        }
        let bytes = vec![0; len + ALIGNMENT];
        let start = bytes.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        Self(Storage::Heap(bytes, start..start + len))
    }

    /// The first `len` bytes, after growing if need be. What they hold is unspecified.
    pub fn scratch(&mut self, len: usize) -> &mut [u8] {
        if self.len() < len {
            *self = Self::zeroed(len);
        }
        &mut self[..len]
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Storage::Heap(bytes, aligned) => &bytes[aligned.clone()],
            Storage::Map(map) => map,
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.0 {
            Storage::Heap(bytes, aligned) => &mut bytes[aligned.clone()],
            Storage::Map(map) => map,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_and_large_buffers_are_aligned_zeroed_and_exactly_as_long_as_asked() {
        for len in [1, ALIGNMENT, MAPPED_BYTES - 1, MAPPED_BYTES, 3 * MAPPED_BYTES + 5] {
            let buffer = Buffer::zeroed(len);
            assert!(buffer.as_ptr().addr().is_multiple_of(ALIGNMENT) && buffer[..] == vec![0; len]);
        }
    }
}

//! CRC-32C, for every structure on disk.

use crate::address::BLOCK_SIZE;

pub fn checksum(data: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(data)
}

/// A value that ties a block's checksum to one filesystem, so that no block left by an earlier
/// format passes.
#[derive(Clone, Copy, Debug)]
pub struct Seal(pub(crate) u32);

impl Seal {
    fn value(self, block: &[u8]) -> [u8; 4] {
        (checksum(&block[4..BLOCK_SIZE]) ^ self.0).to_le_bytes()
    }

    /// Stores the checksum of the rest of the block in its first four bytes.
    pub fn apply(self, block: &mut [u8]) {
        let value = self.value(block);
        block[..4].copy_from_slice(&value);
    }

    pub fn holds(self, block: &[u8]) -> bool {
        block[..4] == self.value(block)
    }
}

//! The bytes of a sparse file.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

const PAGE: usize = 4096;
const PAGE_BYTES: u64 = PAGE as u64;

/// The bytes that a seed stands for, the same whatever the length. One seed in sixteen stands for zeros.
pub fn pattern(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length.next_multiple_of(8)];
    if seed % 16 != 15 {
        SmallRng::seed_from_u64(seed).fill(&mut bytes[..]);
    }
    bytes.truncate(length);
    bytes
}

/// Cheap to clone. Two that read the same are equal, wherever their holes are.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Content {
    size: u64,
    /// The pages that hold anything but zeros.
    pages: BTreeMap<u64, Arc<[u8; PAGE]>>,
}

impl Content {
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Where the pages that hold anything but zeros start.
    pub fn offsets(&self) -> impl Iterator<Item = u64> {
        self.pages.keys().map(|page| page * PAGE_BYTES)
    }

    pub fn read(&self, offset: u64, length: usize) -> Vec<u8> {
        let end = (offset + length as u64).min(self.size).max(offset);
        let mut bytes = Vec::new();
        for page in offset / PAGE_BYTES..end.div_ceil(PAGE_BYTES) {
            bytes.extend_from_slice(self.pages.get(&page).map_or(&[0; PAGE], |page| &**page));
        }
        bytes[offset as usize % PAGE..][..(end - offset) as usize].to_vec()
    }

    pub fn write(&mut self, mut offset: u64, mut data: &[u8]) {
        while !data.is_empty() {
            let (number, within) = (offset / PAGE_BYTES, offset as usize % PAGE);
            let (part, rest) = data.split_at(data.len().min(PAGE - within));
            let mut page = self.pages.remove(&number).map_or([0; PAGE], |page| *page);
            page[within..][..part.len()].copy_from_slice(part);
            if page != [0; PAGE] {
                self.pages.insert(number, Arc::new(page));
            }
            (offset, data) = (offset + part.len() as u64, rest);
            self.size = self.size.max(offset);
        }
    }

    pub fn resize(&mut self, size: u64) {
        self.punch(size, self.size.saturating_sub(size));
        self.size = size;
    }

    pub fn punch(&mut self, offset: u64, length: u64) {
        let end = (offset + length).min(self.size);
        for start in self.offsets().collect::<Vec<_>>() {
            let (from, to) = (start.max(offset), (start + PAGE_BYTES).min(end));
            self.write(from, &[0; PAGE][..to.saturating_sub(from) as usize]);
        }
    }
}

impl fmt::Debug for Content {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mix = |sum, (number, page): (&u64, &Arc<[u8; PAGE]>)| {
            xxhash_rust::xxh3::xxh3_64_with_seed(&page[..], sum ^ number)
        };
        let digest = self.pages.iter().fold(0, mix);
        write!(formatter, "{} bytes in {} pages, digest {digest:x}", self.size, self.pages.len())
    }
}

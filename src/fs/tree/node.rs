//! One block of the tree: a header, the offsets of its items in key order, and the items, which
//! grow down from the end. An edit changes few bytes, which keeps the journal small.

use super::Key;
use crate::address::{BLOCK_SIZE, Block};
use crate::volume::Seal;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

pub const MOST_VALUE_BYTES: usize = 1024;
const MAGIC: [u8; 4] = *b"TREE";
const DEEPEST: u16 = 12;
const HEADER_SIZE: usize = 32;
pub(super) const CAPACITY: usize = BLOCK_SIZE - HEADER_SIZE;
/// An item is its key, its value's length, and its value.
const ITEM_HEADER: usize = Key::SIZE + 2;

/// Where the two copies of a node are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Pointer([U64; 2]);

impl Pointer {
    pub fn new(home: Block, mirror: Block) -> Self {
        Self([home.0.into(), mirror.0.into()])
    }

    /// The copy that is read while it is good.
    pub fn home(self) -> Block {
        Block(self.0[0].get())
    }

    pub fn copies(self) -> [Block; 2] {
        self.0.map(|block| Block(block.get()))
    }
}

/// A node that is known to be well formed. Offsets in it count from the start of `body`.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Node {
    seal: U32,
    magic: [u8; 4],
    pointer: Pointer,
    level: U16,
    count: U16,
    /// No item starts before this offset.
    heap: U16,
    /// The bytes that items and their offsets take.
    used: U16,
    body: [u8; CAPACITY],
}

/// The bytes that an item takes in a node.
pub(super) const fn footprint(value: &[u8]) -> usize {
    2 + ITEM_HEADER + value.len()
}

impl Node {
    pub fn empty(pointer: Pointer, level: u16) -> Self {
        Self {
            magic: MAGIC,
            pointer,
            level: level.into(),
            heap: (CAPACITY as u16).into(),
            ..Self::new_zeroed()
        }
    }

    /// The node in `block`, if that passes its checksum and is well formed.
    pub fn decode(block: &[u8], seal: Seal) -> Option<&Self> {
        Self::ref_from_bytes(block).ok().filter(|node| seal.holds(block) && node.is_well_formed())
    }

    fn is_well_formed(&self) -> bool {
        let heap = usize::from(self.heap.get());
        if self.magic != MAGIC || self.level() > DEEPEST || !(2 * self.len()..=CAPACITY).contains(&heap) {
            return false;
        }
        let mut starts: Vec<usize> = (0..self.len()).map(|index| self.start(index)).collect();
        starts.sort_unstable();
        let (mut free_from, mut used) = (heap, 0);
        for start in starts {
            if start < free_from || start + ITEM_HEADER > CAPACITY {
                return false;
            }
            let length = self.number(start + Key::SIZE);
            free_from = start + ITEM_HEADER + length;
            used += 2 + ITEM_HEADER + length;
            if free_from > CAPACITY
                || length > MOST_VALUE_BYTES
                || (!self.is_leaf() && length != size_of::<Pointer>())
            {
                return false;
            }
        }
        used == self.used()
            && (1..self.len()).all(|index| self.key(index - 1) < self.key(index))
            && (self.is_leaf() || (!self.is_empty() && self.key(0) == Key::MIN))
    }

    /// Brings the checksum up to date.
    pub fn seal(&mut self, seal: Seal) {
        seal.apply(self.as_mut_bytes());
    }

    pub fn pointer(&self) -> Pointer {
        self.pointer
    }

    /// The height above the leaves.
    pub fn level(&self) -> u16 {
        self.level.get()
    }

    pub fn is_leaf(&self) -> bool {
        self.level() == 0
    }

    pub fn len(&self) -> usize {
        self.count.get().into()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn used(&self) -> usize {
        self.used.get().into()
    }

    fn number(&self, at: usize) -> usize {
        u16::from_le_bytes([self.body[at], self.body[at + 1]]).into()
    }

    fn set_number(&mut self, at: usize, number: usize) {
        self.body[at..at + 2].copy_from_slice(&(number as u16).to_le_bytes());
    }

    fn start(&self, index: usize) -> usize {
        self.number(2 * index)
    }

    pub fn key(&self, index: usize) -> Key {
        self.body[self.start(index)..].first_chunk().map_or(Key::MIN, Key::decode)
    }

    pub fn value(&self, index: usize) -> &[u8] {
        let start = self.start(index);
        &self.body[start + ITEM_HEADER..][..self.number(start + Key::SIZE)]
    }

    /// The child at `index` of an interior node.
    pub fn child(&self, index: usize) -> Pointer {
        Pointer::read_from_bytes(self.value(index)).unwrap_or(Pointer::new_zeroed())
    }

    pub fn items(&self) -> impl Iterator<Item = (Key, &[u8])> {
        (0..self.len()).map(|index| (self.key(index), self.value(index)))
    }

    /// The index of `key`, or that at which it would be inserted.
    pub(super) fn search(&self, key: Key) -> Result<usize, usize> {
        let starts = self.body[..2 * self.len()].as_chunks::<2>().0;
        let key_at = |start: &[u8; 2]| {
            self.body[u16::from_le_bytes(*start).into()..].first_chunk().map_or(Key::MIN, Key::decode)
        };
        let index = starts.partition_point(|start| key_at(start).precedes(key));
        if starts.get(index).map(key_at) == Some(key) { Ok(index) } else { Err(index) }
    }

    /// Adds an item after the last, and returns whether it fitted.
    pub fn push(&mut self, key: Key, value: &[u8]) -> bool {
        self.insert(self.len(), key, value)
    }

    /// Adds an item at `index`, and returns whether it fitted.
    pub(super) fn insert(&mut self, index: usize, key: Key, value: &[u8]) -> bool {
        if self.used() + footprint(value) > CAPACITY {
            return false;
        }
        if 2 * self.len() + footprint(value) > self.heap.get().into() {
            self.compact();
        }
        let (start, count) = (usize::from(self.heap.get()) - ITEM_HEADER - value.len(), self.len());
        key.encode(&mut self.body[start..]);
        self.set_number(start + Key::SIZE, value.len());
        self.body[start + ITEM_HEADER..][..value.len()].copy_from_slice(value);
        self.body.copy_within(2 * index..2 * count, 2 * index + 2);
        self.set_number(2 * index, start);
        self.heap.set(start as u16);
        self.count += 1;
        self.used += footprint(value) as u16;
        true
    }

    pub(super) fn remove(&mut self, index: usize) {
        let (start, size, count) = (self.start(index), footprint(self.value(index)), self.len());
        if start == usize::from(self.heap.get()) {
            self.heap += (size - 2) as u16;
        }
        self.body.copy_within(2 * index + 2..2 * count, 2 * index);
        self.count -= 1;
        self.used -= size as u16;
    }

    /// Replaces a value with one that is no longer.
    pub(super) fn overwrite(&mut self, index: usize, value: &[u8]) {
        let start = self.start(index);
        self.used -= (self.value(index).len() - value.len()) as u16;
        self.set_number(start + Key::SIZE, value.len());
        self.body[start + ITEM_HEADER..][..value.len()].copy_from_slice(value);
    }

    /// Makes an interior node's first child cover everything below the second.
    pub(super) fn open_first_key(&mut self) {
        if !self.is_leaf() && !self.is_empty() {
            self.set_key(0, Key::MIN);
        }
    }

    pub(super) fn set_key(&mut self, index: usize, key: Key) {
        let start = self.start(index);
        key.encode(&mut self.body[start..]);
    }

    fn compact(&mut self) {
        let old = std::mem::replace(self, Self::empty(self.pointer, self.level()));
        for (key, value) in old.items() {
            self.push(key, value);
        }
    }
}

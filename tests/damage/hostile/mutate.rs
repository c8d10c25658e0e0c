//! Changing one structure of an image, and making its checksums right again.
//!
//! Offsets are those of docs/format.md.

use crate::raw::{self, Disk, locate};
use annealfs::address::{BLOCK_SIZE, Physical};
use annealfs::fs::store::Anchor;
use annealfs::fs::tree::{Key, Kind, Node, NodesMut};
use annealfs::volume::{Record, Volume, checksum};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use zerocopy::IntoBytes;

const RECORD_HEADER: usize = 24;
const JOURNAL_HEADER: usize = 56;

#[derive(Clone, Copy, Debug)]
pub enum Target {
    Items,
    Node,
    Links,
    Journal,
    Record(Record),
    Superblock,
    Log,
}

/// An image before any change, and what is in it.
pub struct Victim {
    pub disk: Disk,
    volume: Volume,
    nodes: Vec<Node>,
}

pub struct Mutator<'a> {
    victim: &'a Victim,
    pub disk: Disk,
    pub random: SmallRng,
}

impl Victim {
    pub fn new(disk: Disk) -> Self {
        Self { volume: raw::volume(&disk, false), nodes: raw::nodes(&disk), disk }
    }
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

impl<'a> Mutator<'a> {
    pub fn new(victim: &'a Victim, seed: u64) -> Self {
        Self { victim, disk: raw::copy(&victim.disk), random: SmallRng::seed_from_u64(seed) }
    }

    fn node(&mut self) -> &'a Node {
        self.victim.nodes.choose(&mut self.random).unwrap()
    }

    fn item(&mut self) -> (Key, &'a [u8]) {
        let leaves: Vec<&Node> = self.victim.nodes.iter().filter(|node| node.is_leaf()).collect();
        let leaf = *leaves.choose(&mut self.random).unwrap();
        let index = self.random.random_range(0..leaf.len());
        (leaf.key(index), leaf.value(index))
    }

    /// A number that is near `old`, at a limit, or the address of something else.
    fn awkward(&mut self, old: u64) -> u64 {
        let step = self.random.random_range(-2..=2);
        match self.random.random_range(0..9) {
            0 => 0u64.wrapping_add_signed(step),
            1 => old.wrapping_add_signed(step),
            2 => old ^ 1 << self.random.random_range(0..64),
            3 => (1u64 << *[8, 12, 15, 31, 40, 51, 62, 63].choose(&mut self.random).unwrap())
                .wrapping_add_signed(step),
            4 => self.node().pointer().home().0,
            5 => self.item().0.object,
            6 => self.random.random_range(0..4096),
            7 => u64::MAX << self.random.random_range(0..13),
            _ => self.random.random(),
        }
    }

    fn mangle(&mut self, bytes: &mut [u8]) {
        for _ in 0..self.random.random_range(1..=3) {
            let width = *[1, 2, 4, 8, 8].choose(&mut self.random).unwrap();
            if let Some(fields) = std::num::NonZero::new(bytes.len() / width) {
                let field = &mut bytes[self.random.random_range(0..fields.get()) * width..][..width];
                let value = self.awkward(number(field));
                field.copy_from_slice(&value.to_le_bytes()[..width]);
            }
        }
    }

    pub fn mutate(&mut self, target: Target) {
        match target {
            Target::Items => self.items(),
            Target::Node => self.node_bytes(),
            Target::Links => self.links(),
            Target::Journal => self.journal(),
            Target::Record(record) => self.record(record),
            Target::Superblock => self.superblock(),
            Target::Log => self.log(),
        }
    }

    fn items(&mut self) {
        let mut edits = Vec::new();
        for _ in 0..self.random.random_range(1..=12) {
            let (mut key, value) = self.item();
            let mut value = value.to_vec();
            match self.random.random_range(0..12) {
                0 => {
                    edits.push((key, None));
                    continue;
                }
                1 => value.resize(self.random.random_range(0..=1024), 0x41),
                2 => key.offset = self.awkward(key.offset),
                3 => key.object = self.awkward(key.object),
                4 => key.kind = self.random.random_range(0..20),
                5 => key = Key::global(Kind::Orphan, self.awkward(key.object)),
                // Another item's value, which makes cycles and overlapping extents.
                6 | 7 => {
                    let same = (0..50).map(|_| self.item()).find(|(other, _)| other.kind == key.kind);
                    key = same.map_or(key, |(other, _)| other);
                }
                _ => self.mangle(&mut value),
            }
            edits.push((key, Some(value)));
        }
        // An earlier change may have left no tree to edit.
        let _ = raw::edit(&self.disk, |tree| {
            edits.iter().try_for_each(|(key, value)| match value {
                Some(value) => tree.put(*key, value),
                None => tree.remove(*key).map(drop),
            })
        });
    }

    fn store_node(&mut self, node: &Node, mut bytes: Vec<u8>) {
        self.victim.volume.seal().apply(&mut bytes);
        for &block in &node.pointer().copies()[..self.random.random_range(1..=2)] {
            raw::write(&self.disk, locate(&self.victim.volume, block), &bytes);
        }
    }

    fn node_bytes(&mut self) {
        let node = self.node();
        let mut bytes = node.as_bytes().to_vec();
        let parts = [8..32, 32..32 + 2 * node.len(), 32 + number(&bytes[28..30]) as usize..BLOCK_SIZE];
        let part = parts.choose(&mut self.random).unwrap().clone();
        self.mangle(&mut bytes[part]);
        self.store_node(node, bytes);
    }

    /// Points children at other nodes, their own ancestors among them, or moves the keys between them.
    fn links(&mut self) {
        let interior = self.victim.nodes.iter().take_while(|node| !node.is_leaf()).count();
        let old = &self.victim.nodes[self.random.random_range(0..interior)];
        let mut new = Node::empty(old.pointer(), old.level());
        for (index, (mut key, mut child)) in old.items().enumerate() {
            let other = [self.node().pointer(), old.pointer()][self.random.random_range(0..2)];
            match self.random.random_range(0..2 * old.len().min(20)) {
                0 | 1 => child = other.as_bytes(),
                2 if index > 0 => key.offset = self.awkward(key.offset),
                3 if index > 0 => continue,
                _ => {}
            }
            new.push(key, child);
        }
        self.store_node(old, new.as_bytes().to_vec());
    }

    fn journal(&mut self) {
        let volume = &self.victim.volume;
        let anchor = Anchor::read(volume).unwrap();
        let places: Vec<Physical> =
            anchor.journal(volume).blocks().map(|block| locate(volume, block)).collect();
        let mut ring: Vec<u8> = places.iter().flat_map(|&place| raw::read(&self.disk, place)).collect();
        let (mut records, mut at) = (Vec::new(), anchor.start.get() as usize % ring.len());
        while let Some(header) =
            ring.get(at..at + JOURNAL_HEADER).filter(|it| number(&it[8..16]) == anchor.salt.get())
        {
            let end = at + (number(&header[4..8]) as usize).max(JOURNAL_HEADER);
            records.extend((end <= ring.len()).then_some(at..end));
            at = end;
        }
        let Some(range) = records.choose(&mut self.random).cloned() else { return };
        let record = &mut ring[range.clone()];
        let end = *[JOURNAL_HEADER, JOURNAL_HEADER + 24, usize::MAX]
            .choose(&mut self.random)
            .unwrap()
            .min(&record.len());
        let start = if self.random.random() { 0 } else { end.saturating_sub(24) };
        self.mangle(&mut record[start..end]);
        let sum = checksum(&record[4..]);
        record[..4].copy_from_slice(&sum.to_le_bytes());
        for block in range.start / BLOCK_SIZE..range.end.div_ceil(BLOCK_SIZE) {
            raw::write(&self.disk, places[block], &ring[block * BLOCK_SIZE..][..BLOCK_SIZE]);
        }
    }

    fn record(&mut self, record: Record) {
        let places = [0, 1].map(|copy| self.victim.volume.superblock().record_places(record, copy).0);
        let mut block = raw::read(&self.disk, places[0]);
        let mut length = (number(&block[16..20]) as usize).min(2048);
        if self.random.random_ratio(1, 3) {
            let added = self.random.random_range(1..=10);
            for word in block[RECORD_HEADER + length..].chunks_mut(4).take(added) {
                word.copy_from_slice(&self.random.random_range(0..130u32).to_le_bytes());
            }
            length += 4 * added;
        } else {
            self.mangle(&mut block[RECORD_HEADER..][..length]);
        }
        let sum = checksum(&block[RECORD_HEADER..][..length]);
        block[16..RECORD_HEADER].copy_from_slice([length as u32, sum].map(u32::to_le_bytes).as_flattened());
        if self.random.random_ratio(1, 8) {
            self.mangle(&mut block[4..RECORD_HEADER]);
        }
        self.victim.volume.seal().apply(&mut block);
        places.into_iter().for_each(|place| raw::write(&self.disk, place, &block));
    }

    fn superblock(&mut self) {
        let mut superblock = (*self.victim.volume.superblock()).clone();
        let (places, fields) =
            (superblock.places(), if self.random.random_ratio(1, 8) { 8..48 } else { 112..156 });
        self.mangle(&mut superblock.as_mut_bytes()[fields]);
        places.into_iter().for_each(|place| raw::write(&self.disk, place, &superblock.encode()));
    }

    fn log(&mut self) {
        for place in (0..4).map(|page| self.victim.volume.superblock().log_start() + page) {
            let mut block = raw::read(&self.disk, place);
            for end in [16, 112, BLOCK_SIZE] {
                self.mangle(&mut block[..end]);
            }
            self.victim.volume.seal().apply(&mut block);
            raw::write(&self.disk, place, &block);
        }
    }
}

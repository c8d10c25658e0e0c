//! Looking into an image, and changing it behind the filesystem's back.

use crate::support::noise;
use annealfs::address::{BLOCK_BYTES, BLOCK_SIZE, Block, Physical, Span};
use annealfs::device::{Device, MemoryDevice};
use annealfs::fs::space::Need;
use annealfs::fs::store::{Anchor, Transaction};
use annealfs::fs::tree::{Attempt, Node, Nodes};
use annealfs::fs::{Filesystem, Result};
use annealfs::volume::{self, Volume};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

pub type Disk = Arc<MemoryDevice>;
const CACHE_BYTES: u64 = 8 << 20;

/// The clock stands still, so that images and failures are the same on every run.
pub fn options(writable: bool) -> volume::Options {
    let clock = Arc::new(|| UNIX_EPOCH + Duration::new(1_700_000_000, 5));
    volume::Options { writable, clock, ..volume::Options::default() }
}

pub fn open(disk: &Disk, writable: bool) -> Result<Filesystem> {
    Filesystem::open(disk.clone(), options(writable), CACHE_BYTES)
}

pub fn volume(disk: &Disk, writable: bool) -> Volume {
    Volume::open(disk.clone(), options(writable)).unwrap()
}

pub fn copy(disk: &Disk) -> Disk {
    Arc::new(disk.copy())
}

pub fn locate(volume: &Volume, block: Block) -> Physical {
    volume.current_placement().locate(Span::new(block, 1))[0].start
}

pub fn read(disk: &Disk, place: Physical) -> Vec<u8> {
    let mut block = vec![0; BLOCK_SIZE];
    disk.read_at(place.offset(), &mut block).unwrap();
    block
}

pub fn write(disk: &Disk, place: Physical, block: &[u8]) {
    disk.write_at(place.offset(), block).unwrap();
    disk.flush().unwrap();
}

pub fn overwrite(disk: &Disk, place: Physical) {
    write(disk, place, &noise(!place.0, BLOCK_SIZE));
}

/// The sectors that are not zeros.
pub fn written_sectors(disk: &Disk) -> Vec<Physical> {
    let all = (0..disk.size() / BLOCK_BYTES).map(Physical);
    all.filter(|&place| read(disk, place) != [0; BLOCK_SIZE]).collect()
}

/// Every node, the root first.
pub fn nodes(disk: &Disk) -> Vec<Node> {
    let filesystem = open(disk, false).unwrap();
    let load = |pointer| filesystem.store().query(|tree| tree.node(pointer).cloned()).unwrap();
    let (mut nodes, mut at) = (vec![load(Anchor::read(filesystem.volume()).unwrap().root)], 0);
    while let Some(node) = nodes.get(at).filter(|node| !node.is_leaf()).cloned() {
        nodes.extend((0..node.len()).map(|index| load(node.child(index))));
        at += 1;
    }
    nodes
}

/// Overwrites a block, and its copies in the hot area.
pub fn erase(disk: &Disk, block: Block) {
    let volume = volume(disk, false);
    let placement = volume.current_placement();
    let copies = placement.hot.within(Span::new(block, 1)).map(|run| run.copy(placement.hot_area).start);
    copies.chain([block]).for_each(|block| overwrite(disk, locate(&volume, block)));
}

/// Overwrites every copy of a node.
pub fn destroy(disk: &Disk, node: &Node) {
    node.pointer().copies().into_iter().for_each(|block| erase(disk, block));
}

/// Changes items with nothing to keep them consistent, and with every checksum right.
pub fn edit(disk: &Disk, mut change: impl FnMut(&mut Transaction) -> Attempt<()>) -> Result<()> {
    let filesystem = open(disk, true)?;
    filesystem.store().transact(Need::Removal, &mut change)?;
    filesystem.close()
}

pub fn to_bytes(disk: &Disk) -> Vec<u8> {
    let mut bytes = vec![0; disk.size() as usize];
    disk.read_at(0, &mut bytes).unwrap();
    bytes
}

pub fn save(disk: &Disk, path: &Path) {
    std::fs::write(path, to_bytes(disk)).unwrap();
}

pub fn from_bytes(bytes: &[u8]) -> Disk {
    let disk = MemoryDevice::new(bytes.len() as u64);
    disk.write_at(0, bytes).and_then(|()| disk.flush()).unwrap();
    Arc::new(disk)
}

//! A small filesystem with every kind of inode, a permuted map and hot blocks.

use crate::raw::{Disk, open};
use crate::support::noise;
use annealfs::address::{Cylinder, Slot, Span};
use annealfs::device::MemoryDevice;
use annealfs::fs::file::extent;
use annealfs::fs::{FileKind, Filesystem, Ino, New, Rename, SetMode, Time, Update, acl};
use annealfs::layout::{HotRun, HotTable};
use annealfs::volume::{self, Format, Supervisor};
use std::sync::Arc;

pub const SIZE: u64 = 16 << 20;
/// So many small files make a tree of two levels, and so many one of three.
pub const SHALLOW: usize = 40;
pub const DEEP: usize = 900;

/// Lets a move go on while `proceed` says so.
pub struct Mover<'a>(pub &'a Filesystem, pub &'a (dyn Fn() -> bool + Sync));

impl Supervisor for Mover<'_> {
    fn in_use(&self, span: Span) -> volume::Result<Vec<Span>> {
        self.0.in_use(span)
    }

    fn proceed(&self) -> bool {
        self.1()
    }
}

pub fn empty() -> Disk {
    formatted(None)
}

pub fn formatted(hot_bytes: Option<u64>) -> Disk {
    let disk = Arc::new(MemoryDevice::new(SIZE));
    let superblock =
        Format { uuid: [7; 16], label: "sample".into(), hot_bytes, ..Format::default() }.superblock(SIZE);
    annealfs::fs::format(disk.clone(), &superblock.unwrap(), (0, 0), [9; 16], crate::raw::options(true))
        .unwrap();
    disk
}

pub fn make(filesystem: &Filesystem, parent: Ino, name: &str, kind: FileKind) -> Ino {
    filesystem.create(parent, name.as_bytes(), &New::of(kind, 0o750)).unwrap().ino
}

pub fn file(filesystem: &Filesystem, parent: Ino, name: &str, length: usize) -> Ino {
    let ino = make(filesystem, parent, name, FileKind::File);
    filesystem.write(ino, 0, &noise(ino.0, length)).unwrap();
    ino
}

pub fn find(filesystem: &Filesystem, path: &str) -> Ino {
    let step = |ino, name: &str| filesystem.lookup(ino, name.as_bytes()).unwrap().ino;
    path.split('/').filter(|name| !name.is_empty()).fold(Ino::ROOT, step)
}

pub fn extents(filesystem: &Filesystem, ino: Ino) -> Vec<extent::Extent> {
    filesystem.store().query(|tree| extent::overlapping(tree, ino, &(0..u64::MAX), usize::MAX)).unwrap()
}

fn add_odd_inodes(filesystem: &Filesystem) {
    let odd = make(filesystem, Ino::ROOT, "odd", FileKind::Directory);
    let create = |name: &[u8], new: New| filesystem.create(odd, name, &new).unwrap().ino;
    create(b"fifo", New::of(FileKind::Fifo, 0o644));
    create(b"socket", New::of(FileKind::Socket, 0o755));
    create(b"character", New { device: 0x103, ..New::of(FileKind::CharacterDevice, 0o666) });
    create(b"block", New { device: 0x801, gid: 6, ..New::of(FileKind::BlockDevice, 0o660) });
    create(b"symlink", New { target: b"../large", ..New::of(FileKind::Symlink, 0o777) });
    create(b"long symlink", New { target: &[b'x'; 3000], ..New::of(FileKind::Symlink, 0o777) });
    create(b"not \xff\xfe utf-8\n", New::of(FileKind::File, 0o600));
    create(&[b'n'; 255], New::of(FileKind::File, 0o600));
    let old = create(b"old", New { uid: 1000, gid: 100, ..New::of(FileKind::File, 0o4755) });
    let modified = Some(Time { seconds: -1_000_000_000, nanoseconds: 123_456_789 });
    filesystem.update(old, &Update { modified, ..Update::default() }).unwrap();

    let shared = create(b"shared", New::of(FileKind::Directory, 0o3775));
    let rules =
        [(1u16, 7u16, u32::MAX), (2, 5, 1000), (4, 5, u32::MAX), (0x10, 7, u32::MAX), (0x20, 0, u32::MAX)];
    let rules = rules
        .map(|(tag, bits, id)| [&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat());
    let default = [&2u32.to_le_bytes()[..], &rules.concat()].concat();
    filesystem.set_attribute(shared, acl::DEFAULT, &default, SetMode::Create).unwrap();
    file(filesystem, shared, "inherits", 10);
}

fn add_files(filesystem: &Filesystem, small_files: usize) {
    let large = file(filesystem, Ino::ROOT, "large", 50_000);
    filesystem.set_attribute(large, b"user.long", &[b'v'; 2500], SetMode::Create).unwrap();
    filesystem.link(large, find(filesystem, "odd"), b"hard link").unwrap();
    let cut = file(filesystem, Ino::ROOT, "truncated", 9000);
    filesystem.update(cut, &Update { size: Some(5000), ..Update::default() }).unwrap();
    let reserved = file(filesystem, Ino::ROOT, "reserved", 600);
    filesystem.reserve(reserved, 0, 40_000, true).unwrap();
    let sparse = make(filesystem, Ino::ROOT, "sparse", FileKind::File);
    for offset in [4096, 1 << 30, 1 << 40] {
        filesystem.write(sparse, offset, b"island").unwrap();
    }
    let mut directory = Ino::ROOT;
    for number in 0..small_files {
        if number % 20 == 0 {
            let parent = if number % 60 == 0 { Ino::ROOT } else { directory };
            directory = make(filesystem, parent, &format!("d{}", number / 20), FileKind::Directory);
        }
        file(filesystem, directory, &format!("f{number}"), if number % 8 == 0 { 700 } else { 400 });
    }
    // Deleting leaves freed nodes behind, which still pass their checksums.
    let doomed = make(filesystem, Ino::ROOT, "doomed", FileKind::Directory);
    (0..30).for_each(|number| _ = file(filesystem, doomed, &number.to_string(), 300));
    filesystem.store().checkpoint().unwrap();
    (0..30).for_each(|number| filesystem.unlink(doomed, number.to_string().as_bytes()).unwrap());
    filesystem.remove_directory(Ino::ROOT, b"doomed").unwrap();
}

fn rearrange(filesystem: &Filesystem) {
    let (volume, mover) = (filesystem.volume(), Mover(filesystem, &|| true));
    let large = extents(filesystem, find(filesystem, "large"))[0].span;
    let root = annealfs::fs::store::Anchor::read(volume).unwrap().root.home();
    let runs = vec![
        HotRun { home: Span::new(large.start + 2, 5), slot: Slot(1), chain: 0 },
        HotRun { home: Span::new(root, 1), slot: Slot(0), chain: 0 },
    ];
    volume.rearrange_hot(&HotTable::new(runs).unwrap(), &mover).unwrap();
    let placement = volume.current_placement();
    let busy = [large.start, placement.hot_area.start, root, volume.usable().start];
    let exchanges: Vec<_> = busy
        .iter()
        .zip(1..)
        .map(|(&it, n)| (placement.cylinder_of(it), Cylinder(placement.cylinders - n)))
        .collect();
    volume.plan_exchanges(&exchanges).unwrap();
    volume.run_exchanges(&mover).unwrap();
    volume.count_round().unwrap();
}

/// Cleanly unmounted.
pub fn clean(small_files: usize) -> Disk {
    let disk = empty();
    let filesystem = open(&disk, true).unwrap();
    add_odd_inodes(&filesystem);
    add_files(&filesystem, small_files);
    rearrange(&filesystem);
    filesystem.close().unwrap();
    disk
}

/// As a crash leaves it: with a journal to replay, and a file that was open and deleted.
pub fn crashed(small_files: usize) -> Disk {
    let disk = clean(small_files);
    let filesystem = open(&disk, true).unwrap();
    let late = make(&filesystem, Ino::ROOT, "journalled", FileKind::Directory);
    for number in 0..12 {
        file(&filesystem, late, &format!("late{number}"), if number % 4 == 0 { 5000 } else { 450 });
    }
    filesystem.rename((find(&filesystem, "d0"), b"f1"), (late, b"moved"), Rename::NoReplace).unwrap();
    filesystem.write(find(&filesystem, "large"), 40_000, b"overwritten").unwrap();
    filesystem.hold(file(&filesystem, late, "open", 700));
    filesystem.unlink(late, b"open").unwrap();
    filesystem.sync().unwrap();
    Arc::new(disk.copy())
}

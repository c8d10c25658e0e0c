//! The memory of a check does not follow the space that files take.

use crate::check::{self, Mode};
use crate::hostile::memory::peak_bytes;
use crate::raw::{open, volume};
use annealfs::device::MemoryDevice;
use annealfs::fs::store::Anchor;
use annealfs::fs::{self, FileKind, Ino, New};
use annealfs::volume::{Format, Options};
use std::sync::Arc;

#[test]
fn a_large_reserved_file_is_checked_without_a_bitmap_in_memory_and_can_be_repaired() {
    let [small, large] = [64u64 << 30, 256 << 30].map(|bytes| {
        let (disk, size) = (Arc::new(MemoryDevice::new(300 << 30)), 300 << 30);
        let superblock = Format::default().superblock(size).unwrap();
        fs::format(disk.clone(), &superblock, (0, 0), [1; 16], Options::default()).unwrap();
        let filesystem = open(&disk, true).unwrap();
        let file = filesystem.create(Ino::ROOT, b"large", &New::of(FileKind::File, 0o644)).unwrap().ino;
        filesystem.reserve(file, 0, bytes, false).unwrap();
        filesystem.close().unwrap();
        drop(filesystem);
        let volume = volume(&disk, true);
        let mut anchor = Anchor::read(&volume).unwrap();
        anchor.totals.inodes += 1;
        anchor.write(&volume).unwrap();
        drop(volume);
        let disk = Arc::new(disk.copy());
        let repaired = || {
            let outcome = check::run(disk.clone(), Mode::Repair, true, &()).unwrap();
            assert!(outcome.is_repaired && outcome.used_blocks > bytes / 4096);
        };
        let peak = peak_bytes(|| {
            assert_eq!(check::run(disk.clone(), Mode::ReadOnly, true, &()).unwrap().exit_code(), 4)
        });
        repaired();
        peak
    });
    // The difference has 6 MiB of bitmaps, which still fit one sweep of nodes. Each set of blocks would take as much again.
    assert!(large < small + (12 << 20), "{small} became {large}");
}

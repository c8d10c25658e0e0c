//! Growing and trimming.

use crate::shell::script;
use crate::support::machine::{Need::*, isolate};
use crate::support::{MIB, noise};
use annealfs::device::{Buffer, Device, MemoryDevice};
use annealfs::fs::{self, FileKind, Filesystem, Ino, New};
use annealfs::volume::{Format, Superblock};
use std::io;
use std::sync::Arc;

const SMALL: u64 = 16 << 20;
const LARGE: u64 = 48 << 20;

fn store(device: &Arc<MemoryDevice>, name: &str, data: &[u8]) {
    let filesystem = Filesystem::open_unmounted(device.clone(), true).unwrap();
    let file = filesystem.create(Ino::ROOT, name.as_bytes(), &New::of(FileKind::File, 0o644)).unwrap();
    assert_eq!(filesystem.write(file.ino, 0, data).unwrap(), data.len());
    filesystem.close().unwrap();
}

fn holds(device: &Arc<MemoryDevice>, name: &str, data: &[u8]) -> bool {
    let filesystem = Filesystem::open_unmounted(device.clone(), false).unwrap();
    let file = filesystem.lookup(Ino::ROOT, name.as_bytes()).unwrap();
    filesystem.read(file.ino, 0, data.len(), &mut Buffer::default()).unwrap() == data
}

/// Fails every write and flush once it has taken so many writes.
struct Failing(MemoryDevice, u64);

impl Failing {
    fn powered(&self) -> io::Result<&MemoryDevice> {
        if self.0.writes() < self.1 { Ok(&self.0) } else { Err(io::Error::other("the power is off")) }
    }
}

impl Device for Failing {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.powered()?.write_at(offset, data)
    }

    fn flush(&self) -> io::Result<()> {
        self.powered()?.flush()
    }

    fn discard(&self, offset: u64, length: u64) -> io::Result<()> {
        self.powered()?.discard(offset, length)
    }

    fn size(&self) -> u64 {
        self.0.size()
    }
}

fn grow(device: &dyn Device) -> annealfs::volume::Result<()> {
    Superblock::read(device)?.grown(LARGE)?.write(device)
}

#[test]
fn growth_cut_after_any_write_keeps_the_files_and_can_be_finished() {
    isolate();
    let (original, old, new) = (Arc::new(MemoryDevice::new(LARGE)), noise(1, 8 * MIB), noise(2, 20 * MIB));
    let superblock = Format::default().superblock(SMALL).unwrap();
    fs::format(original.clone(), &superblock, (0, 0), [7; 16], <_>::default()).unwrap();
    store(&original, "old", &old);
    let mut sizes = std::collections::BTreeSet::new();
    for writes in 0.. {
        let device = Failing(original.copy(), writes);
        let is_finished = grow(&device).is_ok();
        for seed in 0..4 {
            let device = Arc::new(device.0.after_power_cut(seed));
            let size = Superblock::read(&*device).unwrap().device_blocks.get() * 4096;
            assert!(size == LARGE || !is_finished);
            sizes.insert(size);
            store(&device, "between", b"written before the second attempt");
            grow(&*device).unwrap();
            store(&device, "new", &new);
            assert!(
                holds(&device, "old", &old) && holds(&device, "new", &new),
                "{writes} writes, seed {seed}"
            );
        }
        if is_finished {
            break;
        }
    }
    assert_eq!(sizes, [SMALL, LARGE].into());
}

/// Each state is made of the old image and the new one's superblocks, in the order of their writes.
#[test]
fn fsck_accepts_every_state_that_a_cut_leaves() {
    script(
        &[],
        r#"
        mkdir tree; seq 99999 >tree/file
        mkfs-annealfs --size 16M --from tree cut.img
        cp cut.img grown.img; annealfs resize grown.img 64M
        truncate -s 64M cut.img
        fsck-annealfs -fn cut.img
        for block in 16383 272 256; do
            dd if=grown.img of=cut.img bs=4096 skip=$block seek=$block count=1 conv=notrunc
            fsck-annealfs -fn cut.img >&2
        done
        cmp cut.img grown.img
    "#,
    );
}

#[test]
fn a_full_image_takes_more_once_it_has_grown() {
    script(
        &[Fuse],
        r#"
        mkfs-annealfs --size 16M disk.img; mkdir files; seq 4000000 >data
        annealfs mount disk.img files -o log=log
        exits 1 'No space' cp data files/first
        annealfs umount files
        annealfs resize disk.img +48M
        annealfs mount disk.img files -o log=log
        cp data files/second
        annealfs umount files
        fsck-annealfs -fn disk.img
        annealfs export disk.img out
        cmp data out/second
        cmp -n 10M data out/first
    "#,
    );
}

#[test]
fn an_impossible_size_changes_nothing() {
    script(
        &[],
        r#"
        mkfs-annealfs --size 32M disk.img; cp disk.img before
        exits 1 'cannot shrink' annealfs resize disk.img 16M
        exits 1 'disk.img' annealfs resize disk.img 65T
        exits 2 'not a size' annealfs resize disk.img large
        cmp disk.img before
    "#,
    );
}

#[test]
fn trim_gives_free_space_back_mounted_or_not() {
    script(
        &[Fuse],
        r#"
        mkfs-annealfs --size 64M disk.img; mkdir files; seq 100000 >kept
        litter() {
            annealfs mount disk.img files -o log=log
            head -c 30M /dev/zero >files/gone; cp kept files; sync files/gone; rm files/gone
            stat -f files
            [ "$(du -m disk.img | cut -f 1)" -ge 30 ]
        }
        litter; mkdir -p files/inner; annealfs trim files/inner; annealfs umount files
        [ "$(du -m disk.img | cut -f 1)" -le 5 ]
        litter; annealfs umount files; annealfs trim disk.img
        [ "$(du -m disk.img | cut -f 1)" -le 5 ]
        annealfs export disk.img out; cmp kept out/kept
        exits 1 'no annealfs volume is mounted there' annealfs trim files
    "#,
    );
}

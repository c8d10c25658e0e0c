//! How a large file is laid out in a filesystem that has long been nearly full.

use crate::support::MIB;
use annealfs::address::{BLOCK_BYTES, BLOCK_SIZE};
use annealfs::device::{Device, MemoryDevice};
use annealfs::drive::{Drive, Profile};
use annealfs::fs::file::extent;
use annealfs::fs::{self, DEFAULT_CACHE_BYTES, FileKind, Filesystem, Ino, New};
use annealfs::volume::{self, Format};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use std::io::{self, Write};
use std::sync::Arc;

const ROUNDS: usize = 20;
const FULL: f64 = 0.9;

/// A device that keeps no zeros, so that files of zeros take no memory.
struct Hollow(MemoryDevice);

impl Device for Hollow {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        match data.chunks(BLOCK_SIZE).all(|block| block == [0; BLOCK_SIZE]) {
            true => self.0.discard(offset, data.len() as u64),
            false => self.0.write_at(offset, data),
        }
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush()
    }

    fn discard(&self, offset: u64, length: u64) -> io::Result<()> {
        self.0.discard(offset, length)
    }

    fn size(&self) -> u64 {
        self.0.size()
    }
}

fn add(filesystem: &Filesystem, name: &str, bytes: usize) -> fs::Result<Ino> {
    let ino = filesystem.create(Ino::ROOT, name.as_bytes(), &New::of(FileKind::File, 0o644))?.ino;
    let data = vec![0; bytes.min(MIB)];
    for offset in (0..bytes).step_by(MIB) {
        filesystem.write(ino, offset as u64, &data[..MIB.min(bytes - offset)])?;
    }
    Ok(ino)
}

/// Writes a file of `bytes`, and returns the modelled megabytes a second at which it reads.
fn large_file_rate(filesystem: &Filesystem, bytes: usize) -> fs::Result<f64> {
    let ino = add(filesystem, "large", bytes)?;
    let extents = filesystem.store().query(|tree| extent::within(tree, ino, &(0..u64::MAX), usize::MAX))?;
    let (placement, mut drive) = (filesystem.volume().current_placement(), Drive::new(&Profile::default()));
    let pieces = extents.iter().flat_map(|extent| placement.locate(extent.span));
    let done_ms = pieces.fold(0.0, |now_ms, piece| {
        drive.serve(now_ms, piece.start.offset(), piece.len * BLOCK_BYTES, false).done_ms
    });
    filesystem.unlink(Ino::ROOT, b"large")?;
    filesystem.store().checkpoint()?;
    Ok(bytes as f64 / done_ms / 1000.0)
}

/// The rates when fresh and when aged.
fn age(size: u64, largest_bytes: u64, seed: u64) -> fs::Result<(f64, f64)> {
    let device = Arc::new(Hollow(MemoryDevice::new(size)));
    fs::format(
        device.clone(),
        &Format::default().superblock(size)?,
        (0, 0),
        [0; 16],
        volume::Options::default(),
    )?;
    let filesystem = Filesystem::open(device, volume::Options::default(), DEFAULT_CACHE_BYTES)?;
    let large_bytes = size as usize / 25;
    let largest = (largest_bytes as f64).log2();
    let fresh = large_file_rate(&filesystem, large_bytes)?;
    let (mut random, mut names, mut numbers) = (StdRng::seed_from_u64(seed), Vec::<String>::new(), 0u64..);
    for _ in 0..ROUNDS {
        for _ in 0..names.len() / 5 {
            filesystem.unlink(Ino::ROOT, names.swap_remove(random.random_range(..names.len())).as_bytes())?;
        }
        filesystem.store().checkpoint()?;
        for number in numbers.by_ref().take_while(|_| {
            let usage = filesystem.usage();
            usage.free_blocks as f64 > usage.blocks as f64 * (1.0 - FULL)
        }) {
            // From 1 KiB up, spread evenly over the orders of magnitude.
            add(&filesystem, &number.to_string(), 2f64.powf(random.random_range(10.0..largest)) as usize)?;
            names.push(number.to_string());
        }
    }
    Ok((fresh, large_file_rate(&filesystem, large_bytes)?))
}

pub fn large_file_after_churn(out: &mut dyn Write) -> io::Result<()> {
    writeln!(
        out,
        "A new file of 4% of the volume, after {ROUNDS} rounds that each replace a fifth of the files at 90% full"
    )?;
    for (mib, largest_kib) in [128, 2048, 6144, 20_480].into_iter().flat_map(|kib| [(400, kib), (4000, kib)])
    {
        write!(
            out,
            "{mib:5} MiB, files up to {largest_kib:5} KiB, aged over fresh rate by seed (modelled):"
        )?;
        for seed in 1..=3 {
            let (fresh, aged) = age(mib << 20, largest_kib << 10, seed).map_err(io::Error::other)?;
            write!(out, " {:.2}", aged / fresh)?;
        }
        writeln!(out)?;
    }
    Ok(())
}

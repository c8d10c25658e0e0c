//! The files of a small system: packages of modules and libraries, and a database.

use crate::support::{MIB, noise};
use anyhow::Result;
use rand::prelude::*;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::sync::LazyLock;

pub const PACKAGES: u64 = 150;
pub const MODULES: u64 = 40;
pub const LIBRARY_BYTES: usize = MIB;
pub const DATABASE_MIB: u64 = 256;

pub static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(1, MIB));

/// From 1 to 64 kB, spread evenly over the orders of magnitude.
pub fn small_file(random: &mut StdRng) -> &'static [u8] {
    &NOISE[..(1000.0 * random.random_range(0.0..6.0f64).exp2()) as usize]
}

pub fn write_large(path: &Path, mebibytes: u64) -> Result<()> {
    let mut file = File::create(path)?;
    (0..mebibytes).try_for_each(|_| file.write_all(&NOISE))?;
    Ok(file.sync_all()?)
}

/// Calls `write` so many times, and reserves empty files between, so that what it writes lies all over the disk.
pub fn spread(root: &Path, count: u64, write: impl Fn(u64) -> Result<()>) -> Result<()> {
    let space = rustix::fs::statvfs(root)?;
    let shelf_bytes = space.f_bavail * space.f_frsize / 5 * 3 / count;
    for number in 0..count {
        write(number).and_then(|()| sync(root))?;
        let shelf = File::create(root.join(format!("shelf{number}")))?;
        rustix::fs::fallocate(shelf, rustix::fs::FallocateFlags::empty(), 0, shelf_bytes)?;
    }
    Ok(())
}

pub fn sync(root: &Path) -> Result<()> {
    Ok(rustix::fs::syncfs(File::open(root)?)?)
}

/// Each file is written beside its name and renamed over it, as package managers do.
fn unpack(root: &Path, package: u64, version: u64) -> Result<()> {
    let (directory, mut random) =
        (root.join(format!("lib/{package}")), StdRng::seed_from_u64(package << 8 | version));
    fs::create_dir_all(&directory)?;
    let modules = (0..MODULES).map(|module| (format!("{module}.py"), small_file(&mut random)));
    for (name, content) in modules.chain([("lib.so".into(), &NOISE[..LIBRARY_BYTES])]) {
        fs::write(directory.join("new"), content)?;
        fs::rename(directory.join("new"), directory.join(name))?;
    }
    Ok(())
}

pub fn install(root: &Path) -> Result<()> {
    (0..PACKAGES).try_for_each(|package| unpack(root, package, 0))?;
    write_large(&root.join("database"), DATABASE_MIB)
}

/// Replaces every file: half of the packages in place, the others removed first and unpacked last, and
/// the database by a dump and a restore. Modules change their sizes.
pub fn upgrade(root: &Path) -> Result<()> {
    let (removed, kept): (Vec<u64>, Vec<u64>) = (0..PACKAGES).partition(|package| package % 2 == 0);
    removed.iter().try_for_each(|package| fs::remove_dir_all(root.join(format!("lib/{package}"))))?;
    for package in kept.into_iter().chain(removed) {
        unpack(root, package, 1)?;
        sync(root)?;
    }
    write_large(&root.join("restored"), DATABASE_MIB)?;
    Ok(fs::rename(root.join("restored"), root.join("database"))?)
}

//! Reading what has been lived in. The fresh reads teach nothing, so the later ones show the layout alone.

use crate::contender::{Contender, Mode};
use crate::packages::{NOISE, small_file, sync, write_large};
use crate::table::Row;
use anyhow::Result;
use rand::prelude::*;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;

const DIRECTORIES: u64 = 80;
const FILES: u64 = 25;
const UPDATES: usize = 100;
const FILES_PER_UPDATE: usize = 30;
pub const LARGE_MIB: u64 = 128;
const OVERWRITTEN_SHARE: f64 = 0.08;

/// A source tree of 2,000 files.
pub fn write_tree(tree: &Path) -> Result<()> {
    let mut random = StdRng::seed_from_u64(1);
    for directory in (0..DIRECTORIES).map(|directory| tree.join(directory.to_string())) {
        fs::create_dir_all(&directory)?;
        (0..FILES)
            .try_for_each(|file| fs::write(directory.join(file.to_string()), small_file(&mut random)))?;
    }
    Ok(())
}

/// Each update removes some files and writes them anew, as a version control system does.
fn update_tree(tree: &Path) -> Result<()> {
    let mut random = StdRng::seed_from_u64(2);
    for _ in 0..UPDATES {
        for _ in 0..FILES_PER_UPDATE {
            let file = tree.join(format!(
                "{}/{}",
                random.random_range(0..DIRECTORIES),
                random.random_range(0..FILES)
            ));
            fs::remove_file(&file)?;
            fs::write(&file, small_file(&mut random))?;
        }
        sync(tree)?;
    }
    Ok(())
}

/// Reads a file, or all below a directory in the order of its listings, as tar does.
pub fn read_all(path: &Path) -> Result<()> {
    fn read(path: &Path, buffer: &mut [u8]) -> Result<()> {
        if path.is_dir() {
            return fs::read_dir(path)?.try_for_each(|entry| read(&entry?.path(), buffer));
        }
        let mut file = File::open(path)?;
        while file.read(buffer)? > 0 {}
        Ok(())
    }
    read(path, &mut vec![0; 1 << 20])
}

/// Overwrites `count` different blocks of a file at random, with an fsync after every hundred.
pub fn overwrite(path: &Path, count: usize) -> Result<()> {
    let file = File::options().write(true).open(path)?;
    let blocks = rand::seq::index::sample(
        &mut StdRng::seed_from_u64(3),
        file.metadata()?.len() as usize / 4096,
        count,
    );
    for batch in blocks.into_vec().chunks(100) {
        batch.iter().try_for_each(|&block| file.write_all_at(&NOISE[..4096], block as u64 * 4096))?;
        file.sync_data()?;
    }
    Ok(())
}

pub fn measure(contender: &Contender) -> Result<Vec<Row>> {
    let read = |mode: Mode, name: &str| contender.time(mode, |root| read_all(&root.join(name)));
    contender.mounted(Mode::Untimed, |root| write_tree(&root.join("tree")))?;
    contender.mounted(Mode::Untimed, |root| write_large(&root.join("large"), LARGE_MIB))?;
    let (tree_s, large_s) = (read(Mode::Unlearned, "tree")?, read(Mode::Unlearned, "large")?);
    contender.mounted(Mode::Untimed, |root| {
        update_tree(&root.join("tree"))?;
        overwrite(&root.join("large"), (LARGE_MIB as f64 * 256.0 * OVERWRITTEN_SHARE) as usize)
    })?;
    contender.rest()?;
    Ok(vec![
        (format!("read a tree of {} files: fresh", DIRECTORIES * FILES), tree_s),
        (format!("  after {UPDATES} updates"), read(Mode::Timed, "tree")?),
        (format!("read a file of {LARGE_MIB} MiB: fresh"), large_s),
        (format!("  with {}% overwritten at random", OVERWRITTEN_SHARE * 100.0), read(Mode::Timed, "large")?),
    ])
}

//! The demo's files, and the program that reads some of them as it starts.

use anyhow::{Context, Result, ensure};
use rand::prelude::*;
use std::fs;
use std::path::{Path, PathBuf};

const FOLDERS: u64 = 120;
/// Each folder has this many small files, and then a large one.
const SMALL_FILES: u64 = 24;
const LARGE_BYTES: usize = 1 << 20;
pub const COUNT: u64 = FOLDERS * (SMALL_FILES + 1);
const FOLDERS_USED: usize = 30;
/// A run skips this share of its files, and reads a few that it has nothing to do with.
const SKIPPED: f64 = 0.03;
const STRAY_READS: usize = 5;

/// A file, by its number. Its name follows from that, and its content from that and its version.
#[derive(Clone, Copy)]
pub struct File(u64);

impl File {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..COUNT).map(Self)
    }

    pub fn path(self, root: &Path) -> PathBuf {
        root.join(format!("package-{}/file-{}", self.0 / (SMALL_FILES + 1), self.0 % (SMALL_FILES + 1)))
    }

    pub fn content(self, version: u64) -> Vec<u8> {
        let mut random = SmallRng::seed_from_u64(version * COUNT + self.0);
        let is_large = self.0 % (SMALL_FILES + 1) == SMALL_FILES;
        let mut content = vec![0; if is_large { LARGE_BYTES } else { random.random_range(1000..24_000) }];
        random.fill_bytes(&mut content);
        content
    }

    /// Writes it beside its name and renames it over that, as a package manager does. Returns its size.
    pub fn install(self, root: &Path, version: u64) -> Result<u64> {
        let (path, content) = (self.path(root), self.content(version));
        let (folder, new) = (path.parent().map_or(Ok(()), fs::create_dir_all), path.with_extension("new"));
        let installed =
            folder.and_then(|()| fs::write(&new, &content)).and_then(|()| fs::rename(&new, &path));
        installed.with_context(|| path.display().to_string()).map(|()| content.len() as u64)
    }

    pub fn read_and_compare(self, root: &Path, version: u64) -> Result<()> {
        let path = self.path(root);
        let found = fs::read(&path).with_context(|| path.display().to_string())?;
        ensure!(found == self.content(version), "{} does not hold what was written to it", path.display());
        Ok(())
    }
}

/// Starts like a real program: it reads small files from packages all over the disk.
pub struct Program {
    files: Vec<File>,
    random: StdRng,
}

impl Program {
    pub fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let mut folders: Vec<u64> = (0..FOLDERS).collect();
        folders.shuffle(&mut random);
        let small = |&folder: &u64| {
            (0..SMALL_FILES).step_by(2).map(move |file| File(folder * (SMALL_FILES + 1) + file))
        };
        let mut files: Vec<File> = folders[..FOLDERS_USED].iter().flat_map(small).collect();
        files.shuffle(&mut random);
        Self { files, random }
    }

    /// The files of one more run. No two runs are quite alike.
    pub fn sample(&mut self) -> Vec<File> {
        let mut files: Vec<File> =
            self.files.iter().copied().filter(|_| !self.random.random_bool(SKIPPED)).collect();
        files.chunks_mut(3).for_each(|near| near.shuffle(&mut self.random));
        for _ in 0..STRAY_READS {
            let stray = self.random.random_range(0..FOLDERS) * (SMALL_FILES + 1) + 1;
            files.insert(self.random.random_range(0..files.len()), File(stray));
        }
        files
    }
}

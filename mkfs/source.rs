//! The tree that `--from` copies, and the order in which it is traversed.

use annealfs::console::interruption::Interruption;
use annealfs::fs::file::INLINE_BYTES;
use annealfs::host::{self, Descent, Handle};
use anyhow::{Context, Result};
use rustc_hash::FxHashSet;
use rustix::fs::{AtFlags, Dir, FileType, Stat, fstat, stat, statat};
use std::path::Path;

/// What a traversal meets.
pub enum Visit<'a> {
    /// Anything but a directory.
    File(&'a [u8], &'a Handle, &'a Stat),
    Enter(&'a [u8]),
    /// Every directory is left, the root included, after all that it holds.
    Leave(&'a Handle, &'a Stat),
    /// The image itself.
    Image,
}

pub struct Source<'a> {
    pub root: &'a Path,
    image: &'a Path,
    /// The least that its files take in an image.
    pub data_bytes: u64,
    pub names: u64,
}

impl<'a> Source<'a> {
    /// Measures the tree, and fails if any of it cannot be opened.
    pub fn survey(root: &'a Path, image: &'a Path, interruption: &Interruption) -> Result<Self> {
        let (mut data_bytes, mut names, mut linked) = (0, 0, FxHashSet::default());
        let source = Self { root, image, data_bytes, names };
        source.traverse(interruption, |visit, _| {
            names += 1;
            if let Visit::File(_, handle, status) = visit
                && FileType::from_raw_mode(status.st_mode).is_file()
                && status.st_size as u64 > INLINE_BYTES
                && (status.st_nlink == 1 || linked.insert(host::identity(status)))
            {
                for piece in host::data_pieces(handle.file(), 0..status.st_size as u64) {
                    data_bytes += piece.map(|piece| piece.end - piece.start)?;
                }
            }
            Ok(())
        })?;
        Ok(Self { data_bytes, names, ..source })
    }

    /// Visits a directory's files by name and then its directories by name, so that what a program
    /// lists together lies together. `visit` is also given a way to name the file.
    pub fn traverse(
        &self,
        interruption: &Interruption,
        mut visit: impl FnMut(Visit, &dyn Fn() -> String) -> Result<()>,
    ) -> Result<()> {
        let name_of = |descent: &Descent, name: &[u8]| {
            format!("{}{}", self.root.display().to_string().trim_end_matches('/'), descent.path(name))
        };
        let image = stat(self.image).ok().as_ref().map(host::identity);
        let mut descent = Descent::open(self.root).with_context(|| self.root.display().to_string())?;
        let mut levels = vec![Level::read(descent.here()).with_context(|| name_of(&descent, b""))?];
        while let Some(level) = levels.last_mut() {
            interruption.check()?;
            let Some((is_directory, name)) = level.remaining.pop() else {
                let path = || name_of(&descent, b"");
                visit(Visit::Leave(descent.here(), &level.status), &path).with_context(path)?;
                levels.pop();
                if !levels.is_empty() {
                    descent.leave().with_context(|| name_of(&descent, b""))?;
                }
                continue;
            };
            let path = || name_of(&descent, &name);
            if is_directory {
                visit(Visit::Enter(&name), &path).with_context(path)?;
                descent.enter(&name).with_context(|| name_of(&descent, &name))?;
                levels.push(Level::read(descent.here()).with_context(|| name_of(&descent, b""))?);
                continue;
            }
            let (handle, status) = descent.here().open_child(&name).with_context(path)?;
            let is_image =
                Some(host::identity(&status)) == image && FileType::from_raw_mode(status.st_mode).is_file();
            let file = if is_image { Visit::Image } else { Visit::File(&name, &handle, &status) };
            visit(file, &path).with_context(path)?;
        }
        Ok(())
    }
}

/// A directory that is being traversed.
struct Level {
    status: Stat,
    /// Each name after whether it is a directory's, the next one last.
    remaining: Vec<(bool, Vec<u8>)>,
}

impl Level {
    fn read(directory: &Handle) -> Result<Self> {
        let (status, mut remaining) = (fstat(directory.file())?, Vec::new());
        for entry in Dir::new(directory.file().try_clone()?)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            let kind = match entry.file_type() {
                FileType::Unknown => FileType::from_raw_mode(
                    statat(directory.file(), name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode,
                ),
                kind => kind,
            };
            if name != b"." && name != b".." {
                remaining.push((kind.is_dir(), name.to_vec()));
            }
        }
        remaining.sort_unstable_by(|first, second| second.cmp(first));
        Ok(Self { status, remaining })
    }
}

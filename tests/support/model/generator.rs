//! Seeded operations that suit a model's present state. Some are meant to fail.

use super::{File, Kind, Model, Operation, Rename};
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

const HANDLES: u32 = 4;
const DEEPEST: usize = 4;
const MOST_NAMES: usize = 80;

pub struct Generator {
    random: SmallRng,
    longest: u64,
}

impl Generator {
    /// No read or write is longer than `longest` bytes, and few files hold more than four times that.
    pub fn new(seed: u64, longest: u64) -> Self {
        Self { random: SmallRng::seed_from_u64(seed), longest }
    }

    pub fn operation(&mut self, model: &Model) -> Operation {
        loop {
            let operation = match self.below(100) {
                0..32 => self.on_names(model),
                32..86 => self.on_content(model),
                86..96 => self.on_attributes(model),
                _ => Some(Operation::Sync),
            };
            if let Some(operation) = operation {
                return operation;
            }
        }
    }

    fn below(&mut self, limit: u64) -> u64 {
        self.random.random_range(0..limit)
    }

    fn existing(&mut self, model: &Model, kinds: &[Kind]) -> Option<PathBuf> {
        let suitable = model.names.iter().filter(|(_, inode)| kinds.contains(&model.inodes[inode].kind));
        suitable.map(|(path, _)| path).choose(&mut self.random).cloned()
    }

    /// A name that may or may not exist.
    fn name(&mut self, model: &Model) -> PathBuf {
        let directory = self.existing(model, &[Kind::Directory]);
        let directory = directory.filter(|it| self.below(3) > 0 && it.components().count() < DEEPEST);
        let name = match self.below(16) as u8 {
            0 => vec![b'n'; 255],
            1 => b"\xff\xfe not\nUTF-8".to_vec(),
            letter => vec![b'a' + letter],
        };
        directory.unwrap_or_default().join(OsStr::from_bytes(&name))
    }

    /// A name that most likely exists.
    fn likely_name(&mut self, model: &Model) -> PathBuf {
        let existing = model.names.keys().choose(&mut self.random).filter(|_| self.below(8) > 0);
        existing.cloned().unwrap_or_else(|| self.name(model))
    }

    fn on_names(&mut self, model: &Model) -> Option<Operation> {
        let (path, old) = (self.name(model), self.likely_name(model));
        let permissions = 0o700 | self.below(0o100) as u16;
        Some(match self.below(32) {
            0..15 if model.names.len() >= MOST_NAMES => Operation::Unlink { path: old },
            0..8 => Operation::Create { path, kind: Kind::File, permissions },
            8..11 => Operation::Create { path, kind: Kind::Directory, permissions },
            11 => Operation::Create { path, kind: Kind::Fifo, permissions },
            12 => Operation::Symlink { path, target: vec![b't'; self.amount().min(4095) as usize] },
            13..15 => Operation::Link { from: old, to: path },
            15..20 => Operation::Unlink { path: old },
            20..22 => Operation::RemoveDirectory { path: old },
            22..28 => {
                let to = if self.below(2) == 0 { path } else { self.likely_name(model) };
                let how = [Rename::Replace, Rename::Replace, Rename::NoReplace, Rename::Exchange];
                let how = how[self.below(4) as usize];
                // Where two errors apply, filesystems differ in which they report.
                let is_nested = old != to && (old.starts_with(&to) || to.starts_with(&old));
                if is_nested && !(how == Rename::Replace && model.is_directory(&old)) {
                    return None;
                }
                Operation::Rename { from: old, to, how }
            }
            _ => match self.below(HANDLES.into()) as u32 {
                handle if model.handles.contains_key(&handle) => Operation::Close { handle },
                handle => Operation::Open { path: self.existing(model, &[Kind::File])?, handle },
            },
        })
    }

    /// A number of bytes: tiny, about a block, whole blocks, or large.
    fn amount(&mut self) -> u64 {
        match self.below(8) {
            0..2 => 1 + self.below(600),
            2..4 => 1 + self.below(10_000),
            4 => 4095 + self.below(3),
            5..7 => 4096 * (1 + self.below(8)),
            _ => 1 + self.below(self.longest),
        }
    }

    /// A place in or near a file of this size, and now and then a terabyte beyond.
    fn offset(&mut self, size: u64) -> u64 {
        let near = size.min(3 * self.longest);
        match self.below(64) {
            0 => (1 << 40) - self.amount(),
            1..10 => 0,
            10..26 => size,
            26..32 => size.saturating_sub(self.amount()),
            32..38 => near + self.amount(),
            38..48 => self.below(near + 1) / 4096 * 4096,
            _ => self.below(near + 1),
        }
    }

    fn on_content(&mut self, model: &Model) -> Option<Operation> {
        let file = match self.below(3 * u64::from(HANDLES)) as u32 {
            handle if model.handles.contains_key(&handle) => File::Handle(handle),
            _ => File::Path(self.existing(model, &[Kind::File])?),
        };
        let offset = self.offset(model.inodes[&model.inode_of(&file).ok()?].content.size());
        let length = self.amount();
        Some(match self.below(20) {
            0..10 => Operation::Write { file, offset, length: length as usize, seed: self.random.random() },
            10..14 => Operation::Read { file, offset, length: length as usize },
            14..17 => Operation::Truncate { file, size: offset },
            17 => Operation::Reserve { file, offset, length, keep_size: self.random.random() },
            _ => Operation::Punch { file, offset, length },
        })
    }

    fn on_attributes(&mut self, model: &Model) -> Option<Operation> {
        let path = self.existing(model, &[Kind::File, Kind::Directory])?;
        let name = format!("user.{}", self.below(3)).into_bytes();
        Some(match self.below(4) {
            0 => Operation::SetPermissions { path, permissions: 0o700 | self.below(0o100) as u16 },
            1 => Operation::RemoveAttribute { path, name },
            _ => {
                let length = self.amount() as usize % 3000;
                Operation::SetAttribute { path, name, length, seed: self.random.random() }
            }
        })
    }
}

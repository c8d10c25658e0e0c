//! Hard links. A file's first name may lie too deep for a path, or in a directory that has been
//! closed since, so it gets one more in a directory that lasts as long as the export.

use crate::fs::Ino;
use crate::fs::inode::Flags;
use crate::host::Handle;
use rustc_hash::FxHashMap;
use rustix::fs::{AtFlags, Mode, linkat, mkdirat, unlinkat};
use std::io;

pub struct Links {
    root: Handle,
    name: String,
    directory: Handle,
    kept: FxHashMap<Ino, Flags>,
}

impl Links {
    pub fn new(root: &Handle) -> io::Result<Self> {
        let (root, name) = (root.open_directory(b".")?, format!(".annealfs-{:016x}", rand::random::<u64>()));
        mkdirat(root.file(), &name, Mode::RWXU)?;
        Ok(Self { directory: root.open_directory(name.as_bytes())?, root, name, kept: <_>::default() })
    }

    /// Remembers `name` in `parent` as the copy of `ino`, if the destination has hard links.
    pub fn keep(&mut self, ino: Ino, flags: Flags, parent: &Handle, name: &[u8]) {
        let _ = linkat(parent.file(), name, self.directory.file(), ino.0.to_string(), AtFlags::empty());
        self.kept.insert(ino, flags);
    }

    /// Gives the copy of `ino` another name, or returns `None` if there is no copy yet.
    pub fn link(&self, ino: Ino, parent: &Handle, name: &[u8]) -> Option<rustix::io::Result<()>> {
        let link = || linkat(self.directory.file(), ino.0.to_string(), parent.file(), name, AtFlags::empty());
        self.kept.contains_key(&ino).then(link)
    }

    /// Takes its name from each copy that is to have flags, and then hands it over, or `None` if it is lost.
    pub fn finish(self, mut flagged: impl FnMut(Flags, Option<Handle>)) {
        for (ino, &flags) in self.kept.iter().filter(|(_, flags)| **flags != Flags::default()) {
            let copy = self.directory.open_child(ino.0.to_string().as_bytes()).ok();
            let _ = unlinkat(self.directory.file(), ino.0.to_string(), AtFlags::empty());
            flagged(flags, copy.map(|copy| copy.0));
        }
    }
}

impl Drop for Links {
    fn drop(&mut self) {
        for ino in self.kept.keys() {
            let _ = unlinkat(self.directory.file(), ino.0.to_string(), AtFlags::empty());
        }
        let _ = unlinkat(self.root.file(), &self.name, AtFlags::REMOVEDIR);
    }
}

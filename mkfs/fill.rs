//! Copying a tree into a new filesystem.

use crate::source::{Source, Visit};
use annealfs::console::interruption::Interruption;
use annealfs::console::progress;
use annealfs::fs::inode::Flags;
use annealfs::fs::{self, FileKind, Filesystem, Ino, New, SetMode, Time, Update};
use annealfs::host::{self, Handle};
use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use rustc_hash::FxHashMap;
use rustix::fs::{Stat, readlinkat};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

struct Filler<'a> {
    filesystem: &'a Filesystem,
    interruption: &'a Interruption,
    bar: ProgressBar,
    /// The directory that is being filled, and those above it.
    parents: Vec<Ino>,
    /// The copies of files that have several names.
    linked: FxHashMap<host::Identity, Ino>,
    /// Flags are set last, because a protected file takes no second name.
    flagged: Vec<(Ino, Flags)>,
    buffer: Vec<u8>,
}

pub fn copy(
    source: &Source,
    filesystem: &Filesystem,
    verbose: bool,
    interruption: &Interruption,
) -> Result<()> {
    let mut filler = Filler {
        filesystem,
        interruption,
        bar: progress::bar("copying", source.data_bytes + source.names * host::NAME_WORK_BYTES),
        parents: vec![Ino::ROOT],
        linked: FxHashMap::default(),
        flagged: Vec::new(),
        buffer: vec![0; host::PIECE_SIZE],
    };
    let copied = source.traverse(interruption, |visit, path| {
        if verbose && matches!(visit, Visit::File(..) | Visit::Enter(_)) {
            // The copy goes on if nobody reads the names.
            let _ = filler.bar.suspend(|| writeln!(io::stderr(), "{}", path()));
        }
        filler.visit(visit, path)
    });
    let copied = copied.and_then(|()| {
        Ok(filler.flagged.iter().try_for_each(|&(ino, flags)| filesystem.set_flags(ino, flags))?)
    });
    if copied.as_ref().is_err_and(|error| matches!(error.downcast_ref(), Some(fs::Error::NoSpace))) {
        return copied.context(format!("{} does not fit; give a larger --size", source.root.display()));
    }
    copied
}

impl Filler<'_> {
    fn visit(&mut self, visit: Visit, path: &dyn Fn() -> String) -> Result<()> {
        self.bar.inc(host::NAME_WORK_BYTES);
        let parent = *self.parents.last().context("the traversal went on above its root")?;
        match visit {
            Visit::Enter(name) => {
                let directory = self.filesystem.create(parent, name, &New::of(FileKind::Directory, 0o700))?;
                self.parents.push(directory.ino);
            }
            // A directory's default ACL and setgid bit come last, or its files would inherit them.
            Visit::Leave(handle, status) => {
                self.parents.pop();
                self.copy_metadata(parent, handle, status, path)?;
            }
            Visit::File(name, handle, status) => match self.linked.get(&host::identity(status)) {
                Some(&ino) => self.filesystem.link(ino, parent, name).map(drop)?,
                None => {
                    let ino = self.copy_file(parent, name, handle, status)?;
                    self.copy_metadata(ino, handle, status, path)?;
                    self.linked.extend((status.st_nlink > 1).then_some((host::identity(status), ino)));
                }
            },
            Visit::Image => self.warn(&path(), "left out, because it is the image itself"),
        }
        Ok(())
    }

    fn warn(&self, path: &str, what: &str) {
        let _ = self.bar.suspend(|| writeln!(io::stderr(), "mkfs-annealfs: {path}: {what}"));
    }

    fn copy_file(&mut self, parent: Ino, name: &[u8], handle: &Handle, status: &Stat) -> Result<Ino> {
        let kind = FileKind::of_mode(status.st_mode).filter(|&kind| kind != FileKind::Directory);
        let Some(kind) = kind else { bail!("it was replaced while it was being copied") };
        let target = match kind {
            FileKind::Symlink => readlinkat(handle.file(), "", Vec::new())?.into_bytes(),
            _ => Vec::new(),
        };
        // The kernel's device numbers all lie in the low half.
        let new = New { device: status.st_rdev as u32, target: &target, ..New::of(kind, 0o600) };
        let ino = self.filesystem.create(parent, name, &new)?.ino;
        if kind == FileKind::File {
            self.copy_content(ino, handle, status.st_size as u64)?;
        }
        Ok(ino)
    }

    fn copy_content(&mut self, ino: Ino, handle: &Handle, size: u64) -> Result<()> {
        let mut end = 0;
        for piece in host::data_pieces(handle.file(), 0..size) {
            self.interruption.check()?;
            let piece = piece?;
            let bytes = &mut self.buffer[..(piece.end - piece.start) as usize];
            handle.file().read_exact_at(bytes, piece.start).context("cannot read all of it")?;
            ensure!(self.filesystem.write(ino, piece.start, bytes)? == bytes.len(), fs::Error::NoSpace);
            self.bar.inc(bytes.len() as u64);
            end = piece.end;
        }
        if end < size {
            self.filesystem.update(ino, &Update { size: Some(size), ..Update::default() })?;
        }
        Ok(())
    }

    fn copy_metadata(
        &mut self,
        ino: Ino,
        handle: &Handle,
        status: &Stat,
        path: &dyn Fn() -> String,
    ) -> Result<()> {
        for (name, value) in handle.attributes().context("cannot read its extended attributes")? {
            let shown = name.escape_ascii();
            match self.filesystem.set_attribute(ino, &name, &value, SetMode::Either) {
                Err(fs::Error::NotSupported) => {
                    self.warn(
                        &path(),
                        &format!("the attribute {shown} is left out: annealfs has no such kind"),
                    );
                }
                other => other.with_context(|| format!("the attribute {shown}"))?,
            }
        }
        let update = Update {
            permissions: Some(status.st_mode as u16),
            uid: Some(status.st_uid),
            gid: Some(status.st_gid),
            accessed: Some(Time { seconds: status.st_atime, nanoseconds: status.st_atime_nsec as u32 }),
            modified: Some(Time { seconds: status.st_mtime, nanoseconds: status.st_mtime_nsec as u32 }),
            born: handle.born(),
            ..Update::default()
        };
        self.flagged.extend(Some((ino, handle.flags())).filter(|(_, flags)| *flags != Flags::default()));
        Ok(self.filesystem.update(ino, &update).map(drop)?)
    }
}

//! Copying a tree out of an image that may be damaged or hostile.
//!
//! Nothing is written outside the destination: a name is one component, everything is created
//! anew relative to its directory's descriptor, and no symlink is followed.

use super::destination::LOST_AND_FOUND;
use super::links::Links;
use super::listing::Listing;
use super::{Tally, content, metadata};
use crate::device::Buffer;
use crate::fs::{Entry, FileKind, Filesystem, Ino, Inode};
use crate::host::{Descent, NAME_WORK_BYTES};
use anyhow::{Context, Result, ensure};
use rustc_hash::FxHashSet;
use rustix::fs::{AtFlags, FileType, Mode, mkdirat, mknodat, symlinkat, unlinkat};
use rustix::io::Errno;
use std::io::{self, ErrorKind};

struct Exporter<'a> {
    filesystem: &'a Filesystem,
    descent: Descent,
    tally: &'a mut Tally,
    links: Links,
    entered: FxHashSet<Ino>,
    buffer: Buffer,
}

/// Whether the next file would fail too.
fn is_fatal(error: &anyhow::Error) -> bool {
    let errno = error.downcast_ref::<Errno>().map(|errno| errno.kind());
    errno.or(error.downcast_ref().map(io::Error::kind)).is_some_and(|kind| {
        use ErrorKind::*;
        matches!(kind, StorageFull | QuotaExceeded | ReadOnlyFilesystem | Interrupted)
    })
}

pub fn export(filesystem: &Filesystem, descent: Descent, tally: &mut Tally) -> Result<()> {
    let links = Links::new(descent.here()).context("cannot write to the directory")?;
    let mut exporter =
        Exporter { filesystem, descent, tally, links, entered: <_>::default(), buffer: <_>::default() };
    let root = exporter.run()?;
    let Exporter { descent, links, tally, .. } = exporter;
    links.finish(|flags, copy| match copy {
        Some(copy) => metadata::restore_flags(flags, &copy, tally),
        None => tally.fewer_flags += 1,
    });
    if let Some(root) = root {
        metadata::restore(filesystem, &root, descent.here(), &|| "/".into(), tally);
        metadata::restore_flags(root.flags, descent.here(), tally);
    }
    Ok(())
}

impl<'a> Exporter<'a> {
    /// Copies all that the root holds, and returns the root.
    fn run(&mut self) -> Result<Option<Inode>> {
        let (mut current, mut above) = (self.list(Ino::ROOT), Vec::<(Listing, Vec<u8>)>::new());
        loop {
            self.tally.interruption.check()?;
            let Some(entry) = current.next() else {
                if let Some(loss) = current.loss() {
                    self.tally.problem(&self.descent.path(b""), loss);
                }
                let Some((parent, name)) = above.pop() else { return Ok(current.inode) };
                let left = self.descent.leave().with_context(|| self.descent.path(b""))?;
                if let Some(inode) = std::mem::replace(&mut current, parent).inode {
                    metadata::restore(
                        self.filesystem,
                        &inode,
                        &left,
                        &|| self.descent.path(&name),
                        self.tally,
                    );
                    metadata::restore_flags(inode.flags, &left, self.tally);
                }
                continue;
            };
            self.tally.bar.inc(NAME_WORK_BYTES);
            let is_directory = entry.kind == FileKind::Directory;
            let copied = if is_directory { self.enter(&entry, above.is_empty()) } else { self.copy(&entry) };
            self.tally.files += u64::from(copied.is_ok());
            match copied {
                Ok(()) if is_directory => {
                    above.push((std::mem::replace(&mut current, self.list(entry.ino)), entry.name));
                }
                Ok(()) => {}
                Err(error) if is_fatal(&error) => return Err(error.context(self.descent.path(&entry.name))),
                Err(error) => {
                    self.tally.problem(&self.descent.path(&entry.name), format!("left out: {error:#}"))
                }
            }
        }
    }

    /// Starts on the directory that was just entered.
    fn list(&mut self, ino: Ino) -> Listing<'a> {
        let inode = self.filesystem.store().query(|tree| Inode::load_directory(tree, ino));
        if let Err(error) = &inode {
            self.tally
                .problem(&self.descent.path(b""), format!("its owner, mode and times are lost: {error}"));
        }
        Listing::new(self.filesystem, ino, inode.ok())
    }

    fn enter(&mut self, entry: &Entry, is_at_root: bool) -> Result<()> {
        ensure!(self.entered.insert(entry.ino), "it is a second name of a directory, or leads in a circle");
        match mkdirat(self.descent.here().file(), &entry.name[..], Mode::RWXU) {
            Err(Errno::EXIST) if is_at_root && entry.name == LOST_AND_FOUND.as_bytes() => {}
            other => other?,
        }
        Ok(self.descent.enter(&entry.name)?)
    }

    fn copy(&mut self, entry: &Entry) -> Result<()> {
        let (filesystem, parent, name) = (self.filesystem, self.descent.here(), &entry.name[..]);
        let path = || self.descent.path(name);
        match self.links.link(entry.ino, parent, name) {
            Some(Ok(())) => return Ok(()),
            Some(Err(Errno::EXIST)) | None => {}
            Some(Err(_)) => {
                self.tally.problem(&path(), "it cannot be a hard link here, so it is copied again")
            }
        }
        let inode = filesystem.store().query(|tree| entry.inode(tree))?;
        let copy = if inode.kind == FileKind::File {
            let copy = parent.create_child(name)?;
            let (file, buffer, tally) = (copy.file(), &mut self.buffer, &mut *self.tally);
            let losses = content::Copy { filesystem, inode: &inode, file, buffer, tally }.run();
            // Half a file would pass for a whole one.
            if losses.is_err() {
                let _ = unlinkat(parent.file(), name, AtFlags::empty());
            }
            for (bytes, why) in losses? {
                let (first, last) = (bytes.start, bytes.end - 1);
                self.tally.problem(
                    &path(),
                    format!("bytes {first} to {last} cannot be read, and are zeros: {why}"),
                );
            }
            copy
        } else {
            if inode.kind == FileKind::Symlink {
                symlinkat(filesystem.read_link(inode.ino)?, parent.file(), name)?;
            } else {
                let kind = FileType::from_raw_mode((inode.kind as u32) << 12);
                mknodat(parent.file(), name, kind, Mode::RUSR | Mode::WUSR, inode.device.into())
                    .context("cannot make this special file")?;
            }
            parent.open_child(name)?.0
        };
        if inode.links > 1 {
            self.links.keep(inode.ino, inode.flags, parent, name);
        }
        metadata::restore(filesystem, &inode, &copy, &path, self.tally);
        if inode.links <= 1 {
            metadata::restore_flags(inode.flags, &copy, self.tally);
        }
        Ok(())
    }
}

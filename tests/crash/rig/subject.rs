//! The model's operations and snapshots on a real [`Filesystem`].

use crate::model::{Content, File, Item, Kind, Operation, Rename, Snapshot, pattern};
use annealfs::device::Buffer;
use annealfs::fs::{self, Error, FileKind, Filesystem, Ino, New, Result, Seek, SetMode, Update};
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const KINDS: [(Kind, FileKind); 4] = [
    (Kind::File, FileKind::File),
    (Kind::Directory, FileKind::Directory),
    (Kind::Symlink, FileKind::Symlink),
    (Kind::Fifo, FileKind::Fifo),
];

/// The errno of a refusal that the model knows too.
pub fn errno(error: &Error) -> Option<i32> {
    Some(match error {
        Error::NotFound => libc::ENOENT,
        Error::Exists => libc::EEXIST,
        Error::NotDirectory => libc::ENOTDIR,
        Error::IsDirectory => libc::EISDIR,
        Error::NotEmpty => libc::ENOTEMPTY,
        Error::NoAttribute => libc::ENODATA,
        Error::NotPermitted => libc::EPERM,
        Error::Invalid => libc::EINVAL,
        _ => return None,
    })
}

pub enum Answer {
    Bytes(Vec<u8>),
    /// A write ran out of space after this many bytes.
    Short(usize),
}

/// One program's view: the directory that its paths start from, and its open files.
pub struct Subject {
    pub home: Ino,
    pub handles: BTreeMap<u32, Ino>,
}

impl Subject {
    pub fn find(&self, filesystem: &Filesystem, path: &Path) -> Result<Ino> {
        path.iter().try_fold(self.home, |at, name| Ok(filesystem.lookup(at, name.as_bytes())?.ino))
    }

    fn place<'a>(&self, filesystem: &Filesystem, path: &'a Path) -> Result<(Ino, &'a [u8])> {
        Ok((self.find(filesystem, path.parent().unwrap())?, path.file_name().unwrap().as_bytes()))
    }

    pub fn apply(&mut self, filesystem: &Filesystem, operation: &Operation) -> Result<Answer> {
        let find = |path: &PathBuf| self.find(filesystem, path);
        let place = |path| self.place(filesystem, path);
        let ino = |file: &File| match file {
            File::Path(path) => find(path),
            File::Handle(handle) => Ok(self.handles[handle]),
        };
        let create = |path, new| place(path).and_then(|(at, name)| filesystem.create(at, name, &new));
        match operation {
            Operation::Create { path, kind, permissions } => {
                let (_, kind) = KINDS.into_iter().find(|pair| pair.0 == *kind).unwrap();
                create(path, New::of(kind, *permissions))?;
            }
            Operation::Symlink { path, target } => {
                create(path, New { target, ..New::of(FileKind::Symlink, 0o777) })?;
            }
            Operation::Link { from, to } => {
                let (linked, (at, name)) = (find(from)?, place(to)?);
                // The kernel looks the new name up first.
                if filesystem.lookup(at, name).is_ok() {
                    return Err(Error::Exists);
                }
                filesystem.link(linked, at, name)?;
            }
            Operation::Unlink { path } => place(path).and_then(|(at, name)| filesystem.unlink(at, name))?,
            Operation::RemoveDirectory { path } => {
                place(path).and_then(|(at, name)| filesystem.remove_directory(at, name))?;
            }
            Operation::Rename { from, to, how } => {
                let how = match how {
                    Rename::Replace => fs::Rename::Replace,
                    Rename::NoReplace => fs::Rename::NoReplace,
                    Rename::Exchange => fs::Rename::Exchange,
                };
                filesystem.rename(place(from)?, place(to)?, how)?;
            }
            Operation::Open { path, handle } => {
                let opened = find(path)?;
                filesystem.hold(opened);
                self.handles.insert(*handle, opened);
            }
            Operation::Close { handle } => filesystem.release(self.handles.remove(handle).unwrap(), 1),
            Operation::Read { file, offset, length } => {
                let mut buffer = Buffer::default();
                return Ok(Answer::Bytes(filesystem.read(ino(file)?, *offset, *length, &mut buffer)?.into()));
            }
            Operation::Write { file, offset, length, seed } => {
                let written = filesystem.write(ino(file)?, *offset, &pattern(*seed, *length))?;
                if written < *length {
                    return Ok(Answer::Short(written));
                }
            }
            Operation::Truncate { file, size } => {
                filesystem.update(ino(file)?, &Update { size: Some(*size), ..Update::default() })?;
            }
            Operation::Reserve { file, offset, length, keep_size } => {
                filesystem.reserve(ino(file)?, *offset, *length, *keep_size)?;
            }
            Operation::Punch { file, offset, length } => filesystem.punch(ino(file)?, *offset, *length)?,
            Operation::SetPermissions { path, permissions } => {
                let update = Update { permissions: Some(*permissions), ..Update::default() };
                filesystem.update(find(path)?, &update)?;
            }
            Operation::SetAttribute { path, name, length, seed } => {
                filesystem.set_attribute(find(path)?, name, &pattern(*seed, *length), SetMode::Either)?;
            }
            Operation::RemoveAttribute { path, name } => filesystem.remove_attribute(find(path)?, name)?,
            Operation::Sync => filesystem.sync()?,
        }
        Ok(Answer::Bytes(Vec::new()))
    }
}

fn read_file(filesystem: &Filesystem, ino: Ino, size: u64) -> Result<Content> {
    let (mut content, mut buffer, mut end) = (Content::default(), Buffer::default(), 0);
    loop {
        let start = match filesystem.seek(ino, end, Seek::Data) {
            Err(Error::PastEnd) => break,
            other => other?,
        };
        end = filesystem.seek(ino, start, Seek::Hole)?;
        content.write(start, filesystem.read(ino, start, (end - start) as usize, &mut buffer)?);
    }
    content.resize(size);
    Ok(content)
}

/// Everything below `home`.
pub fn snapshot(filesystem: &Filesystem, home: Ino) -> Result<Snapshot> {
    let (mut snapshot, mut directories) = (Snapshot::new(), vec![(PathBuf::new(), home)]);
    while let Some((parent, directory)) = directories.pop() {
        for entry in filesystem.entries(directory) {
            let name = entry?.name;
            let (inode, path) = (filesystem.lookup(directory, &name)?, parent.join(OsStr::from_bytes(&name)));
            let (kind, _) = KINDS.into_iter().find(|pair| pair.1 == inode.kind).ok_or(Error::Invalid)?;
            let mut content = Content::default();
            match kind {
                Kind::File => content = read_file(filesystem, inode.ino, inode.size)?,
                Kind::Symlink => content.write(0, &filesystem.read_link(inode.ino)?),
                Kind::Directory => directories.push((path.clone(), inode.ino)),
                Kind::Fifo => {}
            }
            let (permissions, links) = (inode.permissions, inode.links);
            let attributes = filesystem.attributes(inode.ino)?;
            snapshot.insert(path, Item { kind, permissions, links, content, attributes });
        }
    }
    Ok(snapshot)
}

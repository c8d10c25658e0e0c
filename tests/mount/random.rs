//! Seeded operations on a real mount, compared with the model while the disk is rearranged.

use crate::calls::*;
use crate::support::image::Image;
use crate::support::model::{self, Content, Generator, Item, Kind, Model, Operation, Rename, Snapshot};
use crate::support::programs::{Outcome, annealfs};
use rustix::fs::{CWD, FallocateFlags, FileType, RenameFlags, fallocate};
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::Path;

struct Real<'a> {
    root: &'a Path,
    handles: BTreeMap<u32, File>,
}

impl Real<'_> {
    fn file(&self, file: &model::File) -> io::Result<File> {
        match file {
            model::File::Path(path) => File::options().read(true).write(true).open(self.root.join(path)),
            model::File::Handle(handle) => self.handles[handle].try_clone(),
        }
    }

    fn apply(&mut self, operation: &Operation) -> io::Result<Vec<u8>> {
        let at = |path| self.root.join::<&std::path::PathBuf>(path);
        match operation {
            Operation::Create { path, kind, permissions } => {
                let mode = u32::from(*permissions).into();
                match kind {
                    Kind::Directory => rustix::fs::mkdir(at(path), mode)?,
                    Kind::Fifo => rustix::fs::mknodat(CWD, at(path), FileType::Fifo, mode, 0)?,
                    _ => rustix::fs::mknodat(CWD, at(path), FileType::RegularFile, mode, 0)?,
                }
            }
            Operation::Symlink { path, target } => symlink(OsStr::from_bytes(target), at(path))?,
            Operation::Link { from, to } => fs::hard_link(at(from), at(to))?,
            Operation::Unlink { path } => fs::remove_file(at(path))?,
            Operation::RemoveDirectory { path } => fs::remove_dir(at(path))?,
            Operation::Rename { from, to, how } => {
                let flags = match how {
                    Rename::Replace => RenameFlags::empty(),
                    Rename::NoReplace => RenameFlags::NOREPLACE,
                    Rename::Exchange => RenameFlags::EXCHANGE,
                };
                rustix::fs::renameat_with(CWD, at(from), CWD, at(to), flags)?;
            }
            Operation::Open { path, handle } => drop(self.handles.insert(*handle, open(at(path)))),
            Operation::Close { handle } => drop(self.handles.remove(handle)),
            Operation::Read { file, offset, length } => {
                let (file, mut bytes) = (self.file(file)?, vec![0; *length]);
                uncache(&file);
                let length = file.read_at(&mut bytes, *offset)?;
                return Ok(bytes[..length].to_vec());
            }
            Operation::Write { file, offset, length, seed } => {
                self.file(file)?.write_all_at(&model::pattern(*seed, *length), *offset)?;
            }
            Operation::Truncate { file, size } => self.file(file)?.set_len(*size)?,
            Operation::Reserve { file, offset, length, keep_size } => {
                let flags = if *keep_size { FallocateFlags::KEEP_SIZE } else { FallocateFlags::empty() };
                fallocate(self.file(file)?, flags, *offset, *length)?;
            }
            Operation::Punch { file, offset, length } => {
                let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                fallocate(self.file(file)?, flags, *offset, *length)?;
            }
            Operation::SetPermissions { path, permissions } => chmod(at(path), (*permissions).into()),
            Operation::SetAttribute { path, name, length, seed } => {
                set_attribute(at(path), &name[..], &model::pattern(*seed, *length))?;
            }
            Operation::RemoveAttribute { path, name } => rustix::fs::removexattr(at(path), &name[..])?,
            Operation::Sync => File::open(self.root)?.sync_all()?,
        }
        Ok(Vec::new())
    }
}

fn item(path: &Path) -> Item {
    let (metadata, mut content) = (stat(path), Content::default());
    let kind = match FileType::from_raw_mode(metadata.mode()) {
        FileType::Directory => Kind::Directory,
        FileType::Fifo => Kind::Fifo,
        FileType::Symlink => {
            content.write(0, fs::read_link(path).unwrap().as_os_str().as_bytes());
            Kind::Symlink
        }
        _ => {
            let file = open(path);
            for (start, end) in data_ranges(&file) {
                content.write(start, &read_at(&file, start, (end - start) as usize));
            }
            content.resize(metadata.len());
            Kind::File
        }
    };
    let with_value = |name: Vec<u8>| attribute(path, &name[..]).map(|value| (name, value)).unwrap();
    let attributes = attribute_names(path).into_iter().map(with_value).collect();
    Item { kind, permissions: mode(path) as u16, links: metadata.nlink() as u32, content, attributes }
}

fn snapshot(root: &Path, within: &Path) -> Snapshot {
    let mut found = Snapshot::new();
    for path in names(root.join(within)).into_iter().map(|name| within.join(name)) {
        let item = item(&root.join(&path));
        if item.kind == Kind::Directory {
            found.extend(snapshot(root, &path));
        }
        found.insert(path, item);
    }
    found
}

#[track_caller]
fn compare(root: &Path, model: &Model) {
    assert_eq!(model::difference(&model.snapshot(), &snapshot(root, Path::new(""))), None);
}

fn run(seed: u64, hot_size: &str) {
    rustix::process::umask(0.into());
    let image = Image::formatted(&["--size", "64M", "--cylinder-size", "64K", "--hot-size", hot_size]);
    let (mut model, mut generator) = (Model::default(), Generator::new(seed, 200_000));
    let mount = image.mount_with("cache=1M");
    let mut real = Real { root: &mount, handles: BTreeMap::new() };
    let mut steps = 0;
    let mut step = || {
        let operation = generator.operation(&model);
        let found = real.apply(&operation).map_err(|error| error.raw_os_error().unwrap());
        let (expected, error) = (model.apply(&operation), found.as_ref().err());
        assert!(found == expected, "seed {seed}, step {steps}: {operation:?} gave {error:?}");
        steps += 1;
    };
    for _ in 0..3 {
        (0..400).for_each(|_| step());
        // Work that never recurs is no habit, so one is taught.
        let mut lesson = annealfs("learn");
        let reading = "find . -type f -exec head -c 64K {} + | cksum";
        lesson.arg(&*mount).args(["--", "sh", "-c", reading]).current_dir(&*mount).succeeds();
        std::thread::scope(|scope| {
            let optimize = scope.spawn(|| annealfs("optimize").arg("--force").arg(&*mount).succeeds());
            while !optimize.is_finished() {
                // A round waits for such pauses.
                (0..10).for_each(|_| step());
                std::thread::sleep(std::time::Duration::from_millis(30));
            }
        });
    }
    assert_ne!(mount.status("exchanges"), 0);
    assert_eq!(mount.status("hot_blocks") == 0, hot_size == "0");
    compare(&mount, &model);
    drop(real);
    compare(&remount(&image, mount), &model);
}

#[test]
fn random_operations_match_the_model_while_cylinders_are_exchanged() {
    needs!();
    run(1, "0");
}

#[test]
fn random_operations_match_the_model_while_both_tiers_move() {
    needs!();
    run(2, "1M");
}

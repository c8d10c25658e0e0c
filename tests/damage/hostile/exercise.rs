//! Using a filesystem in every way. Any call may fail; none may panic or go on for ever.

use crate::raw::{Disk, open};
use crate::sample::Mover;
use annealfs::adapt::{Adapter, Settings, Task};
use annealfs::device::Buffer;
use annealfs::fs::{Entry, FileKind, Filesystem, Ino, New, Rename, Seek, SetMode, Update};
use annealfs::volume::Context;
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use std::collections::BTreeSet;
use std::sync::Arc;

const CHANGES: usize = 60;

/// Reads all that can be reached, and returns each entry with its directory.
fn read_all(filesystem: &Filesystem) -> Vec<(Ino, Entry)> {
    let (mut entries, mut seen, mut waiting) = (Vec::new(), BTreeSet::new(), vec![Ino::ROOT]);
    let mut buffer = Buffer::default();
    while let Some(directory) = waiting.pop() {
        for entry in filesystem.entries(directory).flatten() {
            let ino = entry.ino;
            let _ = (filesystem.lookup(directory, &entry.name), filesystem.describe(ino));
            let _ = (filesystem.attributes(ino), filesystem.read_link(ino));
            let size = filesystem.inode(ino).map_or(0, |inode| inode.size);
            let data = filesystem.seek(ino, 5000, Seek::Data).unwrap_or(0);
            for offset in [0, data, size.saturating_sub(100)] {
                let _ = filesystem.seek(ino, offset, Seek::Hole);
                let _ = filesystem.read(ino, offset, 1 << 16, &mut buffer);
            }
            waiting.extend(seen.insert(ino).then_some(ino));
            entries.push((directory, entry));
        }
    }
    entries
}

fn change(filesystem: &Filesystem, entries: &[(Ino, Entry)], random: &mut SmallRng) -> Option<bool> {
    let ((directory, entry), (other, namesake)) = (entries.choose(random)?, entries.choose(random)?);
    let (ino, name) = (entry.ino, random.random::<u32>().to_string());
    let size = filesystem.inode(ino).map_or(0, |inode| inode.size);
    let offset = *[0, 100, 4096, 9000, size / 2, size].choose(random)?;
    let length = *[1, 300, 5000, 20_000].choose(random)?;
    let kind = *[FileKind::File, FileKind::Directory].choose(random)?;
    let how = *[Rename::Replace, Rename::NoReplace, Rename::Exchange].choose(random)?;
    let result = match random.random_range(0..11) {
        0 | 1 => filesystem.write(ino, offset, &vec![7; length]).map(drop),
        2 => filesystem.update(ino, &Update { size: Some(offset), ..Update::default() }).map(drop),
        3 => filesystem.update(ino, &Update { permissions: Some(0o640), ..Update::default() }).map(drop),
        4 => filesystem.punch(ino, offset, length as u64),
        5 => filesystem.reserve(ino, offset, length as u64, random.random()),
        6 => filesystem.set_attribute(ino, b"user.new", &vec![1; length], SetMode::Either),
        7 => filesystem.create(*directory, name.as_bytes(), &New::of(kind, 0o755)).map(drop),
        8 => filesystem.link(ino, *other, name.as_bytes()).map(drop),
        9 => filesystem.rename((*directory, &entry.name), (*other, name.as_bytes()), how),
        _ => filesystem.rename((*directory, &entry.name), (*other, &namesake.name), how),
    };
    Some(result.and_then(|()| filesystem.note_access(ino)).is_ok())
}

/// Plans from the log and the learned model, and moves what the plan says.
pub fn optimize(disk: &Disk) {
    let Ok(filesystem) = open(disk, true).map(Arc::new) else { return };
    let settings = Settings { profile: <_>::default(), interval: None };
    let adapter = Adapter::new(filesystem, settings);
    adapter.status();
    let _ = adapter.optimize(Task { force: true, ..Task::default() }, &|_| true);
}

/// Reads everything, changes some of it, and deletes it all. Returns how many changes succeeded.
pub fn exercise(disk: &Disk, random: &mut SmallRng) -> usize {
    let mut entries = open(disk, false).map(|filesystem| read_all(&filesystem)).unwrap_or_default();
    let Ok(filesystem) = open(disk, true) else { return 0 };
    let served = filesystem.serving(Context::program(1));
    let changed = (0..CHANGES).filter(|_| change(&served, &entries, random) == Some(true)).count();
    let _ = (filesystem.usage(), filesystem.sync(), filesystem.volume().accesses());
    let _ = filesystem.volume().run_exchanges(&Mover(&filesystem, &|| true));
    entries.truncate(200);
    for (directory, entry) in entries.iter().rev() {
        let _ = filesystem.unlink(*directory, &entry.name);
        let _ = filesystem.remove_directory(*directory, &entry.name);
    }
    let _ = (filesystem.store().trim(filesystem.store().area(), 1, |_| true), filesystem.close());
    changed
}

/// Gives an image a log and a learned model.
pub fn teach(disk: &Disk) {
    let filesystem = open(disk, true).unwrap();
    (0..10).for_each(|_| drop(read_all(&filesystem.serving(Context::program(1)))));
    filesystem.close().unwrap();
    optimize(disk);
}

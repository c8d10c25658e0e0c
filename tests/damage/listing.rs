//! Everything that can be read from a filesystem, in a form that can be compared.

use crate::raw::{Disk, open};
use annealfs::address::{BLOCK_BYTES, BLOCK_SIZE};
use annealfs::device::Buffer;
use annealfs::fs::{Error, FileKind, Filesystem, Ino, Result, Seek};
use annealfs::volume::Context;
use std::collections::BTreeMap;
use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    pub ino: Ino,
    pub kind: FileKind,
    pub size: u64,
    /// Mode, owner, links, times, attributes and a symlink's target.
    pub facts: String,
    /// The hash of each block that is not zeros, by its offset; `None` if reading it fails.
    pub blocks: BTreeMap<u64, Option<u64>>,
}

impl Item {
    /// As a repair dates a file in which it leaves zeros.
    pub fn backdate(&mut self) {
        let start = self.facts.find("modified=").unwrap();
        let end = self.facts[start..].find(' ').map_or(self.facts.len(), |length| start + length);
        self.facts.replace_range(start..end, "modified=0.000000000");
    }
}

/// By path.
pub type Listing = BTreeMap<String, Item>;

fn item(filesystem: &Filesystem, ino: Ino) -> Result<Item> {
    let inode = filesystem.inode(ino)?;
    let (mode, uid, gid, links, time) =
        (inode.permissions, inode.uid, inode.gid, inode.links, inode.modified);
    let mut facts = format!("mode={mode:o} owner={uid}:{gid} links={links} device={:x}", inode.device);
    facts += &format!(" modified={}.{:09}", time.seconds, time.nanoseconds);
    for (name, value) in filesystem.attributes(ino)? {
        facts += &format!(" {}={:016x}", name.escape_ascii(), xxh3_64(&value));
    }
    if inode.kind == FileKind::Symlink {
        facts += &format!(" target={:016x}", xxh3_64(&filesystem.read_link(ino)?));
    }
    let blocks = if inode.kind == FileKind::File { blocks(filesystem, ino)? } else { BTreeMap::new() };
    Ok(Item { ino, kind: inode.kind, size: inode.size, facts, blocks })
}

fn blocks(filesystem: &Filesystem, ino: Ino) -> Result<BTreeMap<u64, Option<u64>>> {
    let (mut blocks, mut buffer, mut offset) = (BTreeMap::new(), Buffer::default(), 0);
    loop {
        offset = match filesystem.seek(ino, offset, Seek::Data) {
            Err(Error::PastEnd) => return Ok(blocks),
            found => found?,
        };
        let bytes = filesystem.read(ino, offset, BLOCK_SIZE, &mut buffer).ok();
        if bytes.is_none_or(|bytes| bytes.iter().any(|&byte| byte != 0)) {
            blocks.insert(offset, bytes.map(xxh3_64));
        }
        offset += BLOCK_BYTES;
    }
}

/// Reads all there is through a read-only open. Unreadable metadata is an error.
pub fn list(disk: &Disk) -> Result<Listing> {
    list_as(disk, Context::default())
}

pub fn list_as(disk: &Disk, context: Context) -> Result<Listing> {
    let filesystem = open(disk, false)?.serving(context);
    let (mut listing, mut waiting) = (Listing::new(), vec![(String::new(), Ino::ROOT)]);
    while let Some((path, directory)) = waiting.pop() {
        for entry in filesystem.entries(directory) {
            let entry = entry?;
            let path = format!("{path}/{}", entry.name.escape_ascii());
            listing.insert(path.clone(), item(&filesystem, filesystem.lookup(directory, &entry.name)?.ino)?);
            waiting.extend((entry.kind == FileKind::Directory).then_some((path, entry.ino)));
        }
    }
    Ok(listing)
}

#[track_caller]
pub fn assert_same(expected: &Listing, found: &Listing, case: &str) {
    for path in expected.keys().chain(found.keys()) {
        assert_eq!(expected.get(path), found.get(path), "{case}: {path}");
    }
}

//! Checking the items of one inode against each other.

use super::census::{Census, Known, Link};
use super::findings::Findings;
use annealfs::address::BLOCK_BYTES;
use annealfs::fs::directory::{FIRST_POSITION, LONGEST_NAME};
use annealfs::fs::file::{INLINE_BYTES, extent::Extent};
use annealfs::fs::inode::{Flags, LARGEST_FILE_BYTES, run_of};
use annealfs::fs::namespace::LONGEST_TARGET;
use annealfs::fs::tree::{Key, Kind, MOST_VALUE_BYTES};
use annealfs::fs::{Entry, FileKind, Ino, Inode, Result, Time, blob, xattr};
use std::collections::BTreeSet;
use std::ops::Range;
use xxhash_rust::xxh3::xxh3_64;
use zerocopy::IntoBytes;

/// A byte string that is stored in parts.
#[derive(Default)]
struct Blob {
    keys: Vec<Key>,
    bytes: Vec<u8>,
    is_broken: bool,
}

impl Blob {
    fn add(&mut self, key: Key, part: &[u8]) {
        self.is_broken |= key.offset != self.keys.len() as u64
            || self.bytes.len() != self.keys.len() * MOST_VALUE_BYTES
            || part.is_empty()
            || self.bytes.len() + part.len() > blob::MOST_BYTES;
        self.keys.push(key);
        if !self.is_broken {
            self.bytes.extend_from_slice(part);
        }
    }

    fn remove(&self, findings: &mut Findings) {
        self.keys.iter().for_each(|&key| findings.remove(key));
    }
}

/// An entry as its index sees it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Named {
    /// Its first and its last offset.
    bucket: (u64, u64),
    /// A second hash, which tells the names of one bucket apart.
    fingerprint: u64,
    position: u64,
}

pub struct Object {
    pub ino: Ino,
    inode: Option<Inode>,
    attributes: Blob,
    inline: Blob,
    blocks: u64,
    /// The block after the last extent, and the byte after the last one written.
    extents_end: u64,
    written_end: u64,
    /// The holes that reach into a gap of the tree.
    doubtful_holes: Vec<Range<u64>>,
    /// The offset of each item of the index, and the position that it gives.
    index: Vec<(u64, u64)>,
    entries: Vec<Named>,
    strays: u64,
}

/// An inode to stand in for a lost one. Its owner is unknown, so only root may use it.
pub fn substitute(ino: Ino, kind: FileKind, now: Time) -> Inode {
    let permissions = match kind {
        FileKind::Directory if ino == Ino::ROOT => 0o755,
        FileKind::Directory => 0o700,
        _ => 0o600,
    };
    Inode { next_child: 0, is_birth_known: false, ..Inode::new(ino, kind, permissions, (0, 0), now) }
}

impl Object {
    pub fn new(ino: Ino) -> Self {
        Self {
            ino,
            inode: None,
            attributes: Blob::default(),
            inline: Blob::default(),
            blocks: 0,
            extents_end: 0,
            written_end: 0,
            doubtful_holes: Vec::new(),
            index: Vec::new(),
            entries: Vec::new(),
            strays: 0,
        }
    }

    pub fn add(&mut self, census: &mut Census, key: Key, value: &[u8]) -> Result<()> {
        let is = |kind: Kind| key.kind == kind as u8;
        let mut is_sound = true;
        if is(Kind::Inode) && key.offset == 0 {
            self.inode = Inode::decode(self.ino, value).filter(|it| it.ino != Ino::ROOT || it.is_directory());
            is_sound = self.inode.is_some();
        } else if is(Kind::Attributes) {
            self.attributes.add(key, value);
        } else if is(Kind::Inline) {
            self.inline.add(key, value);
        } else if is(Kind::Extent) {
            is_sound = self.add_extent(census, key, value)?;
        } else if is(Kind::Name) {
            self.index.push((key.offset, value.try_into().map_or(0, u64::from_le_bytes)));
        } else {
            is_sound = is(Kind::Entry) && self.add_entry(census, key, value);
        }
        if !is_sound {
            self.strays += 1;
            census.tally.findings.remove(key);
        }
        Ok(())
    }

    fn add_extent(&mut self, census: &mut Census, key: Key, value: &[u8]) -> Result<bool> {
        let is_sound = |extent: &Extent| {
            census.reader.area.encloses(extent.span)
                && extent.first >= self.extents_end
                && extent.end() <= LARGEST_FILE_BYTES.div_ceil(BLOCK_BYTES)
                && self.ino != Ino::ROOT
                && self.inode.as_ref().is_none_or(|inode| inode.kind == FileKind::File)
        };
        let Some(extent) = Extent::decode(key.offset, value).filter(is_sound) else { return Ok(false) };
        self.note_hole(census, extent.first);
        (self.blocks, self.extents_end) = (self.blocks + extent.span.len, extent.end());
        census.tally.has_shared_blocks |= !census.tally.data.insert(extent.span);
        if !extent.is_written() {
            return Ok(true);
        }
        self.written_end = (extent.first * BLOCK_BYTES + extent.bytes() as u64).min(LARGEST_FILE_BYTES);
        // What a deletion or a truncation is about to free does not matter.
        let wanted_bytes = match &self.inode {
            Some(inode) if census.tally.orphans.contains(&self.ino) => {
                inode.size * u64::from(inode.links > 0)
            }
            _ => LARGEST_FILE_BYTES,
        };
        if let Some(verifier) = &mut census.verifier {
            verifier.add(census.reader, self.ino, &extent, wanted_bytes.div_ceil(BLOCK_BYTES))?;
        }
        Ok(true)
    }

    fn note_hole(&mut self, census: &Census, end: u64) {
        let key = self.ino.key(Kind::Extent, self.extents_end);
        if self.extents_end < end
            && (self.strays > 0 || census.tree.loss_at(&(key..=key.at(end - 1))).is_some())
        {
            self.doubtful_holes.push(self.extents_end..end);
        }
    }

    fn add_entry(&mut self, census: &mut Census, key: Key, value: &[u8]) -> bool {
        let may_list = self.inode.as_ref().map_or(self.blocks == 0, Inode::is_directory);
        let Some(entry) = Entry::decode(key.offset, value).filter(|_| may_list) else { return false };
        let (bucket, position) = (census.index.bucket(&entry.name).into_inner(), entry.position);
        self.entries.push(Named { bucket, fingerprint: xxh3_64(&entry.name), position });
        census.tally.links.push(Link { directory: self.ino, position, ino: entry.ino, kind: entry.kind });
        true
    }

    pub fn finish(mut self, census: &mut Census) {
        if self.strays > 0 {
            census.tally.findings.lossy(self.ino, format!("{} of its items are malformed", self.strays));
        }
        let stored = self.inode.take();
        let Some(mut inode) = stored.clone().or_else(|| self.guess_inode(census)) else { return };
        self.check_attributes(census, stored.is_some());
        self.check_index(census);
        match inode.kind {
            FileKind::File => self.check_file(census, &mut inode),
            FileKind::Symlink => self.check_symlink(census, &mut inode),
            FileKind::Directory => self.check_directory(census, &mut inode),
            _ => {}
        }
        let findings = &mut census.tally.findings;
        if !self.inline.keys.is_empty() && !matches!(inode.kind, FileKind::File | FileKind::Symlink) {
            findings.lossy(self.ino, "it holds bytes, which its kind of inode cannot");
            self.inline.remove(findings);
        }
        if inode.flags != Flags::default() && !matches!(inode.kind, FileKind::File | FileKind::Directory) {
            findings.safe(self.ino, "it has flags, which its kind of inode cannot");
            inode.flags = Flags::default();
        }
        if inode.blocks != self.blocks {
            findings.safe(self.ino, format!("it counts {} blocks and has {}", inode.blocks, self.blocks));
            inode.blocks = self.blocks;
        }
        if stored.as_ref() != Some(&inode) {
            findings.put(self.ino.key(Kind::Inode, 0), inode.encode().as_bytes());
        }
        let Inode { ino, kind, links, parent, position, .. } = inode;
        census.tally.inodes.push(Known { ino, kind, links, parent, position });
    }

    /// An inode for what is left of a file whose own is lost, if anything is.
    fn guess_inode(&mut self, census: &mut Census) -> Option<Inode> {
        let (now, findings) = (census.reader.volume.now().into(), &mut census.tally.findings);
        let is_file = self.ino != Ino::ROOT && self.entries.is_empty();
        if is_file && self.blocks == 0 && self.inline.bytes.is_empty() {
            findings.lossy(self.ino, "its inode is gone, and so is its content");
            [&self.attributes, &self.inline].iter().for_each(|blob| blob.remove(findings));
            self.index.iter().for_each(|&(offset, _)| findings.remove(self.ino.key(Kind::Name, offset)));
            return None;
        }
        findings.lossy(
            self.ino,
            "its inode is gone, with its owner, mode, times and size; a repair gives it to root",
        );
        Some(match is_file {
            true => Inode {
                size: self.written_end.max(self.inline.bytes.len() as u64),
                blocks: self.blocks + u64::from(!self.doubtful_holes.is_empty()),
                ..substitute(self.ino, FileKind::File, now)
            },
            false => substitute(self.ino, FileKind::Directory, now),
        })
    }

    fn check_attributes(&self, census: &mut Census, has_inode: bool) {
        let key = self.ino.key(Kind::Attributes, self.attributes.keys.len() as u64);
        if self.attributes.is_broken || xattr::decode(&self.attributes.bytes).is_none() {
            census.tally.findings.lossy(self.ino, "its extended attributes and ACLs are gone");
            self.attributes.remove(&mut census.tally.findings);
        } else if has_inode
            && self.attributes.keys.is_empty()
            && census.tree.loss_at(&(key..=key)).is_some_and(|gap| gap.is_dead_leaf)
        {
            census.tally.findings.lossy(self.ino, "any extended attributes and ACLs that it had are gone");
        }
    }

    fn check_file(&mut self, census: &mut Census, inode: &mut Inode) {
        const WHY: &str = "the metadata that held them is lost";
        self.note_hole(census, inode.size.div_ceil(BLOCK_BYTES));
        let (findings, inline) = (&mut census.tally.findings, &self.inline);
        for hole in self.doubtful_holes.iter().filter(|_| self.blocks < inode.blocks) {
            findings.gone(self.ino, hole.start * BLOCK_BYTES..(hole.end * BLOCK_BYTES).min(inode.size), WHY);
        }
        let key = self.ino.key(Kind::Inline, 0);
        let may_be_inline = inode.blocks == 0 && inode.size <= INLINE_BYTES;
        if inline.keys.is_empty() && may_be_inline && census.tree.loss_at(&(key..=key)).is_some() {
            findings.gone(self.ino, 0..inode.size, WHY);
        }
        let mut end = self.written_end;
        if inline.is_broken || (self.blocks > 0 && !inline.keys.is_empty()) {
            findings.lossy(self.ino, "the bytes stored beside its inode are malformed");
            findings.zeroed.insert(self.ino);
            inline.remove(findings);
        } else {
            end = end.max(inline.bytes.len() as u64);
        }
        if end > inode.size && (self.blocks == 0 || !census.tally.orphans.contains(&self.ino)) {
            findings.lossy(self.ino, format!("its size is {} bytes, and its data ends at {end}", inode.size));
            inode.size = end;
        }
    }

    fn check_symlink(&self, census: &mut Census, inode: &mut Inode) {
        let (findings, target) = (&mut census.tally.findings, &self.inline.bytes);
        if self.inline.is_broken
            || !(1..=LONGEST_TARGET).contains(&target.len())
            || inode.size != target.len() as u64
        {
            findings.lossy(self.ino, "its target is gone; a repair leaves an empty file");
            self.inline.remove(findings);
            (inode.kind, inode.permissions, inode.size) = (FileKind::File, 0o600, 0);
        }
    }

    fn check_directory(&self, census: &mut Census, inode: &mut Inode) {
        let (findings, count) = (&mut census.tally.findings, self.entries.len() as u64);
        let key = self.ino.key(Kind::Entry, 0);
        if inode.size > count && census.tree.loss_at(&(key..=key.at(u64::MAX))).is_some() {
            findings.lossy(self.ino, format!("{} of its {} names are gone", inode.size - count, inode.size));
        } else if inode.size != count {
            findings.safe(self.ino, format!("it counts {} entries and has {count}", inode.size));
        }
        inode.size = count;
        let end = self.entries.iter().map(|entry| entry.position + 1).max().unwrap_or(FIRST_POSITION);
        if !(end..=Entry::POSITION_LIMIT).contains(&inode.next_position) {
            findings.safe(self.ino, "the position for its next entry is wrong");
            inode.next_position = end;
        }
        if run_of(inode.next_child).start != inode.next_child {
            census.tally.next_children.push((self.ino, inode.next_child));
        }
    }

    /// Each entry must have one item in its bucket, and no other item may exist. Of entries with the
    /// same name all but the first are left to [`rename_duplicate`].
    fn check_index(&mut self, census: &mut Census) {
        self.entries.sort_unstable();
        let findings = &mut census.tally.findings;
        let (mut rest, mut wrong) = (self.index.as_slice(), 0);
        let key = self.ino.key(Kind::Name, 0);
        let mut drop_all = |findings: &mut Findings, items: &[(u64, u64)]| {
            items.iter().for_each(|&(offset, _)| findings.remove(key.at(offset)));
            wrong += items.len().max(1);
        };
        for named in self.entries.chunk_by(|left, right| left.bucket == right.bucket) {
            let (first, last) = named[0].bucket;
            let (before, items);
            (before, rest) = rest.split_at(rest.iter().take_while(|item| item.0 < first).count());
            (items, rest) = rest.split_at(rest.iter().take_while(|item| item.0 <= last).count());
            if !before.is_empty() {
                drop_all(findings, before);
            }
            if matches!((named, items), ([entry], [item]) if entry.position == item.1) {
                continue;
            }
            let mut positions = BTreeSet::new();
            for same in named.chunk_by(|left, right| left.fingerprint == right.fingerprint) {
                positions.insert(same[0].position);
                census.tally.duplicates.extend(same[1..].iter().map(|entry| (self.ino, entry.position)));
            }
            if items.len() != positions.len() || positions != items.iter().map(|item| item.1).collect() {
                drop_all(findings, items);
                (first..=last)
                    .zip(positions)
                    .for_each(|(at, it)| findings.put(key.at(at), &it.to_le_bytes()));
            }
        }
        if !rest.is_empty() {
            drop_all(findings, rest);
        }
        if wrong > 0 {
            findings.safe(self.ino, format!("its index of names is wrong in {wrong} places"));
        }
    }
}

/// Gives an entry a name that tells it from its namesake.
pub fn rename_duplicate(entry: &mut Entry) {
    let suffix = format!("#{}", entry.position);
    entry.name.truncate(LONGEST_NAME - suffix.len());
    entry.name.extend_from_slice(suffix.as_bytes());
}

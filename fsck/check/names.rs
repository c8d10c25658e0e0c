//! Checking that the entries make one tree of directories in which every inode has its place.

use super::census::{INODE_LIMIT, Known, Link, Tally};
use super::findings::Findings;
use super::object::{rename_duplicate, substitute};
use super::reader::Reader;
use super::tree::Tree;
use annealfs::fs::directory::FIRST_POSITION;
use annealfs::fs::inode::run_of;
use annealfs::fs::tree::{Key, Kind};
use annealfs::fs::{Entry, FileKind, Ino, Inode, Result};
use rustc_hash::FxHashSet;
use std::cell::OnceCell;
use std::ops::Range;
use zerocopy::IntoBytes;

const LOST_AND_FOUND: &str = "lost+found";
const LONGEST_PATH_BYTES: usize = 1024;
/// How many of a file's names a message gives.
const MOST_PATHS: usize = 4;

pub struct Names<'a> {
    reader: &'a Reader<'a>,
    tree: &'a Tree,
    tally: &'a Tally,
    /// The links in order of the inodes that they name. Only messages need it.
    by_target: OnceCell<Vec<&'a Link>>,
}

fn printable(name: &[u8]) -> String {
    let chunk =
        |it: std::str::Utf8Chunk| format!("{}{}", it.valid().escape_debug(), it.invalid().escape_ascii());
    name.utf8_chunks().map(chunk).collect()
}

impl<'a> Names<'a> {
    pub fn new(reader: &'a Reader, tree: &'a Tree, tally: &'a Tally) -> Self {
        Self { reader, tree, tally, by_target: OnceCell::new() }
    }

    fn find(&self, ino: Ino) -> Option<usize> {
        self.tally.inodes.binary_search_by_key(&ino, |known| known.ino).ok()
    }

    fn links_in(&self, directory: Ino) -> Range<usize> {
        let links = &self.tally.links;
        links.partition_point(|it| it.directory < directory)
            ..links.partition_point(|it| it.directory <= directory)
    }

    fn links_to(&self, ino: Ino) -> &[&Link] {
        let links = self.by_target.get_or_init(|| {
            let mut links: Vec<&Link> = self.tally.links.iter().collect();
            links.sort_by_key(|link| link.ino);
            links
        });
        &links[links.partition_point(|it| it.ino < ino)..links.partition_point(|it| it.ino <= ino)]
    }

    fn entry(&self, directory: Ino, position: u64) -> Result<Option<Entry>> {
        self.tree.get(self.reader, directory.key(Kind::Entry, position), |it| Entry::decode(position, it))
    }

    fn path(&'a self, mut link: &'a Link) -> Result<String> {
        let mut path = String::new();
        loop {
            let name = self.entry(link.directory, link.position)?.map(|entry| entry.name).unwrap_or_default();
            path = format!("/{}{path}", printable(&name));
            match self.links_to(link.directory).first() {
                _ if link.directory == Ino::ROOT => return Ok(path),
                Some(above) if path.len() < LONGEST_PATH_BYTES => link = above,
                _ => return Ok(format!("<inode {}>{path}", link.directory.0)),
            }
        }
    }

    /// The paths of an inode, for a message.
    pub fn describe(&'a self, ino: Ino) -> Result<String> {
        let links = self.links_to(ino).iter().take(MOST_PATHS);
        let paths = links.map(|link| self.path(link)).collect::<Result<Vec<_>>>()?;
        Ok(match ino {
            Ino::ROOT => "/".into(),
            _ if paths.is_empty() => format!("<inode {}>", ino.0),
            _ => paths.join(" = "),
        })
    }

    fn edit_inode(&self, findings: &mut Findings, ino: Ino, edit: impl FnOnce(&mut Inode)) -> Result<()> {
        let key = ino.key(Kind::Inode, 0);
        let inode = match findings.edits.get(&key) {
            Some(edited) => edited.as_deref().and_then(|value| Inode::decode(ino, value)),
            None => self.tree.get(self.reader, key, |value| Inode::decode(ino, value))?,
        };
        if let Some(mut inode) = inode {
            edit(&mut inode);
            findings.put(key, inode.encode().as_bytes());
        }
        Ok(())
    }

    /// The number at which a new run of inode numbers may start.
    pub fn next_inode(&self, stored: u64) -> u64 {
        let highest = self.tally.inodes.last().map_or(1, |known| known.ino.0);
        let is_sound = (highest + 1..INODE_LIMIT).contains(&stored) && run_of(stored).start == stored;
        if is_sound { stored } else { run_of(highest).end }
    }

    /// Finds what is wrong. Counts are checked only once the entries themselves are right.
    pub fn check(&'a self, next_inode: u64) -> Result<Findings> {
        let mut findings = Findings::default();
        if self.find(Ino::ROOT).is_none() {
            findings.lossy(Ino::ROOT, "its inode is gone, with its owner, mode and times");
            let root = substitute(Ino::ROOT, FileKind::Directory, self.reader.volume.now().into());
            findings.put(Ino::ROOT.key(Kind::Inode, 0), root.encode().as_bytes());
            return Ok(findings);
        }
        let targets = self.check_entries(&mut findings)?;
        if findings.edits.is_empty() {
            let counts = self.check_reach(&targets, next_inode, &mut findings)?;
            if findings.edits.is_empty() {
                self.check_counts(&targets, &counts, &mut findings)?;
                self.check_numbers(next_inode, &mut findings)?;
            }
        }
        Ok(findings)
    }

    /// Returns for each link the index of its inode, which means something if nothing was found.
    fn check_entries(&self, findings: &mut Findings) -> Result<Vec<usize>> {
        for &(directory, position) in &self.tally.duplicates {
            if let Some(mut entry) = self.entry(directory, position)? {
                rename_duplicate(&mut entry);
                let text =
                    format!("another entry has the same name; a repair calls it {}", printable(&entry.name));
                findings.lossy(entry.ino, text);
                findings.put(directory.key(Kind::Entry, position), &entry.encode());
            }
        }
        let mut targets: Vec<usize> = Vec::with_capacity(self.tally.links.len());
        for link in &self.tally.links {
            let key = link.directory.key(Kind::Entry, link.position);
            // A directory's files are mostly numbered in the order of their entries.
            let guess = targets.last().map(|last| last + 1);
            let is_right = |&at: &usize| self.tally.inodes.get(at).is_some_and(|known| known.ino == link.ino);
            let target = guess.filter(is_right).or_else(|| self.find(link.ino));
            targets.push(target.unwrap_or(0));
            match target.map(|at| self.tally.inodes[at].kind) {
                Some(kind) if kind == link.kind => {}
                Some(kind) => {
                    findings.safe(link.ino, "its entry gives the wrong kind of file");
                    let entry = self.entry(link.directory, link.position)?;
                    findings.edits.insert(key, entry.map(|entry| Entry { kind, ..entry }.encode()));
                }
                None => {
                    findings
                        .lossy(link.ino, "its inode and all its bytes are gone; a repair removes the name");
                    findings.remove(key);
                }
            }
        }
        Ok(targets)
    }

    /// Descends from the root, and then from whatever that did not reach. Returns each inode's
    /// number of names.
    fn check_reach(
        &'a self,
        targets: &[usize],
        next_inode: u64,
        findings: &mut Findings,
    ) -> Result<Vec<u32>> {
        let inodes = &self.tally.inodes;
        let (mut counts, mut is_named) = (vec![0u32; inodes.len()], vec![false; inodes.len()]);
        targets.iter().for_each(|&target| is_named[target] = true);
        let is_directory = |at: usize| inodes[at].kind == FileKind::Directory;
        let is_deleted = |known: &Known| known.links == 0 && self.links_in(known.ino).is_empty();
        let nameless = (1..inodes.len()).filter(|&at| !is_named[at] && !is_deleted(&inodes[at]));
        let in_cycles = (1..inodes.len()).filter(|&at| is_named[at] && is_directory(at));
        let mut lost = Vec::new();
        for top in [0].into_iter().chain(nameless).chain(in_cycles) {
            if counts[top] > 0 {
                continue;
            }
            counts[top] = 1;
            lost.extend((top > 0).then(|| &inodes[top]));
            let mut waiting = vec![top];
            while let Some(directory) = waiting.pop() {
                for at in self.links_in(inodes[directory].ino) {
                    let (link, target) = (&self.tally.links[at], targets[at]);
                    if is_directory(target) && counts[target] > 0 {
                        let text = format!(
                            "a directory can have one name only; a repair removes {}",
                            self.path(link)?
                        );
                        findings.lossy(link.ino, text);
                        findings.remove(link.directory.key(Kind::Entry, link.position));
                        continue;
                    }
                    counts[target] = counts[target].saturating_add(1);
                    waiting.extend(is_directory(target).then_some(target));
                }
            }
        }
        self.adopt(&lost, next_inode, findings).map(|()| counts)
    }

    /// Gives each inode an entry in `lost+found`. The next round brings index and counts in line.
    fn adopt(&'a self, lost: &[&Known], next_inode: u64, findings: &mut Findings) -> Result<()> {
        if lost.is_empty() {
            return Ok(());
        }
        let (home, name) = self.lost_and_found(next_inode, findings)?;
        for (known, position) in lost.iter().zip(self.free_positions(home)) {
            let (ino, origin) = (known.ino, self.describe(known.parent)?);
            findings
                .lossy(ino, format!("its name in {origin} is gone; a repair calls it /{name}/#{}", ino.0));
            let entry = Entry { position, ino, kind: known.kind, name: format!("#{}", ino.0).into() };
            findings.put(home.key(Kind::Entry, position), &entry.encode());
            self.edit_inode(findings, ino, |inode| (inode.parent, inode.position) = (home, position))?;
        }
        Ok(())
    }

    fn free_positions(&self, directory: Ino) -> impl Iterator<Item = u64> {
        let links = &self.tally.links[self.links_in(directory)];
        (FIRST_POSITION..).filter(|position| links.binary_search_by_key(position, |it| it.position).is_err())
    }

    /// The directory for what has no name, made if need be. It takes a number if something else has its name.
    fn lost_and_found(&self, next_inode: u64, findings: &mut Findings) -> Result<(Ino, String)> {
        let first = Ino::ROOT.key(Kind::Entry, 0);
        let similar = self.tree.collect(self.reader, first..=first.at(u64::MAX), |key, value| {
            Entry::decode(key.offset, value).filter(|entry| entry.name.starts_with(LOST_AND_FOUND.as_bytes()))
        })?;
        let (mut name, mut number) = (LOST_AND_FOUND.to_string(), 0);
        while let Some(entry) = similar.iter().find(|entry| entry.name == name.as_bytes()) {
            if entry.kind == FileKind::Directory {
                return Ok((entry.ino, name));
            }
            number += 1;
            name = format!("{LOST_AND_FOUND}.{number}");
        }
        let unused = std::iter::successors(Some(run_of(Ino::ROOT.0).end), |&start| Some(run_of(start).end))
            .filter(|&it| self.find(Ino(it)).is_none());
        let ino =
            Ino([next_inode].into_iter().chain(unused).find(|&it| it < INODE_LIMIT).unwrap_or(next_inode));
        let position = self.free_positions(Ino::ROOT).next().unwrap_or(FIRST_POSITION);
        let inode = substitute(ino, FileKind::Directory, self.reader.volume.now().into());
        findings.put(ino.key(Kind::Inode, 0), inode.encode().as_bytes());
        findings.put(
            first.at(position),
            &Entry { position, ino, kind: inode.kind, name: name.clone().into() }.encode(),
        );
        Ok((ino, name))
    }

    fn check_counts(&self, targets: &[usize], counts: &[u32], findings: &mut Findings) -> Result<()> {
        let mut places = vec![(0, Ino::ROOT, self.tally.inodes[0].position)];
        for (link, &target) in self.tally.links.iter().zip(targets) {
            places.extend((link.kind == FileKind::Directory).then_some((
                target,
                link.directory,
                link.position,
            )));
        }
        for (at, parent, position) in places {
            let known = &self.tally.inodes[at];
            if (known.parent, known.position) != (parent, position) {
                findings.safe(known.ino, "its `..` is wrong");
                self.edit_inode(findings, known.ino, |it| (it.parent, it.position) = (parent, position))?;
            }
        }
        for (known, &count) in self.tally.inodes.iter().zip(counts) {
            let mut links = count;
            if known.kind == FileKind::Directory && count > 0 {
                let entries = &self.tally.links[self.links_in(known.ino)];
                links = 2 + entries.iter().filter(|link| link.kind == FileKind::Directory).count() as u32;
            }
            if known.links != links {
                findings.safe(known.ino, format!("it counts {} links and has {links}", known.links));
                self.edit_inode(findings, known.ino, |inode| inode.links = links)?;
            }
            if links == 0 && !self.tally.orphans.contains(&known.ino) {
                findings.safe(known.ino, "it is deleted, and not listed to be freed");
                findings.put(Key::global(Kind::Orphan, known.ino.0), &[]);
            }
        }
        for &ino in self.tally.orphans.iter().filter(|&&ino| self.find(ino).is_none()) {
            findings.safe(ino, "it is listed to be freed, and does not exist");
            findings.remove(Key::global(Kind::Orphan, ino.0));
        }
        Ok(())
    }

    /// The numbers that a directory has yet to hand out must be unused, and its alone.
    fn check_numbers(&self, next_inode: u64, findings: &mut Findings) -> Result<()> {
        let mut runs = FxHashSet::default();
        for &(directory, next) in &self.tally.next_children {
            let (run, inodes) = (run_of(next), &self.tally.inodes);
            let later = inodes.get(inodes.partition_point(|known| known.ino.0 < next));
            if next >= next_inode
                || later.is_some_and(|it| run.contains(&it.ino.0))
                || !runs.insert(run.start)
            {
                findings.safe(directory, "the inode numbers for its next files are taken");
                self.edit_inode(findings, directory, |inode| inode.next_child = 0)?;
            }
        }
        Ok(())
    }
}

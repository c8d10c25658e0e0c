//! Finding every problem and its repair, without writing.
//!
//! Each check proposes local edits. The checks then run again over the edited items until none has
//! anything to add, so what a repair writes is something that they accept.

use super::block_set::BlockSet;
use super::census::Tally;
use super::count::Counter;
use super::data::{self, Expected, Verifier};
use super::findings::{Findings, Problem, Risk};
use super::names::Names;
use super::reader::Reader;
use super::records::{self, Stale};
use super::salvage::salvage;
use super::sound::SoundNodes;
use super::tree::Tree;
use super::{Observer, Outcome, allocation};
use annealfs::address::Block;
use annealfs::device::Buffer;
use annealfs::fs::store::{Recovered, Totals};
use annealfs::fs::tree::Kind;
use annealfs::fs::{Error, Ino, Inode, Result, Time};
use annealfs::volume::{self, Disks, Volume};
use std::collections::{BTreeMap, BTreeSet};
use zerocopy::IntoBytes;

/// Far more than the longest chain of one repair calling for another.
const MOST_ROUNDS: usize = 32;

pub struct Examination<'a> {
    pub reader: Reader<'a>,
    pub outcome: Outcome,
    pub stale: Stale,
    pub recovered: Recovered,
    pub sound: SoundNodes,
    /// Whether the tree must change.
    pub needs_rebuild: bool,
    /// The blocks of the files as they are after the repair.
    pub data: BlockSet,
    /// The blocks that a repair must not put anything new in: what it could need if it is run again.
    pub taken: BlockSet,
    /// The blocks of files that are bad at home, and those of them that are given up or replaced.
    pub bad: Vec<Expected>,
    pub bad_blocks: Vec<Block>,
    /// The path of each file that loses something by the repair.
    pub losers: BTreeMap<Ino, String>,
    backdated: BTreeSet<Ino>,
    /// The new blocks for damaged ones of files, each with what it should hold.
    pub rescued: Vec<(Block, Buffer)>,
    /// The source and the target of each block to be copied.
    pub copies: Vec<(Block, Block)>,
    /// As they are after the repair, but for the count of blocks.
    pub totals: Totals,
}

/// How much file data is checked.
#[derive(Clone, Copy, PartialEq)]
pub enum Data {
    All,
    /// The files that the volume knows as damaged.
    Known,
    /// The same, but damage that is still there is only mentioned: it must not stop a boot.
    Borne,
}

pub fn options(writable: bool) -> volume::Options {
    volume::Options { writable, logging: false, read_ahead_bytes: 0, ..volume::Options::default() }
}

pub fn examine<'a>(disks: &Disks, data: Data, observer: &'a dyn Observer) -> Result<Examination<'a>> {
    let (volume, mut findings) =
        (Volume::open_for_repair(disks.clone(), options(false))?, Findings::default());
    let stale = records::check_copies(&volume, observer, &mut findings);
    let recovered = records::replay(&volume, observer, &mut findings);
    let (anchor, replayed) = (recovered.anchor, recovered.nodes.clone());
    let area = anchor.area(&volume);
    let reader = Reader { volume, area, observer, replayed };
    // The records that are lost may have freed and reused blocks that the files still point at.
    let data = if recovered.is_damaged { Data::All } else { data };
    let verifier = || Some(Verifier::new(&reader.volume, data == Data::All));

    let whole = Tree::default();
    let mut census = Counter::new(&reader, &whole, &anchor.hash_key, verifier());
    let mut sound = SoundNodes::find(&reader, anchor.root, |key, value| census.add(key, value))?;
    let mut counted = census.finish()?;
    if !sound.tree.gaps.is_empty() {
        salvage(&reader, &mut sound, &counted.0.data, anchor.totals.used_blocks.get())?;
        drop(counted);
        counted = count(&reader, &sound.tree, &anchor.hash_key, verifier())?;
    }
    findings.problems.append(&mut sound.findings.problems);
    let mut examination = Examination {
        outcome: Outcome { blocks: area.len, ..Outcome::default() },
        needs_rebuild: !sound.tree.gaps.is_empty(),
        data: BlockSet::default(),
        taken: sound.blocks.clone(),
        bad: Vec::new(),
        bad_blocks: Vec::new(),
        losers: BTreeMap::new(),
        backdated: BTreeSet::new(),
        rescued: Vec::new(),
        copies: Vec::new(),
        totals: anchor.totals,
        reader,
        stale,
        recovered,
        sound,
    };
    examination.taken.insert_each(examination.reader.volume.bad_blocks(area));
    examination.settle(findings, counted, data)?;
    Ok(examination)
}

fn count(
    reader: &Reader,
    tree: &Tree,
    hash_key: &[u8; 16],
    verifier: Option<Verifier>,
) -> Result<(Tally, Verifier)> {
    let mut census = Counter::new(reader, tree, hash_key, verifier);
    tree.scan(reader, .., |key, value| census.add(key, value))?;
    census.finish()
}

impl Examination<'_> {
    fn settle(
        &mut self,
        mut findings: Findings,
        (mut tally, mut verifier): (Tally, Verifier),
        data: Data,
    ) -> Result<()> {
        findings.problems.append(&mut tally.findings.problems);
        findings.edits = std::mem::take(&mut tally.findings.edits);
        findings.zeroed = std::mem::take(&mut tally.findings.zeroed);
        self.taken.extend(&tally.data);
        let mut is_changed = self.accept(&tally, findings, false)?;
        if !verifier.bad.is_empty() {
            self.bad = verifier.bad.clone();
            let (tree, mut findings) = (&mut self.sound.tree, Findings::default());
            self.rescued =
                data::rescue(&self.reader, tree, &mut verifier.bad, &mut self.taken, &mut findings)?;
            if data == Data::Borne {
                self.mention(&tally, verifier.bad.iter().map(|lost| lost.ino).collect())?;
            } else {
                self.bad_blocks = self.bad.iter().map(|bad| bad.block).collect();
                data::give_up(&self.reader, &mut self.sound.tree, &verifier.bad, &mut findings)?;
            }
            is_changed |= !findings.problems.is_empty();
            self.accept(&tally, findings, false)?;
        }
        drop(verifier);
        for _ in 0..MOST_ROUNDS {
            if !is_changed && !self.check_blocks(&tally)? && !self.check_names(&tally)? {
                return self.check_totals(tally);
            }
            self.needs_rebuild = true;
            drop(tally);
            tally = count(&self.reader, &self.sound.tree, &self.recovered.anchor.hash_key, None)?.0;
            // What the first round said of lost items need not be said again.
            let edits = std::mem::take(&mut tally.findings.edits);
            is_changed = self.accept(&tally, Findings { edits, ..Findings::default() }, true)?;
        }
        Err(Error::damaged("the metadata contradicts itself in ways that do not settle"))
    }

    fn mention(&mut self, tally: &Tally, damaged: BTreeSet<Ino>) -> Result<()> {
        let names = Names::new(&self.reader, &self.sound.tree, tally);
        self.outcome.damaged_files = damaged.len() as u64;
        damaged.into_iter().try_for_each(|ino| {
            self.reader.observer.note(&format!("{}: parts of it cannot be read", names.describe(ino)?));
            Ok(())
        })
    }

    /// Dates a file in 1970, so that a program which compares times sees that it is not the file it was,
    /// and never takes it for the newer one.
    fn backdate(&mut self, ino: Ino) -> Result<()> {
        let (tree, key) = (&mut self.sound.tree, ino.key(Kind::Inode, 0));
        if let Some(mut inode) = tree.get(&self.reader, key, |value| Inode::decode(ino, value))? {
            let was_there = (0..3).contains(&inode.modified.seconds);
            inode.modified = Time { seconds: if was_there { 86_400 } else { 0 }, nanoseconds: 0 };
            tree.edits.insert(key, Some(inode.encode().as_bytes().into()));
        }
        Ok(())
    }

    /// Reports the problems, takes on the edits, and returns whether there were any. Counts that
    /// are wrong only because of earlier edits are no news.
    fn accept(&mut self, tally: &Tally, findings: Findings, follows_edits: bool) -> Result<bool> {
        let names = Names::new(&self.reader, &self.sound.tree, tally);
        for (ino, Problem { risk, text }) in findings.problems {
            if follows_edits && risk == Risk::Safe {
                continue;
            }
            let path = ino.map(|ino| names.describe(ino)).transpose()?;
            let text = path.as_ref().map(|path| format!("{path}: {text}")).unwrap_or(text);
            self.losers.extend(ino.zip(path).filter(|_| risk == Risk::Lossy));
            let problem = Problem { risk, text };
            self.reader.observer.problem(&problem);
            self.outcome.problems.push(problem);
        }
        let is_changed = !findings.edits.is_empty();
        self.sound.tree.edits.extend(findings.edits);
        for ino in findings.zeroed {
            if self.backdated.insert(ino) {
                self.backdate(ino)?;
                self.needs_rebuild = true;
            }
        }
        Ok(is_changed)
    }

    fn check_blocks(&mut self, tally: &Tally) -> Result<bool> {
        let SoundNodes { tree, blocks: nodes, .. } = &mut self.sound;
        if !tally.has_shared_blocks
            && !nodes.runs().flat_map(|run| run.blocks()).any(|it| tally.data.contains(it))
        {
            return Ok(false);
        }
        let mut findings = Findings::default();
        self.copies.extend(data::separate(&self.reader, tree, nodes, &mut self.taken, &mut findings)?);
        self.accept(tally, findings, false).map(|_| true)
    }

    fn check_names(&mut self, tally: &Tally) -> Result<bool> {
        let names = Names::new(&self.reader, &self.sound.tree, tally);
        let next_inode = names.next_inode(self.totals.next_inode.get());
        let findings = names.check(next_inode)?;
        self.totals.next_inode = next_inode.into();
        self.accept(tally, findings, self.needs_rebuild)
    }

    fn check_totals(&mut self, tally: Tally) -> Result<()> {
        let mut used = self.sound.blocks.clone();
        used.extend(&tally.data);
        (self.outcome.inodes, self.outcome.used_blocks) = (tally.inodes.len() as u64, used.len());
        self.totals.inodes = self.outcome.inodes.into();
        self.totals.used_blocks = self.outcome.used_blocks.into();
        if !self.needs_rebuild {
            let mut findings = Findings::default();
            allocation::check(&self.reader, &self.sound.tree, &used, &mut findings)?;
            if self.totals != self.recovered.anchor.totals {
                findings.safe(None, "the totals of blocks and inodes are wrong");
            }
            self.needs_rebuild = !findings.problems.is_empty();
            self.accept(&tally, findings, false)?;
        }
        if !tally.orphans.is_empty() {
            let count = tally.orphans.len();
            self.reader.observer.note(&format!("the next mount frees {count} deleted or truncated files"));
        }
        self.data = tally.data;
        Ok(())
    }
}

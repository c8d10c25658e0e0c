//! Finding every problem and its repair, without writing.
//!
//! Each check proposes local edits. The checks then run again over the edited items until none has
//! anything to add, so what a repair writes is something that they accept.

use super::block_set::BlockSet;
use super::census::Tally;
use super::count::Counter;
use super::data::{self, Verifier};
use super::findings::{Findings, Problem, Risk};
use super::names::Names;
use super::reader::Reader;
use super::records::{self, Stale};
use super::salvage::salvage;
use super::survey::Survey;
use super::tree::Tree;
use super::{Observer, Outcome, allocation};
use annealfs::address::Block;
use annealfs::device::Buffer;
use annealfs::fs::store::{Recovered, Totals};
use annealfs::fs::{Error, Result};
use annealfs::volume::{self, Disks, Volume};

/// Far more than the longest chain of one repair calling for another.
const MOST_ROUNDS: usize = 32;

pub struct Examination<'a> {
    pub reader: Reader<'a>,
    pub outcome: Outcome,
    pub stale: Stale,
    pub recovered: Recovered,
    pub survey: Survey,
    /// Whether the tree must change.
    pub needs_rebuild: bool,
    /// The blocks of the files as they are after the repair.
    pub data: BlockSet,
    /// The blocks that a repair must not put anything new in: what it could need if it is run again.
    pub taken: BlockSet,
    pub bad_blocks: Vec<Block>,
    /// The new blocks for damaged ones of files, each with what it should hold.
    pub rescued: Vec<(Block, Buffer)>,
    /// The source and the target of each block to be copied.
    pub copies: Vec<(Block, Block)>,
    /// As they are after the repair, but for the count of blocks.
    pub totals: Totals,
}

pub fn options(writable: bool) -> volume::Options {
    volume::Options { writable, logging: false, read_ahead_bytes: 0, ..volume::Options::default() }
}

pub fn examine<'a>(disks: &Disks, verify_data: bool, observer: &'a dyn Observer) -> Result<Examination<'a>> {
    let (volume, mut findings) =
        (Volume::open_for_repair(disks.clone(), options(false))?, Findings::default());
    let stale = records::check_copies(&volume, observer, &mut findings);
    let recovered = records::replay(&volume, observer, &mut findings);
    let (anchor, replayed) = (recovered.anchor, recovered.nodes.clone());
    let area = anchor.area(&volume);
    let reader = Reader { volume, area, observer, replayed };
    // The records that are lost may have freed and reused blocks that the files still point at.
    let verify_data = verify_data || recovered.is_damaged;

    let whole = Tree::default();
    let mut census = Counter::new(&reader, &whole, &anchor.hash_key, verify_data);
    let mut survey = Survey::walk(&reader, anchor.root, |key, value| census.add(key, value))?;
    let mut counted = census.finish()?;
    if !survey.tree.gaps.is_empty() {
        salvage(&reader, &mut survey, &counted.0.data, anchor.totals.used_blocks.get())?;
        drop(counted);
        counted = count(&reader, &survey.tree, &anchor.hash_key, verify_data)?;
    }
    findings.problems.append(&mut survey.findings.problems);
    let mut examination = Examination {
        outcome: Outcome { blocks: area.len, ..Outcome::default() },
        needs_rebuild: !survey.tree.gaps.is_empty(),
        data: BlockSet::default(),
        taken: survey.blocks.clone(),
        bad_blocks: Vec::new(),
        rescued: Vec::new(),
        copies: Vec::new(),
        totals: anchor.totals,
        reader,
        stale,
        recovered,
        survey,
    };
    examination.settle(findings, counted)?;
    Ok(examination)
}

fn count(reader: &Reader, tree: &Tree, hash_key: &[u8; 16], verify_data: bool) -> Result<(Tally, Verifier)> {
    let mut census = Counter::new(reader, tree, hash_key, verify_data);
    tree.scan(reader, .., |key, value| census.add(key, value))?;
    census.finish()
}

impl Examination<'_> {
    fn settle(&mut self, mut findings: Findings, (mut tally, mut verifier): (Tally, Verifier)) -> Result<()> {
        findings.problems.append(&mut tally.findings.problems);
        findings.edits = std::mem::take(&mut tally.findings.edits);
        self.taken.extend(&tally.data);
        let mut is_changed = self.accept(&tally, findings, false)?;
        if !verifier.bad.is_empty() {
            self.bad_blocks = verifier.bad.iter().map(|bad| bad.block).collect();
            let (tree, mut findings) = (&mut self.survey.tree, Findings::default());
            self.rescued =
                data::rescue(&self.reader, tree, &mut verifier.bad, &mut self.taken, &mut findings)?;
            data::give_up(&self.reader, &mut self.survey.tree, &verifier.bad, &mut findings)?;
            self.accept(&tally, findings, false)?;
            is_changed = true;
        }
        drop(verifier);
        for _ in 0..MOST_ROUNDS {
            if !is_changed && !self.check_blocks(&tally)? && !self.check_names(&tally)? {
                return self.check_totals(tally);
            }
            self.needs_rebuild = true;
            drop(tally);
            tally = count(&self.reader, &self.survey.tree, &self.recovered.anchor.hash_key, false)?.0;
            // What the first round said of lost items need not be said again.
            let edits = std::mem::take(&mut tally.findings.edits);
            is_changed = self.accept(&tally, Findings { edits, ..Findings::default() }, true)?;
        }
        Err(Error::damaged("the metadata contradicts itself in ways that do not settle"))
    }

    /// Reports the problems, takes on the edits, and returns whether there were any. Counts that
    /// are wrong only because of earlier edits are no news.
    fn accept(&mut self, tally: &Tally, findings: Findings, follows_edits: bool) -> Result<bool> {
        let names = Names::new(&self.reader, &self.survey.tree, tally);
        for (ino, Problem { risk, text }) in findings.problems {
            if follows_edits && risk == Risk::Safe {
                continue;
            }
            let text = match ino {
                Some(ino) => format!("{}: {text}", names.describe(ino)?),
                None => text,
            };
            let problem = Problem { risk, text };
            self.reader.observer.problem(&problem);
            self.outcome.problems.push(problem);
        }
        let is_changed = !findings.edits.is_empty();
        self.survey.tree.edits.extend(findings.edits);
        Ok(is_changed)
    }

    fn check_blocks(&mut self, tally: &Tally) -> Result<bool> {
        let Survey { tree, blocks: nodes, .. } = &mut self.survey;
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
        let names = Names::new(&self.reader, &self.survey.tree, tally);
        let next_inode = names.next_inode(self.totals.next_inode.get());
        let findings = names.check(next_inode)?;
        self.totals.next_inode = next_inode.into();
        self.accept(tally, findings, self.needs_rebuild)
    }

    fn check_totals(&mut self, tally: Tally) -> Result<()> {
        let mut used = self.survey.blocks.clone();
        used.extend(&tally.data);
        (self.outcome.inodes, self.outcome.used_blocks) = (tally.inodes.len() as u64, used.len());
        self.totals.inodes = self.outcome.inodes.into();
        self.totals.used_blocks = self.outcome.used_blocks.into();
        if !self.needs_rebuild {
            let mut findings = Findings::default();
            allocation::check(&self.reader, &self.survey.tree, &used, &mut findings)?;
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

//! Going through changed regions in the order in which `tar`, `cp -r` and `grep -r` read them.
//!
//! Directories are listed depth first. The tour goes only where something has changed, and on from
//! there for as long as it finds disorder, so that small directories are laid down with their neighbours.

use super::survey::Survey;
use crate::fs::region::{Region, SMALL_FILE_BLOCKS};
use crate::fs::tree::{Attempt, Kind, Nodes};
use crate::fs::{Entry, FileKind, Ino, Inode, Result};
use rustc_hash::FxHashSet;
use std::collections::BTreeSet;

/// An entry without data counts as this many blocks of a run, which bounds a tour through such.
const ENTRY_BLOCKS: u64 = 2;

pub struct Tour {
    /// The regions of large files that are still to be surveyed, the next last.
    files: Vec<Region>,
    listings: BTreeSet<Region>,
    /// The directory and the position of each entry that leads to one of `listings`.
    ways: BTreeSet<(Ino, u64)>,
    /// The directories that are being listed, each with its next position.
    stack: Vec<(Ino, u64)>,
    /// For how many more blocks the tour goes on where nothing has changed.
    reach: u64,
    /// The files with several names that have been placed under one that is not their newest.
    placed: FxHashSet<Ino>,
    pub directories: FxHashSet<Ino>,
}

fn next_entry(tree: &impl Nodes, directory: Ino, position: u64) -> Attempt<Option<(u64, Option<Entry>)>> {
    let first = directory.key(Kind::Entry, position);
    let found = tree.range(first, first.at(Entry::POSITION_LIMIT), 1)?.pop();
    Ok(found.map(|(key, value)| (key.offset, Entry::decode(key.offset, value))))
}

impl Tour {
    /// `regions` are in order.
    pub fn new(survey: &mut Survey, regions: &[Region]) -> Result<Self> {
        let reader = survey.reader;
        let (mut files, mut listings, mut ways) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
        for &region in regions.iter().rev() {
            let inode = survey
                .approach(region.ino().key(Kind::Inode, 0))
                .and_then(|()| reader.filesystem.inode(region.ino()));
            let mut next = reader.tolerate(inode)?.filter(|inode| inode.links > 0);
            files.extend(next.take_if(|inode| !inode.is_directory()).map(|_| region));
            listings.extend(next.is_some().then_some(region));
            while let Some(inode) =
                next.filter(|it| it.ino != Ino::ROOT && ways.insert((it.parent, it.position)))
            {
                next = reader.tolerate(reader.filesystem.inode(inode.parent))?;
            }
        }
        let (stack, placed, directories) = (vec![(Ino::ROOT, 0)], <_>::default(), <_>::default());
        Ok(Self { files, listings, ways, stack, reach: 0, placed, directories })
    }

    /// Surveys a little more, and returns whether anything was left to.
    pub fn advance(&mut self, survey: &mut Survey) -> Result<bool> {
        if let Some(region) = self.files.pop() {
            survey.reader.clone().tolerate(survey.add(region.ino(), region.blocks(), region))?;
        } else if let Some((directory, position)) = self.stack.pop() {
            if survey.reader.clone().tolerate(self.list(survey, directory, position))?.is_some() {
                return Ok(true);
            }
        } else {
            survey.cut();
            return Ok(false);
        }
        survey.cut();
        Ok(true)
    }

    /// The first position from `position` on that the tour must not pass over.
    fn next_wanted(&self, directory: Ino, position: u64) -> Option<u64> {
        let regions = Region::of_entry(directory, position)..=Region::of_entry(directory, u64::MAX);
        let listed = self.listings.range(regions).next().map(|region| region.positions().start.max(position));
        let way = self.ways.range((directory, position)..=(directory, u64::MAX)).next().map(|way| way.1);
        listed.into_iter().chain(way).min()
    }

    /// Visits the next entry of a directory.
    fn list(&mut self, survey: &mut Survey, directory: Ino, position: u64) -> Result<()> {
        let store = &survey.reader.filesystem.store;
        if self.reach == 0 && position == 0 && self.next_wanted(directory, 0).is_none() {
            survey.cut();
            return Ok(());
        }
        survey.approach(directory.key(Kind::Entry, position))?;
        let Some((position, entry)) = store.query(|tree| next_entry(tree, directory, position))? else {
            return Ok(());
        };
        let wanted = self.next_wanted(directory, position);
        if self.reach == 0 && wanted != Some(position) {
            self.stack.extend(wanted.map(|wanted| (directory, wanted)));
            survey.cut();
            return Ok(());
        }
        self.stack.push((directory, position + 1));
        self.reach = self.reach.saturating_sub(ENTRY_BLOCKS);
        entry.map_or(Ok(()), |entry| self.visit(survey, directory, &entry))
    }

    fn visit(&mut self, survey: &mut Survey, directory: Ino, entry: &Entry) -> Result<()> {
        let reader = survey.reader;
        if entry.kind == FileKind::Directory && self.reach == 0 && self.next_wanted(entry.ino, 0).is_none() {
            survey.cut();
            return Ok(());
        }
        survey.approach(entry.ino.key(Kind::Inode, 0))?;
        let inode = reader.filesystem.inode(entry.ino)?;
        let is_newest_name = (inode.parent, inode.position) == (directory, entry.position);
        if inode.is_directory() {
            // Only one entry leads to it, whatever the image holds, so the tour cannot go in circles.
            self.stack.extend(is_newest_name.then_some((inode.ino, 0)));
        } else if inode.blocks > SMALL_FILE_BLOCKS {
            survey.cut();
        } else if inode.blocks > 0 && (is_newest_name || self.adopts(survey, &inode)?) {
            self.directories.insert(directory);
            self.reach =
                match survey.add(inode.ino, 0..u64::MAX, Region::of_entry(directory, entry.position))? {
                    true => self.reach.saturating_sub(inode.blocks),
                    false => reader.costs.long_run_blocks(),
                };
        }
        Ok(())
    }

    /// A file lies under its newest name or, once that is gone, under the first that is met.
    fn adopts(&mut self, survey: &Survey, file: &Inode) -> Result<bool> {
        let newest =
            survey.reader.filesystem.store.query(|tree| Entry::load(tree, file.parent, file.position))?;
        Ok(newest.is_none_or(|entry| entry.ino != file.ino)
            && (file.links == 1 || self.placed.insert(file.ino)))
    }
}

//! Finds the nodes and the blocks that a habit's steps would read in today's tree.

use super::links;
use crate::address::{BLOCK_BYTES, Span};
use crate::fs::file::extent;
use crate::fs::store::State;
use crate::fs::tree::{self, Key, Kind, Node, Nodes, Pointer};
use crate::fs::{Entry, FileKind, Filesystem, Ino, Inode, Owners, blob};
use crate::learn::{Ask, Habit, MOST_STEPS, Resolved, Step};
use crate::volume::{Error, Result, Supervisor};
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;

/// So many entries or extents are looked at under one hold of the tree.
const ITEMS_AT_ONCE: usize = 128;
/// A listing may be of any length, so the work for one habit is bounded as a whole.
const MOST_QUERIES: usize = 8 * MOST_STEPS;
const MOST_SPANS: usize = 2 * MOST_STEPS;
/// A listing takes a round trip for its entries and one for its end, and so many entries cost as much as one more.
const TRIPS_PER_LISTING: u64 = 2;
const ENTRIES_PER_TRIP: u64 = 4;
/// Each costs a pass over the steps.
const MOST_RETARGETS: usize = 64;

/// A tree that notes which of its nodes are looked at.
struct Watched<'a> {
    state: &'a State,
    /// Each with a key to which it is on the way.
    nodes: RefCell<Vec<(Key, Pointer)>>,
}

impl Nodes for Watched<'_> {
    fn root(&self) -> Pointer {
        self.state.root()
    }

    fn node(&self, pointer: Pointer) -> tree::Attempt<&Node> {
        let (node, mut nodes) = (self.state.node(pointer)?, self.nodes.borrow_mut());
        if !nodes.iter().rev().take(8).any(|&(_, known)| known == pointer) {
            nodes.push((node.len().checked_sub(1).map_or(Key::MIN, |last| node.key(last)), pointer));
        }
        Ok(node)
    }
}

struct Resolver<'a> {
    filesystem: &'a Filesystem,
    resolved: Resolved,
    owners: Owners,
    /// The names of the latest path that were found, each with its inode.
    trail: Vec<(Vec<u8>, Inode)>,
    queries: usize,
    /// So many blocks on each side of a read count as read too.
    margin: u64,
}

impl Resolver<'_> {
    /// What is damaged counts as absent: it shows when a program asks for it.
    fn query<T>(&mut self, mut work: impl FnMut(&Watched) -> tree::Attempt<Option<T>>) -> Option<T> {
        self.queries += 1;
        (self.queries <= MOST_QUERIES && self.resolved.homes.len() < MOST_SPANS).then_some(())?;
        let watched = self.filesystem.store.query(|state| {
            let tree = Watched { state, nodes: RefCell::default() };
            Ok((work(&tree)?, tree.nodes.into_inner()))
        });
        let (found, nodes) = watched.ok()?;
        for (key, pointer) in nodes {
            let node = Span::new(pointer.home(), 1);
            self.owners.add_node(key, pointer, self.filesystem.store.area());
            self.resolved.push(node);
            self.resolved.nodes.insert(node);
        }
        found
    }

    fn find(&mut self, path: &[u8]) -> Option<Inode> {
        let (index, mut depth) = (self.filesystem.parts.index, 0);
        for name in path.split(|&byte| byte == b'/').skip(1) {
            if self.trail.get(depth).is_none_or(|(known, _)| known != name) {
                self.trail.truncate(depth);
                let directory = self.trail.last().map_or(Ino::ROOT, |(_, inode)| inode.ino);
                let inode = self.query(|tree| {
                    let Some(entry) = index.find(tree, directory, name)?.entry else { return Ok(None) };
                    // The kernel asks for ACLs and capabilities.
                    tree.get(entry.ino.key(Kind::Attributes, 0))?;
                    entry.inode(tree).map(Some)
                })?;
                self.trail.push((name.to_vec(), inode));
            }
            depth += 1;
        }
        match depth {
            0 => self.query(|tree| Inode::load(tree, Ino::ROOT).map(Some)),
            _ => Some(self.trail[depth - 1].1.clone()),
        }
    }

    fn list(&mut self, directory: Ino) {
        let mut next = Some(0);
        while let Some(position) = next {
            let first = directory.key(Kind::Entry, position);
            next = self.query(|tree| {
                let items = tree.range(first, first.at(u64::MAX), ITEMS_AT_ONCE)?;
                for entry in items.iter().filter_map(|(key, value)| Entry::decode(key.offset, value)) {
                    entry.inode(tree)?;
                }
                Ok(items.get(ITEMS_AT_ONCE - 1).and_then(|(key, _)| key.offset.checked_add(1)))
            });
        }
    }

    fn read(&mut self, file: &Inode, step: &Step) {
        let (asked, area) = (step.blocks_of(file.size.div_ceil(BLOCK_BYTES)), self.filesystem.store.area());
        let margin = if asked.is_empty() { 0 } else { self.margin };
        let mut blocks = asked.start.saturating_sub(margin)..asked.end.saturating_add(margin);
        while let Some(extents) = self.query(|tree| match file.blocks {
            0 => blob::load(tree, file.ino, Kind::Inline).map(|_| None),
            _ => extent::within(tree, file.ino, &blocks, ITEMS_AT_ONCE).map(Some),
        }) {
            let written = extents.iter().filter(|it| it.is_written() && area.encloses(it.span));
            for extent in written {
                self.resolved.push(extent.span);
                self.owners.add_extent(file.ino, extent);
            }
            let Some(last) = extents.get(ITEMS_AT_ONCE - 1) else { break };
            blocks.start = last.end();
        }
    }

    /// Has each directory listed before the first of its names, where that gives them to the kernel
    /// sooner than looking them up would. Returns whether any step was added.
    fn add_listings(&mut self, steps: &mut Vec<Step>) -> bool {
        // For each directory: the first step that looks into it, how many names are found there, and whether
        // it has been listed by then.
        let mut directories = FxHashMap::<&[u8], (usize, u64, bool)>::default();
        for (index, step) in steps.iter().enumerate() {
            let above = &step.path[..step.path.iter().rposition(|&byte| byte == b'/').unwrap_or(0)];
            match step.ask {
                Ask::List => _ = directories.entry(&step.path).or_insert((index, 0, true)),
                Ask::Look if self.find(&step.path).is_some() => {
                    directories.entry(above).or_insert((index, 0, false)).1 += 1
                }
                _ => {}
            }
        }
        let mut listings = Vec::new();
        for (path, (first, found, _)) in directories.into_iter().filter(|(_, (.., is_listed))| !is_listed) {
            if self.find(path).is_some_and(|inode| found > TRIPS_PER_LISTING + inode.size / ENTRIES_PER_TRIP)
            {
                listings.push((first, Step { path: path.into(), ask: Ask::List }));
            }
        }
        listings.truncate(MOST_STEPS - steps.len());
        let has_added = !listings.is_empty();
        listings.extend(steps.drain(..).enumerate());
        listings.sort_by_key(|&(position, _)| position);
        steps.extend(listings.into_iter().map(|(_, step)| step));
        has_added
    }

    /// The symlink's target, if that is what `path` names.
    fn target(&mut self, path: &[u8]) -> Option<Vec<u8>> {
        let link = self.find(path).filter(|inode| inode.kind == FileKind::Symlink)?;
        self.query(|tree| blob::load(tree, link.ino, Kind::Inline).map(Some))
    }
}

impl Filesystem {
    /// Where `habit` lies today. If a symlink that it goes through has changed, the habit follows.
    pub fn resolve(&self, habit: &mut Habit, supervisor: &dyn Supervisor) -> Result<Resolved> {
        self.resolve_owners(habit, Owners::default(), supervisor).map(|(resolved, _)| resolved)
    }

    /// The same, and it tells `owners` whose the blocks are.
    pub fn resolve_owners(
        &self,
        habit: &mut Habit,
        owners: Owners,
        supervisor: &dyn Supervisor,
    ) -> Result<(Resolved, Owners)> {
        self.resolve_around(habit, 0, owners, supervisor)
    }

    /// The same, with `margin` blocks on each side of every read.
    pub(in crate::fs) fn resolve_around(
        &self,
        habit: &mut Habit,
        margin: u64,
        owners: Owners,
        supervisor: &dyn Supervisor,
    ) -> Result<(Resolved, Owners)> {
        let resolver = |owners| Resolver {
            filesystem: self,
            resolved: Resolved::default(),
            owners,
            trail: Vec::new(),
            queries: 0,
            margin,
        };
        let (mut steps, mut scout, mut retargets) = (habit.steps(), resolver(Owners::default()), 0);
        for index in 0..steps.len() {
            let Step { path, ask: Ask::Link(old) } = steps[index].clone() else { continue };
            if let Some(new) = scout.target(&path).filter(|new| **new != *old && retargets < MOST_RETARGETS) {
                links::retarget(&mut steps, &path, &old, &new);
                (steps[index].ask, retargets) = (Ask::Link(new.into()), retargets + 1);
            }
        }
        if (habit.figures.is_none() && scout.add_listings(&mut steps)) || retargets > 0 {
            habit.rephrase(&steps);
        }

        let (mut resolver, mut files, mut reads) = (resolver(owners), FxHashSet::default(), [0, 0]);
        for (number, step) in steps.iter().enumerate() {
            if number % ITEMS_AT_ONCE == 0 && !supervisor.proceed() {
                return Err(Error::Stopped);
            }
            let inode = resolver.find(&step.path);
            reads[usize::from(inode.is_some())] += usize::from(matches!(step.ask, Ask::Read { .. }));
            let Some(inode) = inode else { continue };
            files.extend((!inode.is_directory()).then_some(inode.ino));
            match (&step.ask, inode.kind) {
                (Ask::List, FileKind::Directory) => resolver.list(inode.ino),
                (Ask::Read { .. }, FileKind::File) => resolver.read(&inode, step),
                (Ask::Link(_), _) => drop(resolver.target(&step.path)),
                _ => {}
            }
        }
        (resolver.resolved.files, resolver.resolved.is_dormant) = (files.len() as u64, reads[0] > reads[1]);
        Ok((resolver.resolved, resolver.owners))
    }
}

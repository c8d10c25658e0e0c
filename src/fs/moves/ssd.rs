//! What the SSD should hold: every node, then what habits read, then the files that are read again.

use super::Owners;
use crate::address::{Span, SpanSet};
use crate::fs::Filesystem;
use crate::fs::tree::{Key, Nodes, Pointer, arrange};
use crate::learn::Habit;
use crate::volume::{Error, Rank, Result, Supervisor};

/// So many nodes are copied at a time, and at most when a filesystem is closed.
const NODES_AT_ONCE: usize = 4096;
/// The kernel reads around what a program asks for, a little differently each time, and one block that
/// is lacking wakes the disk. This is twice as far as it goes.
const MARGIN_BLOCKS: u64 = 64;

/// Lets the last work of a filesystem go ahead at once.
struct Closing<'a>(&'a Filesystem);

impl Supervisor for Closing<'_> {
    fn in_use(&self, span: Span) -> Result<Vec<Span>> {
        self.0.in_use(span)
    }

    fn proceed(&self) -> bool {
        true
    }
}

impl Filesystem {
    /// Each comes with a key to which it is on the way. Returns whether all found room.
    fn copy_nodes(&self, nodes: &[(Key, Pointer)], supervisor: &dyn Supervisor) -> Result<bool> {
        for nodes in nodes.chunks(NODES_AT_ONCE) {
            let homes: Vec<Span> = nodes.iter().map(|(_, pointer)| Span::new(pointer.home(), 1)).collect();
            let mut owners = Owners::of(homes.iter().copied());
            nodes.iter().for_each(|&(key, pointer)| owners.add_node(key, pointer, self.store.area()));
            if !self.volume().copy_to_ssd(&homes, Rank::Metadata, &self.checking(supervisor, owners))? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Copies every node that the SSD lacks, and gives up the copies of those that are gone. It reads no
    /// leaf that the SSD has. Returns whether all found room.
    pub fn copy_tree_to_ssd(&self, supervisor: &dyn Supervisor) -> Result<bool> {
        self.store.checkpoint()?;
        self.store.take_written();
        let (volume, mut next) = (self.volume(), Some(Key::MIN));
        let (mut gone, mut lacking, mut has_room) = (volume.on_ssd(Rank::Metadata), Vec::new(), true);
        while let Some(low) = next {
            supervisor.proceed().then_some(()).ok_or(Error::Stopped)?;
            let (root, siblings) =
                self.store.query(|tree| Ok((tree.root(), arrange::siblings(tree, low)?)))?;
            let above = siblings.ancestors.iter().map(|&(_, pointer)| pointer).chain([root]);
            for (key, pointer) in above.map(|pointer| (low, pointer)).chain(siblings.leaves) {
                let home = Span::new(pointer.home(), 1);
                gone.remove(home);
                lacking.extend((has_room && !volume.not_on_ssd(home).is_empty()).then_some((key, pointer)));
            }
            next = siblings.high.filter(|&high| high > low);
            if lacking.len() >= NODES_AT_ONCE || next.is_none() {
                has_room &= self.copy_nodes(&std::mem::take(&mut lacking), supervisor)?;
            }
        }
        volume.drop_from_ssd(&gone, &self.checking(supervisor, Owners::default())).map(|()| has_room)
    }

    /// Copies the nodes that have been written since they were last copied.
    pub fn copy_written_to_ssd(&self, supervisor: &dyn Supervisor) -> Result<bool> {
        self.store.checkpoint()?;
        match self.store.take_written() {
            Some(nodes) => self.copy_nodes(&nodes, supervisor),
            None => self.copy_tree_to_ssd(supervisor),
        }
    }

    /// Does that for the last time, unless it would keep an unmount waiting. The next mount does the rest.
    pub(in crate::fs) fn top_up_ssd(&self) -> Result<()> {
        self.store.checkpoint()?;
        let nodes = self.store.take_written().filter(|nodes| nodes.len() <= NODES_AT_ONCE);
        self.copy_nodes(&nodes.unwrap_or_default(), &Closing(self)).map(drop)
    }

    /// The blocks of files that `habit` reads, and whose those of `owners` are.
    fn data_of(
        &self,
        habit: &Habit,
        owners: Owners,
        supervisor: &dyn Supervisor,
    ) -> Result<(Vec<Span>, Owners)> {
        let (resolved, owners) =
            self.resolve_around(&mut habit.clone(), MARGIN_BLOCKS, owners, supervisor)?;
        Ok((resolved.homes.iter().flat_map(|&home| resolved.nodes.missing(home)).collect(), owners))
    }

    /// Copies what `habit` reads, and returns whether all found room.
    pub fn copy_habit_to_ssd(&self, habit: &Habit, rank: Rank, supervisor: &dyn Supervisor) -> Result<bool> {
        let homes = self.data_of(habit, Owners::default(), supervisor)?.0;
        let lacking: Vec<Span> = homes.into_iter().flat_map(|home| self.volume().not_on_ssd(home)).collect();
        if lacking.is_empty() {
            return Ok(true);
        }
        let owners = self.data_of(habit, Owners::of(lacking.iter().copied()), supervisor)?.1;
        self.volume().copy_to_ssd(&lacking, rank, &self.checking(supervisor, owners))
    }

    /// Gives up the SSD's copies of deleted files, and of what none of `habits` reads any more. Returns
    /// the habits that it lacks something of.
    pub fn weed_ssd<'a>(&self, habits: &'a [Habit], supervisor: &dyn Supervisor) -> Result<Vec<&'a Habit>> {
        let (volume, mut lacking) = (self.volume(), Vec::new());
        let mut unwanted: SpanSet = volume.on_ssd(Rank::Habit);
        for habit in habits {
            let homes = self.data_of(habit, Owners::default(), supervisor)?.0;
            homes.iter().for_each(|&home| unwanted.remove(home));
            lacking.extend(homes.iter().any(|&home| !volume.not_on_ssd(home).is_empty()).then_some(habit));
        }
        for homes in volume.on_ssd(Rank::File).runs() {
            homes
                .without(self.in_use(homes)?.into_iter())
                .into_iter()
                .for_each(|free| drop(unwanted.insert(free)));
        }
        volume.drop_from_ssd(&unwanted, &self.checking(supervisor, Owners::default())).map(|()| lacking)
    }

    /// Lets go of the SSD, once the disk has been found to have all that it has.
    pub fn detach_ssd(&self, supervisor: &dyn Supervisor) -> Result<()> {
        self.store.checkpoint()?;
        self.volume().detach_ssd(&self.checking(supervisor, Owners::default()))
    }
}

//! What a round asks of a volume: exchanges of cylinders, and copies in the hot area.

use super::mirror::Member;
use super::{Progress, Result, Supervisor, Verdict, Volume};
use crate::address::{BLOCK_SIZE, Block, Cylinder, Span};
use crate::device::{Buffer, Upkeep};
use crate::layout::HotTable;
use std::time::Duration;

/// Answers for the hot area too, of which the layers above know nothing.
struct WithSlots<'a>(&'a Member, &'a dyn Supervisor);

impl Supervisor for WithSlots<'_> {
    fn in_use(&self, span: Span) -> Result<Vec<Span>> {
        let Member { disk, copies, .. } = self.0;
        let (area, mut used) = (disk.placement().hot_area, Vec::new());
        if let Some(part) = span.overlap(area) {
            let slots = copies.occupied();
            // The table on disk must name no slot that is left behind.
            copies.store(disk)?;
            used = part.without(slots.missing(part).into_iter());
        }
        if let Some(part) = span.overlap(disk.usable) {
            used.extend(self.1.in_use(part)?);
        }
        Ok(used)
    }

    fn proceed(&self) -> bool {
        self.1.proceed()
    }

    fn prepare(&self, coming: &[Span]) -> Result<()> {
        self.1.prepare(coming)
    }

    fn suspects(&self, span: Span, data: &[u8]) -> Vec<Block> {
        self.1.suspects(span, data)
    }

    fn verify(&self, blocks: &[Block]) -> Result<Vec<Verdict>> {
        self.1.verify(blocks)
    }
}

impl Volume {
    /// Returns when `upkeep` may do its next piece; see [`crate::device::Queue::await_turn`].
    pub fn await_turn(&self, upkeep: &mut Upkeep, sleep: impl FnMut(Duration) -> bool) {
        // The disk that moves is left alone by programs' reads, so it need not wait for them.
        let moving = self.parts.members.whole().into_iter().find(|member| member.is_moving());
        let member = moving.unwrap_or_else(|| self.leader());
        if member.disk.raw.queue.is_owed_flush() {
            // A disk that fails here refuses the work's next write.
            let _ = self.parts.members.flush(&self.context);
        }
        member.disk.raw.queue.await_turn(upkeep, sleep);
    }

    pub fn progress(&self) -> Progress {
        self.leader().disk.progress()
    }

    /// Stores a plan for [`Volume::run_exchanges`], after any that is pending. Exchanges for which
    /// the map has no room are left off its end.
    pub fn plan_exchanges(&self, exchanges: &[(Cylinder, Cylinder)]) -> Result<()> {
        let member = self.leader();
        self.parts.members.bear(&member, member.disk.plan_exchanges(exchanges))
    }

    /// Carries out the pending plan. A stop keeps the rest of it; a bad sector drops it.
    pub fn run_exchanges(&self, supervisor: &dyn Supervisor) -> Result<()> {
        let member = self.leader();
        self.parts
            .members
            .bear(&member, member.disk.run_exchanges(&self.context, &WithSlots(&member, supervisor)))
    }

    /// The cylinders that no plan may move.
    pub fn pinned_cylinders(&self) -> Vec<Cylinder> {
        self.leader().disk.pinned_cylinders()
    }

    /// Counts one more finished round.
    pub fn count_round(&self) -> Result<()> {
        self.parts.members.change(|member| member.disk.count_round())
    }

    /// Whether a copy is stored in this block of the hot area.
    pub fn stores_copy(&self, block: Block) -> bool {
        self.leader().copies.occupied().missing(Span::new(block, 1)).is_empty()
    }

    /// The most runs that a hot table may have.
    pub fn most_hot_runs(&self) -> usize {
        self.leader().copies.most_runs
    }

    /// Makes `target` the hot table, less bad slots and the blocks that are written meanwhile or are bad.
    /// The copies of bad homes stay where they are.
    pub fn rearrange_hot(&self, target: &HotTable, supervisor: &dyn Supervisor) -> Result<()> {
        self.rearrange_hot_with(target, supervisor, &|_| {})
    }

    /// The same. `progress` is told how many blocks have been copied.
    pub fn rearrange_hot_with(
        &self,
        target: &HotTable,
        supervisor: &dyn Supervisor,
        progress: &dyn Fn(u64),
    ) -> Result<()> {
        let member @ Member { disk, copies, .. } = &*self.leader();
        self.parts
            .members
            .bear(member, copies.arranger(&self.context, disk, supervisor).lay_down(target, progress))
    }

    /// Each copy of `block` that can be read, its home on a mirror's other disk among them. None of them is checked.
    pub fn copies_of(&self, block: Block) -> Vec<Buffer> {
        let (members, own) = (&self.parts.members, self.leader().seat);
        let read_home = |member: &Member| {
            let (mut home, span) = (Buffer::zeroed(BLOCK_SIZE), self.span(block, BLOCK_SIZE).ok()?);
            members.read_on(&self.context, member, span, &mut home).ok().map(|()| home)
        };
        let whole = members.whole();
        let homes = whole.iter().filter(|member| member.seat != own).filter_map(|member| read_home(member));
        let hot = whole.iter().flat_map(|it| it.copies.read_all(&self.context, &it.disk, block));
        let on_ssd = self.parts.ssd.in_use().and_then(|ssd| {
            let mut copy = Buffer::zeroed(BLOCK_SIZE);
            ssd.read(ssd.copies_of(&[Span::new(block, 1)])?.first()?, &mut copy).ok().map(|()| copy)
        });
        homes.chain(hot).chain(on_ssd).collect()
    }

    /// Compares every copy with its home, gives up those that are bad, and returns how many blocks that
    /// concerned.
    pub fn check_copies(&self, supervisor: &dyn Supervisor) -> Result<u64> {
        let (members, mut bad) = (&self.parts.members, 0);
        for member in members.whole() {
            let checked = member.copies.arranger(&self.context, &member.disk, supervisor).check();
            members.bear(&member, checked.map(|count| bad += count))?;
        }
        bad += self.keep_ssd(supervisor, |_, keeper| keeper.check())?;
        self.store_ssd();
        Ok(bad)
    }
}

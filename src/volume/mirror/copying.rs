//! Copying to a disk what it has missed, while programs read and write.
//!
//! - It says that it is behind, and has no anchor, before any block of it changes.
//! - From then on it gets every write, so only what is marked and in use is left to copy.
//! - A mark goes only once its region is durable there, and no clone of either disk from before that
//!   matches the other's generation.
//! - It says that it is paired only once it has everything, and before its partner does.

use super::relation::shown;
use super::roster::{Role, Roster};
use super::{Member, Members, Standing};
use crate::address::{BLOCK_SIZE, Span};
use crate::device::Buffer;
use crate::volume::{Context, Error, Record, Result, Superblock, Supervisor, Volume, bytes};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// The most that is copied at once, and so the longest that a write waits behind it.
const PIECE_BLOCKS: u64 = 256;
/// The marks are stored each time this share of the work is done, which bounds what a cut loses.
const STORES: u64 = 16;
/// But at least after this many blocks: some seconds of copying, against a tenth of one for storing.
const MOST_UNSTORED_BLOCKS: u64 = 1 << 18;

/// The piece that is being copied, and whether it was written meanwhile.
#[derive(Default)]
pub(super) struct Watch {
    piece: Span,
    is_written: AtomicBool,
}

impl Watch {
    pub fn note(&self, written: Span) {
        if written.overlap(self.piece).is_some() {
            self.is_written.store(true, SeqCst);
        }
    }
}

struct Copier<'a> {
    members: &'a Members,
    context: &'a Context,
    from: &'a Member,
    to: &'a Member,
    buffers: [Buffer; 2],
}

impl Copier<'_> {
    fn lost(&self) -> Error {
        Error::Invalid(format!("{} failed while it was being copied to", shown(&self.to.path)))
    }

    /// Takes both disks to a new generation. Each state in between matches the one before it.
    fn step(&self, roster: &mut Option<Roster>) -> Result<()> {
        let (Some(roster), Self { from, to, .. }) = (roster, self) else { return Ok(()) };
        let next = roster.stepped();
        next.in_role(Role::Behind).write(&to.disk, to.seat)?;
        *roster = next.without_previous();
        roster.write(&from.disk, from.seat)?;
        roster.in_role(Role::Behind).write(&to.disk, to.seat)
    }

    fn begin(&self) -> Result<()> {
        let Self { members, from, to, .. } = *self;
        to.disk.thaw()?;
        let mut roster = members.roster.lock();
        members.part(&mut roster)?;
        self.step(&mut roster)?;
        drop(roster);
        to.disk.records.store_anchor(&to.disk.raw, &[])?;
        // Its journal, which would have ended some of its copies, is about to go.
        to.copies.table.outdate(members.usable);
        to.copies.store(&to.disk)?;
        to.disk.adopt_superblock(&from.disk.superblock())?;
        let (_no_writes, mut marks) = (members.gate.write(), members.marks.lock());
        marks.reunite();
        *to.standing.lock() = Standing::CatchingUp;
        Ok(())
    }

    fn copy(&mut self, piece: Span) -> Result<()> {
        let Self { members, context, from, to, .. } = *self;
        let [data, found] = self.buffers.each_mut().map(|buffer| buffer.scratch(bytes(piece.len)));
        *members.gate.write() = Watch { piece, is_written: false.into() };
        read_bearing_damage(context, from, piece, data)?;
        // Zeros are not written over zeros, which keeps the holes of a sparse image.
        let is_needless = data.iter().all(|&byte| byte == 0)
            && to.disk.read(context, piece, found).is_ok()
            && found == data;
        let watch = members.gate.write();
        if watch.is_written.load(SeqCst) {
            read_bearing_damage(context, from, piece, data)?;
        } else if is_needless {
            return Ok(());
        }
        to.disk.write(context, piece, data)
    }

    /// Takes the marks off regions that have been copied.
    fn store(&self, regions: &mut Vec<Span>) -> Result<()> {
        let (members, mut roster) = (self.members, self.members.roster.lock());
        members.marks.lock().age();
        // The copies are on the platter before the generation says so.
        self.to.disk.raw.flush(self.context)?;
        self.step(&mut roster)?;
        let mut marks = members.marks.lock();
        if self.to.standing() != Standing::CatchingUp {
            return Err(self.lost());
        }
        regions.drain(..).for_each(|region| marks.clear(region));
        drop(marks);
        members.part(&mut roster)
    }

    fn finish(&self) -> Result<()> {
        let Self { members, from, to, .. } = *self;
        for record in [Record::Learned, Record::Health] {
            let mut own = to.disk.records.lock(record);
            _ = own.read(&to.disk.raw);
            own.write(
                &to.disk.raw,
                &from.disk.records.lock(record).read(&from.disk.raw).unwrap_or_default(),
            )?;
        }
        to.disk.adopt_superblock(&from.disk.superblock())?;
        let Some(roster) = &mut *members.roster.lock() else { return Ok(()) };
        to.disk.records.store_anchor(&to.disk.raw, &from.disk.records.anchor())?;
        let paired = roster.in_role(Role::Paired);
        paired.write(&to.disk, to.seat)?;
        // From here on the marks are kept in memory. If the disk has failed meanwhile, they are stored again.
        let was_copied_to = self.to.standing() == Standing::CatchingUp;
        if was_copied_to {
            paired.write(&from.disk, from.seat)?;
            *roster = paired;
        }
        let mut marks = members.marks.lock();
        if self.to.standing() != Standing::CatchingUp {
            return Err(self.lost());
        }
        marks.missed = roster.missed;
        *to.standing.lock() = Standing::Whole;
        members.must_part.store(false, SeqCst);
        Ok(())
    }

    fn run(&mut self, supervisor: &dyn Supervisor, progress: &dyn Fn(u64, u64)) -> Result<()> {
        let proceed = || if supervisor.proceed() { Ok(()) } else { Err(Error::Stopped) };
        if self.to.standing() == Standing::Stale {
            self.begin()?;
        }
        let (regions, mut work, mut copied) = (self.members.marks.lock().regions(), Vec::new(), Vec::new());
        for region in regions {
            match supervisor.in_use(region)?.iter().map(|span| span.len).sum::<u64>() {
                0 => copied.push(region),
                blocks => {
                    work.push((self.from.disk.locate(Span::new(region.start, 1))[0].start, region, blocks))
                }
            }
        }
        work.sort_unstable();
        let total = work.iter().map(|&(.., blocks)| blocks).sum::<u64>();
        let (mut done, mut stored) = (0, 0);
        for (_, region, blocks) in work {
            let mut within = 0;
            for piece in pieces(supervisor.in_use(region)?) {
                progress(done + within.min(blocks), total);
                proceed()?;
                if self.to.standing() != Standing::CatchingUp {
                    return Err(self.lost());
                }
                self.copy(piece)?;
                within += piece.len;
            }
            done += blocks;
            copied.push(region);
            if done - stored >= (total / STORES).clamp(PIECE_BLOCKS, MOST_UNSTORED_BLOCKS) && done < total {
                proceed().and_then(|()| self.store(&mut copied))?;
                stored = done;
            }
        }
        progress(total, total);
        proceed()?;
        self.store(&mut copied).and_then(|()| self.finish())
    }
}

/// `used`, which is in order, with runs that touch made one, in pieces.
fn pieces(mut used: Vec<Span>) -> impl Iterator<Item = Span> {
    used.dedup_by(|next, run| {
        let touches = run.end() == next.start;
        run.len += if touches { next.len } else { 0 };
        touches
    });
    used.into_iter().flat_map(|span| span.chunks(PIECE_BLOCKS))
}

/// A block that cannot be read becomes zeros, which pass no check. What the other disk has there may be a
/// stale node, which would. If the disk answers nothing at all, that is an error.
fn read_bearing_damage(context: &Context, from: &Member, piece: Span, data: &mut [u8]) -> Result<()> {
    if from.disk.read(context, piece, data).is_ok() {
        return Ok(());
    }
    for (block, into) in piece.chunks(1).zip(data.chunks_mut(BLOCK_SIZE)) {
        if from.disk.read(context, block, into).is_err() {
            Superblock::read(&*from.disk.device)?;
            if let Err(error) = from.disk.read(context, block, into) {
                log::error!("block {} of {} cannot be copied: {error}", block.start, shown(&from.path));
                into.fill(0);
            }
        }
    }
    Ok(())
}

impl Volume {
    /// Whether a disk is there that [`Volume::catch_up`] would copy to.
    pub fn has_stale_disk(&self) -> bool {
        self.disks().iter().any(|disk| matches!(disk.standing, Standing::Stale | Standing::CatchingUp))
    }

    /// The regions, in order, in which catching up would overwrite what may still be good copies.
    pub fn to_be_overwritten(&self) -> Vec<Span> {
        let members = &self.parts.members;
        let was_whole = members.roster.lock().as_ref().is_some_and(|roster| roster.is_partner_new == 0);
        if was_whole && members.unmapped.lock().is_none() && self.has_stale_disk() {
            members.marks.lock().regions()
        } else {
            Vec::new()
        }
    }

    /// Makes a stale disk whole, if there is one. `progress` is told how many blocks are done, and of how
    /// many. After a stop or a cut it goes on from where it was.
    pub fn catch_up(&self, supervisor: &dyn Supervisor, progress: &dyn Fn(u64, u64)) -> Result<()> {
        let members = &*self.parts.members;
        let _alone = members.copying.lock();
        let unmapped = members.unmapped.lock().clone();
        unmapped.map_or(Ok(()), |disk| self.attach_locked(disk))?;
        let from = &*members.leader();
        let is_waiting =
            |to: &std::sync::Arc<Member>| matches!(to.standing(), Standing::Stale | Standing::CatchingUp);
        let Some(to) = members.in_seat(from.seat.other()).filter(is_waiting) else { return Ok(()) };
        self.check_writable()?;
        let mut copier = Copier { members, context: &self.context, from, to: &to, buffers: <_>::default() };
        copier.run(supervisor, progress).map_err(|error| {
            match to.has_failed() && members.expel(&to, &error) {
                true => copier.lost(),
                false => error,
            }
        })
    }
}

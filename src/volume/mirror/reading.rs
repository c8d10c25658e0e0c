//! Which disk is read.

use super::roster::Seat;
use super::{Member, Members};
use crate::address::{BLOCK_BYTES, Block, Span};
use crate::device::Buffer;
use crate::drive::Prospect;
use crate::volume::{Context, Error, Result, Superblock, Volume, bytes};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

impl Member {
    pub fn is_moving(&self) -> bool {
        self.disk.moving.is_locked()
    }

    pub fn prospect(&self, block: Block) -> Prospect {
        let ((backlog_ms, head), place) =
            (self.disk.raw.queue.backlog(), self.disk.locate(Span::new(block, 1))[0].start);
        Prospect { backlog_ms, head: Block(head / BLOCK_BYTES), place: Block(place.0) }
    }
}

impl Members {
    /// Both disks, if a read has the choice. One that is being rearranged is left to that.
    pub fn choice(&self) -> Result<[Arc<Member>; 2], Arc<Member>> {
        let all = self.all.read();
        match &all[..] {
            [only] => Err(only.clone()),
            [one, two] if one.is_sound() && two.is_sound() => match (one.is_moving(), two.is_moving()) {
                (true, false) => Err(two.clone()),
                (false, true) => Err(one.clone()),
                _ => Ok([one.clone(), two.clone()]),
            },
            _ => {
                drop(all);
                Err(self.leader())
            }
        }
    }

    /// The index of the one that will answer a read of `block` sooner.
    pub fn sooner(&self, both: &[Arc<Member>; 2], block: Block) -> usize {
        self.heads.lock().choose(&both[0].disk.costs, both.each_ref().map(|member| member.prospect(block)))
    }

    /// The member that will answer a read of `span` soonest, unless `context` is for one.
    pub fn reader(&self, context: &Context, span: Span) -> Arc<Member> {
        let soonest =
            || self.choice().map_or_else(|only| only, |both| both[self.sooner(&both, span.start)].clone());
        self.chosen(context).unwrap_or_else(soonest)
    }

    /// Reads from the disk that will answer soonest, or else from the other.
    pub fn read(&self, context: &Context, span: Span, buffer: &mut [u8]) -> Result<()> {
        let first = self.reader(context, span);
        self.read_on(context, &first, span, buffer).or_else(|error| {
            match self.in_seat(first.seat.other()).filter(|other| other.is_whole()) {
                Some(other) => self.read_on(context, &other, span, buffer),
                None => Err(error),
            }
        })
    }

    /// Reads from one disk, but for what a cut kept from it. A disk that answers nothing any more is given up.
    pub fn read_on(&self, context: &Context, member: &Member, span: Span, buffer: &mut [u8]) -> Result<()> {
        let is_dead =
            || self.is_mirror() && member.is_whole() && Superblock::read(&*member.disk.device).is_err();
        member
            .disk
            .read(context, span, buffer)
            .inspect_err(|error| _ = is_dead() && self.expel(member, error))?;
        if let Some(other) =
            self.is_unsettled.load(SeqCst).then(|| self.in_seat(member.seat.other())).flatten()
        {
            let held = member.lacks.read().missing(span);
            for part in span.without(held.into_iter()) {
                other.disk.read(
                    context,
                    part,
                    &mut buffer[bytes(part.start - span.start)..][..bytes(part.len)],
                )?;
            }
        }
        Ok(())
    }
}

impl Volume {
    /// How much has been read from this context's disk since it was opened.
    pub fn read_bytes(&self) -> u64 {
        self.leader().disk.read_blocks.load(Relaxed) * BLOCK_BYTES
    }

    /// Like [`Volume::read`], and tries one disk only: a verified read is to count and mend a failure.
    pub(in crate::volume) fn read_once(&self, start: Block, buffer: &mut [u8]) -> Result<()> {
        if buffer.is_empty() {
            return Ok(());
        }
        let (members, span) = (&self.parts.members, self.span(start, buffer.len())?);
        members.read_on(&self.context, &members.reader(&self.context, span), span, buffer)
    }

    /// Looks for a block of a file on a disk that is not whole. Only its checksum can tell that it is current.
    pub(in crate::volume) fn read_as_last_resort(
        &self,
        home: Block,
        holds: impl Fn(&[u8]) -> bool,
    ) -> Option<Buffer> {
        let stale = self.parts.members.all().iter().find(|member| !member.is_whole())?.clone();
        let mut block = Buffer::zeroed(bytes(1));
        stale.disk.read(&self.context, Span::new(home, 1), &mut block).ok()?;
        holds(&block).then_some(block)
    }

    /// The seats of the disks that hold everything.
    pub fn whole_seats(&self) -> Vec<Seat> {
        self.parts.members.whole().iter().map(|member| member.seat).collect()
    }

    /// Reads whole blocks as they are on one disk, even if a cut has kept some from it.
    pub fn read_as_on(&self, seat: Seat, start: Block, buffer: &mut [u8]) -> Result<()> {
        let member = self.parts.members.in_seat(seat).ok_or(Error::Stopped)?;
        member.disk.read(&self.context, self.span(start, buffer.len())?, buffer)
    }
}

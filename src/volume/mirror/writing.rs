//! Changing every disk, and going on when one fails.
//!
//! - A disk is given up only while another holds everything and has not failed. So at most one of the
//!   two is ever ahead, and the failure of the last is the volume's.
//! - A disk says that it is ahead before it is written alone, and before a flush of it alone returns.
//! - When a flush returns, the roster has the marks of every write before it. A later write matters
//!   only if a journal record names it, and then recovery marks it again.

use super::roster::{Role, Roster};
use super::{Member, Members, Standing, marks, relation::shown};
use crate::address::Span;
use crate::volume::{Context, Error, Result, Superblock, checksum};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

impl Members {
    /// Those that get every write.
    fn written(&self) -> Vec<Arc<Member>> {
        let is_written = |it: &&Arc<Member>| matches!(it.standing(), Standing::Whole | Standing::CatchingUp);
        self.all().iter().filter(is_written).cloned().collect()
    }

    fn with_everything(&self) -> Vec<Arc<Member>> {
        self.all().iter().filter(|member| member.is_whole()).cloned().collect()
    }

    /// Stops using a disk, unless nothing could take its place. Returns whether it is out of use.
    pub(super) fn give_up(&self, member: &Member) -> bool {
        let (all, mut marks) = (self.all(), self.marks.lock());
        if matches!(member.standing(), Standing::Whole | Standing::CatchingUp) {
            if !all.iter().any(|other| other.seat != member.seat && other.is_sound()) {
                return false;
            }
            marks.part();
            self.must_part.store(true, SeqCst);
        }
        *member.standing.lock() = Standing::Failed;
        true
    }

    /// Like [`Members::give_up`], and says why.
    pub(super) fn expel(&self, member: &Member, why: &Error) -> bool {
        let was_in_use = member.standing() != Standing::Failed;
        let is_out = self.give_up(member);
        if is_out && was_in_use {
            member.disk.faults.note_failure();
            let name = shown(&member.path);
            log::error!("{name} has failed ({why}); the mirror goes on with one disk; see `annealfs health`");
        }
        is_out
    }

    /// The outcome of work on one disk, as the volume has it: a failure that the other makes up for is none.
    pub fn bear(&self, member: &Member, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error) if member.has_failed() && self.expel(member, &error) => Ok(()),
            other => other,
        }
    }

    /// Makes a change on every member that is written.
    pub fn change(&self, change: impl Fn(&Member) -> Result<()>) -> Result<()> {
        self.written().iter().map(|member| self.bear(member, change(member))).fold(Ok(()), Result::and)
    }

    /// Makes a change that waits for the disks on all of `members` at the same time.
    fn at_once(&self, members: &[Arc<Member>], change: impl Fn(&Member) -> Result<()> + Sync) -> Result<()> {
        let change = |member: &Member| self.bear(member, change(member));
        let [first, second] = members else { return members.iter().try_for_each(|member| change(member)) };
        std::thread::scope(|scope| {
            let beside =
                std::thread::Builder::new().name("mirror".into()).spawn_scoped(scope, || change(second));
            let outcome = change(first);
            outcome.and(
                beside.map_or_else(|_| change(second), |thread| thread.join().unwrap_or(Err(Error::Failed))),
            )
        })
    }

    pub fn write(&self, context: &Context, span: Span, data: &[u8]) -> Result<()> {
        if self.must_part.load(SeqCst) {
            self.part(&mut self.roster.lock())?;
        }
        let watch = self.gate.read();
        if !self.is_mirror() {
            return self.leader().disk.write(context, span, data);
        }
        let written = self.change(|member| member.disk.write(context, span, data));
        self.marks.lock().note(span);
        watch.note(span);
        written
    }

    /// It is enough that one disk can take space back.
    pub fn discard(&self, span: Span) -> Result<()> {
        let outcomes = self.written().into_iter().map(|member| member.disk.discard(span));
        outcomes.reduce(Result::or).unwrap_or(Ok(()))
    }

    #[track_caller]
    pub fn flush(&self, context: &Context) -> Result<()> {
        if !self.is_mirror() {
            return self.leader().disk.raw.flush(context);
        }
        self.at_once(&self.written(), |member| member.disk.raw.flush(context))?;
        if self.with_everything().len() == 2 || self.marks.lock().missed == marks::NONE {
            return Ok(());
        }
        self.part(&mut self.roster.lock())
    }

    /// If one disk of a mirror is alone, has its roster say so, and what the other has missed.
    pub(super) fn part(&self, roster: &mut Option<Roster>) -> Result<()> {
        let (Some(roster), [alone]) = (roster, &self.with_everything()[..]) else { return Ok(()) };
        let mut next = roster.clone();
        if roster.role == Role::Paired {
            (next.role, next.parting_anchor) = (Role::Ahead, checksum(&alone.disk.records.anchor()).into());
        }
        next.missed = self.marks.lock().missed;
        if next != *roster {
            next.write(&alone.disk, alone.seat)?;
            *roster = next;
        }
        self.must_part.store(false, SeqCst);
        Ok(())
    }

    /// Replaces the anchor durably.
    pub fn store_anchor(&self, anchor: &[u8]) -> Result<()> {
        let mut roster = self.roster.lock();
        // The records that it lets go of are what would tell a recovery which copies have ended. After a
        // cut either disk's anchor may count for both, so both tables come before either anchor.
        self.at_once(&self.with_everything(), |member| member.copies.store(&member.disk))?;
        if let (Some(roster), both @ [_, _]) = (&mut *roster, &self.with_everything()[..]) {
            self.marks.lock().age();
            // A disk that has this generation has the nodes, which a clone from before could not show.
            *roster = roster.stepped();
            self.at_once(both, |member| roster.write(&member.disk, member.seat))?;
        }
        self.part(&mut roster)?;
        self.at_once(&self.with_everything(), |Member { disk, .. }| {
            disk.records.store_anchor(&disk.raw, anchor)
        })?;
        self.part(&mut roster)
    }

    /// Changes the superblock durably. Of two that a cut leaves different, the later counts.
    pub fn change_superblock(&self, change: impl Fn(&mut Superblock) -> Result<()>) -> Result<()> {
        self.part(&mut self.roster.lock())?;
        self.change(|member| member.disk.change_superblock(&change))?;
        self.part(&mut self.roster.lock())
    }

    /// Makes all that was written durable, and every disk read-only.
    pub fn freeze(&self) -> Result<()> {
        let freeze = |member: &Arc<Member>| (member.clone(), member.disk.raw.freeze());
        let outcomes: Vec<_> = self.all().iter().map(freeze).collect();
        // What one disk has made durable, a recovery gives to the other.
        let (kept, lost): (Vec<_>, Vec<_>) =
            outcomes.into_iter().partition(|(it, outcome)| it.is_whole() && outcome.is_ok());
        if kept.is_empty() {
            return lost
                .into_iter()
                .filter(|(member, _)| member.is_whole())
                .try_for_each(|(_, outcome)| outcome);
        }
        for (member, outcome) in lost {
            outcome.err().into_iter().for_each(|error| _ = self.expel(&member, &error));
        }
        Ok(())
    }
}

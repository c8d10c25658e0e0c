//! Giving a volume a second disk, taking one back that was away, and letting one go.
//!
//! The new disk says that it is behind before it has a superblock, and has that before the volume
//! becomes a mirror. So a cut leaves the volume as it was beside a leftover, or a mirror that catches up.

use super::relation::{Disk, Membership, Relation, shown};
use super::roster::{Role, Roster, Seat};
use super::{Member, Members, Standing};
use crate::address::BLOCK_BYTES;
use crate::volume::disk::MappedDisk;
use crate::volume::log::AccessLog;
use crate::volume::{Error, Result, Superblock, Volume};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

fn make_mirror(superblock: &mut Superblock) -> Result<()> {
    superblock.set_mirror(true);
    Ok(())
}

impl Members {
    /// The disk that stays, if there is room beside it.
    fn alone(&self) -> Result<Arc<Member>> {
        let leader = self.leader();
        leader.disk.raw.check_writable()?;
        match self.in_seat(leader.seat.other()) {
            Some(other) if other.is_sound() => Err(Error::Invalid(format!(
                "it is a mirror of {} and {} already; detach the disk that is to go first",
                shown(&leader.path),
                shown(&other.path)
            ))),
            _ => Ok(leader),
        }
    }

    /// Stops using whatever disk is beside `staying`.
    fn vacate(&self, staying: &Member) -> Result<()> {
        let is_vacant = self.in_seat(staying.seat.other()).is_none_or(|other| self.give_up(&other));
        if is_vacant { Ok(()) } else { Err(Error::Failed) }
    }

    fn seat(&self, staying: &Arc<Member>, other: Option<Arc<Member>>) {
        // Its thread inherits from this one, and not from whichever first reads. A failure shows then.
        other.iter().for_each(|member| drop(member.disk.raw.queue.start()));
        let mut all: Vec<_> = other.into_iter().chain([staying.clone()]).collect();
        all.sort_by_key(|member| member.seat);
        *self.all.write() = all.into();
        self.unmapped.lock().take();
    }

    /// Overwrites `disk`, and makes it the partner, which has missed everything.
    pub(super) fn attach(&self, Disk { device, path }: Disk) -> Result<()> {
        let (needed, found) =
            (self.leader().disk.superblock().device_blocks.get() * BLOCK_BYTES, device.size());
        if found < needed {
            let name = shown(&path);
            return Err(Error::Invalid(format!(
                "{name} has {found} bytes, and the volume needs {needed}; annealfs cannot shrink"
            )));
        }
        let leader = self.alone()?;
        self.vacate(&leader)?;
        let (seat, mut roster) = (leader.seat.other(), Roster::new_pair());
        roster.set_path(leader.seat, &leader.path);
        roster.set_path(seat, &path);
        roster.set_id(leader.seat, leader.id);
        let id = roster.id(seat);
        let disk = MappedDisk::create_like(device, &leader.disk, &self.options)?;
        roster.in_role(Role::Behind).write(&disk, seat)?;
        disk.change_superblock(make_mirror)?;
        AccessLog::new(&disk.superblock(), false).start(&disk.raw)?;
        {
            let (_no_writes, mut present) = (self.gate.write(), self.roster.lock());
            let mut marks = self.marks.lock();
            marks.part();
            marks.miss_all();
            roster.missed = marks.missed;
            drop(marks);
            roster.write(&leader.disk, leader.seat)?;
            *present = Some(roster);
            self.is_mirror.store(true, SeqCst);
            self.seat(&leader, Some(Member::new(disk, (seat, id), path, Standing::Stale)));
        }
        leader.disk.change_superblock(make_mirror)
    }

    /// Takes back the partner that was away, if `disk` is that.
    fn take_back(&self, disk: &Disk) -> Result<bool> {
        let Some(other) = Membership::read(disk).ok().flatten() else { return Ok(false) };
        let leader = self.alone()?;
        if self.in_seat(leader.seat.other()).is_some_and(|present| present.is_whole()) {
            self.vacate(&leader)?;
        }
        self.part(&mut self.roster.lock())?;
        let own = Membership::read(&Disk { device: leader.disk.device.clone(), path: leader.path.clone() })?;
        let (seat, superblock) = (leader.seat.other(), Superblock::clone(&leader.disk.superblock()));
        match own.and_then(|own| own.relate(&other).ok()) {
            Some(Relation::Stale(stale)) if stale == seat => {}
            _ => return Ok(false),
        }
        let Ok(mapped) = MappedDisk::open_as(disk.device.clone(), superblock, &self.options, false) else {
            return Ok(false);
        };
        self.vacate(&leader)?;
        self.roster.lock().iter_mut().for_each(|roster| roster.set_path(seat, &disk.path));
        self.seat(
            &leader,
            Some(Member::new(mapped, (seat, other.roster.id(seat)), disk.path.clone(), Standing::Stale)),
        );
        Ok(true)
    }
}

impl Volume {
    /// Fails if it has two disks that are whole, so that no other can be attached.
    pub fn check_room(&self) -> Result<()> {
        self.parts.members.alone().map(drop)
    }

    /// Whether the disk in `seat` answers, and has ever been whole.
    pub fn may_hold_good_copies(&self, seat: Seat) -> bool {
        let members = &self.parts.members;
        let was_whole = members.roster.lock().as_ref().is_some_and(|roster| roster.is_partner_new == 0);
        was_whole
            && members.in_seat(seat).is_some_and(|member| Superblock::read(&*member.disk.device).is_ok())
    }

    /// Overwrites `disk`, and makes it the second of a mirror, in the place of any that is not whole.
    /// [`Volume::catch_up`] then fills it.
    pub fn attach(&self, disk: Disk) -> Result<()> {
        let _alone = self.parts.members.copying.lock();
        self.attach_locked(disk)
    }

    pub(super) fn attach_locked(&self, disk: Disk) -> Result<()> {
        self.changing_partner(|| self.parts.members.attach(disk))
    }

    /// If `disk` is the partner that failed or was missing, takes it back for [`Volume::catch_up`], and
    /// says so. It is not written.
    pub fn take_back(&self, disk: &Disk) -> Result<bool> {
        let _alone = self.parts.members.copying.lock();
        self.changing_partner(|| self.parts.members.take_back(disk))
    }

    /// Keeps the health record's list of disks in step with `change`.
    fn changing_partner<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        let (members, before) = (&self.parts.members, self.disks());
        let (open, outcome) = (members.all(), change());
        let after = self.disks();
        let gone = before.iter().filter(|old| after.iter().all(|new| new.id != old.id));
        gone.for_each(|old| self.health().forget(old.id));
        let is_new = |member: &&Arc<Member>| !open.iter().any(|old| Arc::ptr_eq(old, member));
        members.all().iter().filter(is_new).for_each(|member| self.enlist(member));
        outcome.and_then(|result| self.store_health().map(|()| result))
    }

    /// Makes a mirror a volume of one disk. The one in `seat` keeps what it has, under a new UUID, so that
    /// no line of fstab finds it. The caller has made sure that the other has a good copy of everything.
    pub fn detach(&self, seat: Seat) -> Result<()> {
        let _alone = self.parts.members.copying.lock();
        self.changing_partner(|| self.let_go(seat))
    }

    fn let_go(&self, seat: Seat) -> Result<()> {
        let members = &self.parts.members;
        self.check_writable()?;
        if !members.is_mirror() {
            return Err(Error::Invalid("it has only one disk".into()));
        }
        let only_copy =
            || Error::Invalid("that disk has the only whole copy; let the other catch up first".into());
        let staying =
            members.in_seat(seat.other()).filter(|member| member.is_sound()).ok_or_else(only_copy)?;
        let leaving = members.in_seat(seat);
        self.flush()?;
        if leaving.as_ref().is_some_and(|leaving| !members.give_up(leaving)) {
            return Err(only_copy());
        }
        // Until the superblock changes, it is a mirror of which one disk is stale.
        members.part(&mut members.roster.lock())?;
        staying.disk.change_superblock(|superblock| {
            superblock.set_mirror(false);
            superblock.lone_disk = staying.id.0.into();
            Ok(())
        })?;
        {
            let (_no_writes, mut roster) = (members.gate.write(), members.roster.lock());
            members.seat(&staying, None);
            *roster = None;
            members.is_mirror.store(false, SeqCst);
            members.must_part.store(false, SeqCst);
        }
        if let Some(Member { disk, path, .. }) = leaving.as_deref() {
            let uuid = uuid::Builder::from_random_bytes(rand::random()).into_uuid().into_bytes();
            disk.raw.thaw();
            let renamed = disk.change_superblock(|superblock| {
                superblock.uuid = uuid;
                Ok(())
            });
            if let Err(error) = renamed.and(disk.raw.freeze()) {
                log::warn!("{} still has the volume's UUID ({error}); unplug it, or wipe it", shown(path));
            }
        }
        Ok(())
    }
}

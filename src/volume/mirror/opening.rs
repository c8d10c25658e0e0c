//! Opening the disks of a volume, and making two equal again after a cut.
//!
//! A cut leaves two paired disks different only in what was on its way to both: a step of the roster, an
//! anchor, a superblock, and blocks written since the last flush. Either disk's version holds for both.
//! So recovery only completes writes that were under way, and each disk stays whole by itself throughout.

use super::marks::Marks;
use super::relation::{Disk, Membership, Relation, shown};
use super::roster::{PLACES, Role, Roster, Seat};
use super::{Member, Members, Standing};
use crate::address::{Block, Span};
use crate::device::{Buffer, Device};
use crate::volume::disk::MappedDisk;
use crate::volume::{DeviceId, Error, Options, Result, Superblock, Volume, bytes};
use parking_lot::{Mutex, RwLock};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// What a volume is opened from. A device by itself will do for a volume that is no mirror.
#[derive(Clone)]
pub struct Disks {
    pub named: Disk,
    pub partner: Option<Disk>,
    /// It is used only if it is this volume's.
    pub ssd: Option<Disk>,
    /// Whether one disk of a mirror may be used without the other.
    pub may_be_alone: bool,
    /// The disk that is to be read, as by [`Volume::on`].
    pub focus: Option<Seat>,
}

impl From<Arc<dyn Device>> for Disks {
    fn from(device: Arc<dyn Device>) -> Self {
        Self {
            named: Disk { device, path: PathBuf::new() },
            partner: None,
            ssd: None,
            may_be_alone: false,
            focus: None,
        }
    }
}

impl<T: Device + 'static> From<Arc<T>> for Disks {
    fn from(device: Arc<T>) -> Self {
        Self::from(device as Arc<dyn Device>)
    }
}

impl Members {
    pub fn lone(disk: MappedDisk, path: PathBuf, options: &Options) -> Self {
        let id = DeviceId(disk.superblock().lone_disk.get());
        Self::of(vec![Member::new(disk, (Seat::First, id), path, Standing::Whole)], None, options)
    }

    fn of(mut all: Vec<Arc<Member>>, mut roster: Option<Roster>, options: &Options) -> Self {
        all.sort_by_key(|member| member.seat);
        let (usable, whole) = (all[0].disk.usable, all.iter().filter(|member| member.is_whole()).count());
        let (mut marks, is_alone) = (Marks::new(usable), roster.is_some() && whole == 1);
        if let Some(roster) = &mut roster {
            all.iter().for_each(|member| roster.set_path(member.seat, &member.path));
            marks.missed = roster.missed;
        }
        if is_alone {
            marks.part();
        }
        Self {
            usable,
            options: options.clone(),
            all: RwLock::new(all.into()),
            unmapped: Mutex::default(),
            is_mirror: roster.is_some().into(),
            roster: Mutex::new(roster),
            must_part: is_alone.into(),
            marks: Mutex::new(marks),
            gate: <_>::default(),
            copying: Mutex::default(),
            is_unsettled: false.into(),
            heads: Mutex::default(),
        }
    }

    /// Opens them read-only. Unless it `needs_anchor`, one that is lost counts as empty.
    pub fn open(disks: Disks, options: &Options, needs_anchor: bool) -> Result<Self> {
        let Disks { named, partner, may_be_alone, .. } = disks;
        let open_alone = || MappedDisk::open(named.device.clone(), options, needs_anchor);
        let Some(own) = Membership::read(&named)? else {
            let disk = open_alone()?;
            if let Some(Disk { device, path }) = partner {
                let why = format!(
                    "it is no mirror, so {} is not used; `annealfs attach` makes it one",
                    shown(&path)
                );
                // A cut in attaching or detaching must not make the mount's options wrong.
                if !Superblock::read(&*device).is_ok_and(|other| other.is_of(&disk.superblock())) {
                    return Err(Error::Invalid(why));
                }
                log::warn!("{why}");
            }
            return Ok(Self::lone(disk, named.path.clone(), options));
        };
        if let Some(partner) = partner {
            let why = match Membership::read(&partner) {
                Ok(Some(other)) => {
                    return Self::open_both([(named, own), (partner, other)], options, needs_anchor);
                }
                Ok(None) => "it is no disk of a mirror".into(),
                Err(error) => error.to_string(),
            };
            let why = format!("{} cannot serve as the mirror's other disk: {why}", shown(&partner.path));
            if !may_be_alone {
                return Err(Error::Invalid(format!(
                    "{why}; name the right one, or mount with `degraded` to do without it"
                )));
            }
            log::warn!("{why}");
        }
        if !may_be_alone || own.roster.role == Role::Behind {
            return Err(own.missing_partner());
        }
        let member = Member::new(
            open_alone()?,
            (own.seat(), own.roster.id(own.seat())),
            named.path.clone(),
            Standing::Whole,
        );
        Ok(Self::of(vec![member], Some(own.roster), options))
    }

    fn open_both(mut both: [(Disk, Membership); 2], options: &Options, needs_anchor: bool) -> Result<Self> {
        let relation = both[0].1.relate(&both[1].1)?;
        // From here on the first has all that the second has.
        let is_second_later = match relation {
            Relation::Equal => both[1].1.follows(&both[0].1),
            Relation::Stale(seat) | Relation::Blank(seat) => both[0].1.seat() == seat,
        };
        both.rotate_left(is_second_later.into());
        let candidates = if relation == Relation::Equal { &both[..] } else { &both[..1] };
        let superblocks = candidates.iter().map(|(_, membership)| &membership.superblock);
        let superblock =
            superblocks.max_by_key(|it| it.generation.get()).unwrap_or(&both[0].1.superblock).clone();
        let mut roster = both[0].1.roster.clone();
        let load = |disk: &Disk, needs_anchor| {
            MappedDisk::open_as(disk.device.clone(), superblock.clone(), options, needs_anchor)
        };

        let [mut first, mut second] =
            both.map(|(disk, membership)| (load(&disk, true), disk, membership.seat()));
        if relation == Relation::Equal && first.0.is_err() && second.0.is_ok() {
            std::mem::swap(&mut first, &mut second);
        }
        let is_equal = relation == Relation::Equal && (second.0.is_ok() || first.0.is_err());
        let leader = first.0.or_else(|_| load(&first.1, needs_anchor))?;
        let mut all = vec![Member::new(leader, (first.2, roster.id(first.2)), first.1.path, Standing::Whole)];
        roster.set_path(second.2, &second.1.path);
        let unmapped = match second.0.or_else(|_| load(&second.1, false)) {
            Ok(disk) => {
                let standing = if is_equal { Standing::Whole } else { Standing::Stale };
                all.push(Member::new(disk, (second.2, roster.id(second.2)), second.1.path, standing));
                None
            }
            Err(Error::Damaged(why)) => {
                log::error!("{}: {why}, so all of it will be copied again", shown(&second.1.path));
                Some(second.1)
            }
            Err(error) => return Err(Error::Invalid(format!("{}: {error}", shown(&second.1.path)))),
        };
        let members = Self::of(all, Some(roster), options);
        if unmapped.is_some() || !(is_equal || matches!(relation, Relation::Stale(_))) {
            members.marks.lock().miss_all();
        }
        *members.unmapped.lock() = unmapped;
        Ok(members)
    }

    /// Makes the whole disks writable, with sound records, and with the same ones.
    pub fn thaw(&self) -> Result<()> {
        self.change(|Member { disk, copies, .. }| disk.thaw().and_then(|()| copies.store(disk)))?;
        if !self.is_mirror() {
            return Ok(());
        }
        let superblock = self.leader().disk.superblock();
        self.change(|member| member.disk.adopt_superblock(&superblock))?;
        let (roster, anchor) = (self.roster.lock(), self.leader().disk.records.anchor());
        self.change(|member| {
            let Member { disk, seat, .. } = member;
            if let Some(roster) = roster.as_ref().filter(|_| member.is_whole()) {
                if Roster::read(&*disk.device, &superblock)
                    .iter()
                    .any(|copy| !roster.is_stored_as(copy, *seat))
                {
                    roster.write(disk, *seat)?;
                }
                if disk.records.anchor() != anchor {
                    disk.records.store_anchor(&disk.raw, &anchor)?;
                }
            }
            Ok(())
        })
    }

    /// Reads the rosters of a whole disk again. Returns each damaged copy, with whether it was mended.
    pub fn check_roster(&self, Member { disk, seat, .. }: &Member) -> Result<Vec<(String, bool)>> {
        let Some(roster) = &*self.roster.lock() else { return Ok(Vec::new()) };
        let read = || Roster::read(&*disk.device, &disk.superblock()).map(|copy| copy.is_some());
        let before = read();
        if before.contains(&false) && disk.raw.check_writable().is_ok() {
            roster.write(disk, *seat)?;
        }
        let copies = PLACES.into_iter().zip(before).zip(read()).filter(|((_, was_good), _)| !was_good);
        Ok(copies.map(|((place, _), is_good)| (format!("the roster in block {place}"), is_good)).collect())
    }
}

impl Volume {
    /// The part of [`Volume::check_records`] that concerns the roster of this context's disk.
    pub fn check_roster(&self) -> Result<Vec<(String, bool)>> {
        self.parts.members.check_roster(&self.leader())
    }

    /// For a recovery: a journal record names `span`, so its copies have ended and an absent disk may lack it.
    pub fn note_replayed(&self, span: Span) {
        self.drop_copies(span);
        self.note_unflushed(span);
    }

    /// For a recovery: an absent disk may lack `span`.
    pub fn note_unflushed(&self, span: Span) {
        self.parts.members.marks.lock().note(span);
    }

    /// For a recovery: the last write to `span` reached only the disk in `seat`.
    pub fn note_only_on(&self, seat: Seat, span: Span) {
        let members = &self.parts.members;
        for member in members.all().iter() {
            let mut lacks = member.lacks.write();
            if member.seat == seat { lacks.remove(span) } else { drop(lacks.insert(span)) }
        }
        members.is_unsettled.store(true, SeqCst);
    }

    /// Whether a cut has kept `block` from the disk of this context, so that it is read from the other.
    pub fn lacks(&self, block: Block) -> bool {
        self.parts.members.is_unsettled.load(SeqCst)
            && self.leader().lacks.read().missing(Span::new(block, 1)).is_empty()
    }

    /// Completes durably the writes that a cut let reach only one disk.
    pub fn settle(&self) -> Result<()> {
        let (members, mut buffer) = (&self.parts.members, Buffer::default());
        if !members.is_unsettled.load(SeqCst) {
            return Ok(());
        }
        for member in members.all().iter().filter(|member| member.is_whole()) {
            let all = Span::between(Block(0), members.usable.end());
            let lacked = all.without(member.lacks.read().missing(all).into_iter());
            for piece in lacked.into_iter().flat_map(|span| span.chunks(256)) {
                let data = buffer.scratch(bytes(piece.len));
                members.read_on(&self.context, member, piece, data)?;
                members.bear(member, member.disk.write(&self.context, piece, data))?;
            }
        }
        // Each disk has the records, and their data, before it gets the nodes that they make.
        members.flush(&self.context)?;
        members.is_unsettled.store(false, SeqCst);
        Ok(())
    }
}

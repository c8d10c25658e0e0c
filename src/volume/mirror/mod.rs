//! The disks of a volume: one, or the two of a mirror. Each holds all of it, under a map of its own.
//!
//! Each whole disk is at every instant what a lone disk could be after a cut. It gets every write,
//! and no flush or anchor counts until both have it or the roster says that one does not.
//!
//! | File | Keeps |
//! |---|---|
//! | `roster`, `marks` | What each disk records of the two |
//! | `relation` | Who belongs together, and who is stale |
//! | `opening` | What a cut leaves different, and making it equal |
//! | `writing` | Writes, flushes and anchors, and going on after a disk fails |
//! | `joining`, `copying` | Attaching, catching up and detaching |
//! | `reading` | Which disk is read |
//!
//! Locks are taken in this order: `copying`, `gate`, `roster`, a disk's own, `marks`.

mod copying;
mod joining;
mod marks;
mod opening;
mod reading;
mod relation;
mod roster;
mod writing;

pub use opening::Disks;
pub use relation::{Disk, Membership, Relation, shown};
pub use roster::Seat;

use super::copies::Copies;
use super::disk::MappedDisk;
use super::{Context, DeviceId, Error, Options, Volume};
use crate::address::{Span, SpanSet};
use crate::drive::Heads;
use marks::Marks;
use parking_lot::{Mutex, RwLock};
use roster::Roster;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// What a disk is to its volume now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    /// It holds everything, and is read and written.
    Whole,
    /// It is written, while what it has missed is copied to it.
    CatchingUp,
    /// It has missed something, and waits for that.
    Stale,
    /// It stopped working, and is left alone.
    Failed,
    Missing,
}

/// One of a volume's disks, as a person is told of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seated {
    pub seat: Seat,
    pub id: DeviceId,
    /// Of a missing one, where it was last seen.
    pub path: PathBuf,
    pub standing: Standing,
}

/// One disk, with the copies in its hot area.
pub(super) struct Member {
    pub disk: Arc<MappedDisk>,
    pub copies: Copies,
    pub seat: Seat,
    pub id: DeviceId,
    pub path: PathBuf,
    standing: Mutex<Standing>,
    /// What was on its way to both disks at a cut, and reached only the other.
    lacks: RwLock<SpanSet>,
}

pub(super) struct Members {
    /// The logical blocks that can be read and written, which are the same on each.
    pub usable: Span,
    options: Options,
    /// In the order of their seats. At least one is whole.
    all: RwLock<Arc<[Arc<Member>]>>,
    /// A partner whose map is lost. It is made anew when it catches up.
    unmapped: Mutex<Option<Disk>>,
    is_mirror: AtomicBool,
    /// Of a mirror, as it is on the whole disks. Held while it or the anchor changes.
    roster: Mutex<Option<Roster>>,
    /// Set while one disk is alone and its roster may not say so yet.
    must_part: AtomicBool,
    marks: Mutex<Marks>,
    /// Shared by each write until it has reached every disk and the marks.
    gate: RwLock<copying::Watch>,
    /// Held by whoever attaches, copies to or detaches a disk.
    copying: Mutex<()>,
    /// Set while any member lacks something.
    is_unsettled: AtomicBool,
    heads: Mutex<Heads>,
}

impl Member {
    fn new(disk: MappedDisk, (seat, id): (Seat, DeviceId), path: PathBuf, standing: Standing) -> Arc<Self> {
        let (copies, standing) = (Copies::load(&disk), Mutex::new(standing));
        Arc::new(Self { disk: Arc::new(disk), copies, seat, id, path, standing, lacks: <_>::default() })
    }

    pub fn standing(&self) -> Standing {
        *self.standing.lock()
    }

    pub fn is_whole(&self) -> bool {
        self.standing() == Standing::Whole
    }

    fn has_failed(&self) -> bool {
        matches!(self.disk.raw.check_writable(), Err(Error::Failed))
    }

    fn is_sound(&self) -> bool {
        self.is_whole() && !self.has_failed()
    }
}

impl Members {
    /// Every disk that is open, whatever its standing.
    pub fn all(&self) -> Arc<[Arc<Member>]> {
        self.all.read().clone()
    }

    pub fn is_mirror(&self) -> bool {
        self.is_mirror.load(SeqCst)
    }

    /// The member whose records count. It holds everything.
    pub fn leader(&self) -> Arc<Member> {
        let all = self.all.read();
        if let [only] = &all[..] {
            return only.clone();
        }
        let sound = all.iter().find(|member| member.is_sound());
        sound.or_else(|| all.iter().find(|member| member.is_whole())).unwrap_or(&all[0]).clone()
    }

    /// Those that hold everything and can be read, the leader first.
    pub fn whole(&self) -> Vec<Arc<Member>> {
        let sound: Vec<_> = self.all().iter().filter(|member| member.is_sound()).cloned().collect();
        if sound.is_empty() { vec![self.leader()] } else { sound }
    }

    /// The disk that `context` is for, if it is whole.
    pub fn chosen(&self, context: &Context) -> Option<Arc<Member>> {
        self.in_seat(context.disk?).filter(|member| member.is_sound())
    }

    pub fn in_seat(&self, seat: Seat) -> Option<Arc<Member>> {
        self.all().iter().find(|member| member.seat == seat).cloned()
    }

    /// Ends the copies of `span` in every hot area.
    pub fn outdate(&self, span: Span) {
        self.all().iter().for_each(|member| member.copies.table.outdate(span));
    }
}

impl Volume {
    /// Has the faults of a disk counted from what is known of it.
    pub(super) fn enlist(&self, member: &Member) {
        self.parts.health.enlist(member.id, super::Role::Disk, &member.disk.faults);
    }

    /// Its one disk, or both of a mirror.
    pub fn disks(&self) -> Vec<Seated> {
        let members = &self.parts.members;
        let leader = members.leader();
        let describe = |member: &Arc<Member>| Seated {
            seat: member.seat,
            id: member.id,
            path: member.path.clone(),
            standing: match member.standing() {
                _ if member.has_failed() && member.seat != leader.seat => Standing::Failed,
                standing => standing,
            },
        };
        let mut disks: Vec<Seated> = members.all().iter().map(describe).collect();
        if let (1, Some(roster)) = (disks.len(), &*members.roster.lock()) {
            let seat = disks[0].seat.other();
            let standing =
                if members.unmapped.lock().is_some() { Standing::Stale } else { Standing::Missing };
            disks.insert(
                seat as usize,
                Seated { seat, id: roster.id(seat), path: roster.path(seat), standing },
            );
        }
        disks
    }
}

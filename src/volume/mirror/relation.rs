//! Whether two disks belong together, and which of them is out of date.
//!
//! A stale node passes its own seal, so this is decided before anything is read, from the rosters alone:
//!
//! - Two paired disks take a step to a new random generation before each anchor. A cut leaves them
//!   one step apart or one anchor apart, never both. Any other distance shows a copy from another time.
//! - A disk is overwritten only if it is behind, or if its partner has gone on from the very state that
//!   it holds. Two disks that have both gone on are left alone.
//! - The marks are trusted only for the disk that they were made for. Any other lacks everything.

use super::roster::{Role, Roster, Seat};
use crate::device::Device;
use crate::volume::disk::stored_anchor;
use crate::volume::{Error, Result, Superblock, checksum};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A device, and what it is called.
#[derive(Clone)]
pub struct Disk {
    pub device: Arc<dyn Device>,
    pub path: PathBuf,
}

/// What a disk says of its part in a mirror.
pub struct Membership {
    pub(super) superblock: Superblock,
    pub(super) roster: Roster,
    /// The checksum of its anchor, unless that is lost.
    pub(super) anchor: Option<u32>,
    path: PathBuf,
}

/// How two disks that belong together stand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    /// Both hold everything.
    Equal,
    /// The disk in this seat lacks what its partner has marked.
    Stale(Seat),
    /// Nothing on the disk in this seat can be relied on.
    Blank(Seat),
}

/// A path as a message shows it. It may come from an image.
pub fn shown(path: &Path) -> String {
    let plain = |it: char| if it.is_control() { it.escape_default().collect() } else { String::from(it) };
    if path.as_os_str().is_empty() {
        "its other disk".into()
    } else {
        path.to_string_lossy().chars().map(plain).collect()
    }
}

impl Membership {
    /// `None` for a volume that is no mirror. A disk that has lost its roster has no partner.
    pub fn read(Disk { device, path }: &Disk) -> Result<Option<Self>> {
        let superblock = Superblock::read(&**device)?;
        if !superblock.is_mirror() {
            return Ok(None);
        }
        let anchor = stored_anchor(device, &superblock).as_deref().map(checksum);
        let roster = Roster::read(&**device, &superblock).into_iter().flatten().next();
        let unknown =
            || if anchor.is_some() { Roster::new_pair() } else { Roster::new_pair().in_role(Role::Behind) };
        Ok(Some(Self { roster: roster.unwrap_or_else(unknown), superblock, anchor, path: path.clone() }))
    }

    pub fn seat(&self) -> Seat {
        self.roster.seat
    }

    /// Whether it has been written without its partner, so that more of that can do no harm.
    pub fn is_ahead(&self) -> bool {
        self.roster.role == Role::Ahead
    }

    /// Whether it is an unfinished copy of the volume whose seal has this value.
    pub fn is_unfinished_copy_of(&self, seal: u32) -> bool {
        self.roster.role == Role::Behind && self.superblock.seal().0 == seal
    }

    pub fn is_of(&self, superblock: &Superblock) -> bool {
        self.superblock.is_of(superblock)
    }

    /// Whether a search for the other's partner must not pass it over. A cut can leave partners with two UUIDs.
    pub fn has_uuid_of(&self, other: &Self) -> bool {
        self.is_of(&other.superblock)
            && (self.superblock.uuid == other.superblock.uuid || self.relate(other).is_ok())
    }

    pub fn device_blocks(&self) -> u64 {
        self.superblock.device_blocks.get()
    }

    /// Where the disk in `seat` was when the mirror was last written.
    pub fn last_seen(&self, seat: Seat) -> PathBuf {
        self.roster.path(seat)
    }

    /// Whether both are of one mirror, at whatever time.
    pub fn is_akin(&self, other: &Self) -> bool {
        self.superblock.is_of(&other.superblock) && self.roster.pair == other.roster.pair
    }

    /// Why it is not opened without its partner, unless that is asked for.
    pub(super) fn missing_partner(&self) -> Error {
        let partner = self.last_seen(self.seat().other());
        let seen = match partner.as_os_str().is_empty() {
            true => String::new(),
            false => format!(" (last seen as {})", shown(&partner)),
        };
        Error::Invalid(match self.roster.role {
            Role::Behind => format!(
                "it is an unfinished copy, and the mirror's other disk{seen} is missing; connect that, or name it with `mirror=IMAGE`"
            ),
            _ => format!(
                "it is one disk of a mirror, and the other{seen} is missing; connect that, name it with `mirror=IMAGE`, or mount with `degraded` to do without it"
            ),
        })
    }

    /// The anchor with which it last stood beside its partner.
    fn shared_anchor(&self) -> Option<u32> {
        if self.is_ahead() { Some(self.roster.parting_anchor.get()) } else { self.anchor }
    }

    pub(super) fn follows(&self, other: &Self) -> bool {
        self.roster.previous == other.roster.generation
    }

    /// How the two stand, or why they may not be used together.
    pub fn relate(&self, other: &Self) -> Result<Relation> {
        let (one, two) = (shown(&self.path), shown(&other.path));
        let refuse = |why: String| {
            Err(Error::Invalid(format!(
                "{why}. Nothing was changed. Look at each with `-o ro,degraded`; then keep one and overwrite the other with `annealfs attach KEPT --mirror OTHER --force`"
            )))
        };
        if !self.superblock.is_of(&other.superblock) {
            return Err(Error::Invalid(format!("{two} holds another filesystem than {one}")));
        }
        if !self.is_akin(other) {
            return refuse(format!(
                "{two} is not the partner of {one}: one of them was replaced, or has lost its roster"
            ));
        }
        if self.seat() == other.seat() {
            return Err(Error::Invalid(format!(
                "{two} is a clone of {one}, and not its partner; name the mirror's other disk"
            )));
        }
        let relation = match (self.roster.role, other.roster.role) {
            (Role::Ahead, Role::Ahead) => {
                return refuse(format!(
                    "{one} and {two} were both written while they were apart (split brain)"
                ));
            }
            (Role::Behind, Role::Behind) => {
                return Err(Error::Invalid(format!("{one} and {two} are both unfinished copies")));
            }
            _ => self.lead_over(other).or_else(|| other.lead_over(self)),
        };
        relation.map_or_else(
            || {
                refuse(format!(
                    "{one} and {two} are from different times, so one is a clone of a disk of the mirror"
                ))
            },
            Ok,
        )
    }

    /// The relation, if this disk has all that `other` has.
    fn lead_over(&self, other: &Self) -> Option<Relation> {
        let is_level = self.roster.generation == other.roster.generation;
        let is_near = is_level
            || ((self.follows(other) || other.follows(self))
                && self.shared_anchor() == other.shared_anchor());
        let (stale, blank) = (Relation::Stale(other.seat()), Relation::Blank(other.seat()));
        match (self.roster.role, other.roster.role) {
            (Role::Ahead, Role::Behind) if is_level || other.follows(self) => Some(stale),
            (Role::Ahead | Role::Paired, Role::Behind) => Some(blank),
            (Role::Ahead, Role::Paired) if is_near => Some(stale),
            (Role::Paired, Role::Paired) if is_near => Some(Relation::Equal),
            // Images that are copied the moment they are unmounted can be a checkpoint apart.
            (Role::Ahead | Role::Paired, Role::Paired) if self.follows(other) => Some(blank),
            _ => None,
        }
    }
}

//! Inodes: their numbers, their fields and their bytes.

mod flags;

pub use flags::Flags;

use super::Error;
use super::tree::{Attempt, Key, Kind, Nodes, NodesMut};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use zerocopy::little_endian::{I64, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The longest [`run_of`] numbers. Every multiple of it starts one.
pub const NUMBERS_PER_RUN: u64 = 256;
pub const LARGEST_FILE_BYTES: u64 = i64::MAX as u64;
/// In the stored mode, the flags lie above the type, and above them is the mark of a known birth.
const FLAGS_SHIFT: u32 = 16;
const BIRTH_IS_KNOWN: u32 = 1 << 24;

/// The run that `number` lies in. A directory hands out numbers from a run, so that its files lie
/// beside it in the tree. What it leaves unused is lost, and old programs need numbers of 32 bits, so
/// runs shrink as those get scarce: over two billion inodes fit, whatever they are.
pub fn run_of(number: u64) -> std::ops::Range<u64> {
    let length = match number >> 30 {
        1 => 16,
        2 | 3 => 1,
        _ => NUMBERS_PER_RUN,
    };
    let start = number - number % length;
    start..start.saturating_add(length)
}

/// An inode's number. None is ever used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);

    pub const fn key(self, kind: Kind, offset: u64) -> Key {
        Key::new(self.0, kind, offset)
    }
}

/// The type bits of a mode, shifted down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum FileKind {
    Fifo = 0o01,
    CharacterDevice = 0o02,
    Directory = 0o04,
    BlockDevice = 0o06,
    File = 0o10,
    Symlink = 0o12,
    Socket = 0o14,
}

impl FileKind {
    pub fn from_code(code: u32) -> Option<Self> {
        use FileKind::*;
        [File, Directory, Symlink, Fifo, CharacterDevice, BlockDevice, Socket]
            .into_iter()
            .find(|&it| it as u32 == code)
    }

    pub fn of_mode(mode: u32) -> Option<Self> {
        Self::from_code(mode >> 12)
    }
}

/// A time as in a `timespec`: the nanoseconds count forward, also before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanoseconds = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanoseconds.div_euclid(1_000_000_000) as i64,
            nanoseconds: nanoseconds.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second =
            if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        second
            .and_then(|it| it.checked_add(Duration::from_nanos(time.nanoseconds.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inode {
    pub ino: Ino,
    pub kind: FileKind,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// Of a device node.
    pub device: u32,
    /// In bytes; of a directory, its number of entries.
    pub size: u64,
    /// The blocks that its extents hold.
    pub blocks: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
    /// False for an inode that was made in format 1.
    pub is_birth_known: bool,
    pub flags: Flags,
    /// The directory and the position of its newest name.
    pub parent: Ino,
    pub position: u64,
    /// Of a directory: the position of its next entry.
    pub next_position: u64,
    /// Of a directory: the number for its next file. The start of a run means that none is left.
    pub next_child: u64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Stored {
    mode: U32,
    uid: U32,
    gid: U32,
    links: U32,
    size: U64,
    blocks: U64,
    seconds: [I64; 4],
    nanoseconds: [U32; 4],
    parent: U64,
    position: U64,
    next_position: U64,
    next_child: U64,
    device: U32,
}

impl Inode {
    /// An inode with no name and no content.
    pub fn new(ino: Ino, kind: FileKind, permissions: u16, (uid, gid): (u32, u32), now: Time) -> Self {
        let is_directory = kind == FileKind::Directory;
        Self {
            ino,
            kind,
            permissions,
            uid,
            gid,
            links: if is_directory { 2 } else { 1 },
            device: 0,
            size: 0,
            blocks: 0,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            is_birth_known: true,
            flags: Flags::default(),
            parent: ino,
            position: 0,
            next_position: if is_directory { super::directory::FIRST_POSITION } else { 0 },
            next_child: if is_directory { ino.0 + 1 } else { 0 },
        }
    }

    pub fn is_directory(&self) -> bool {
        self.kind == FileKind::Directory
    }

    /// Notes a change of content.
    pub fn touch(&mut self, now: Time) {
        (self.modified, self.changed) = (now, now);
    }

    pub fn decode(ino: Ino, value: &[u8]) -> Option<Self> {
        let stored = Stored::ref_from_bytes(value).ok()?;
        let time =
            |at: usize| Time { seconds: stored.seconds[at].get(), nanoseconds: stored.nanoseconds[at].get() };
        let (mode, flags) = (stored.mode.get(), Flags::among(stored.mode.get() >> FLAGS_SHIFT));
        let is_sound = ino.0 != 0
            && (mode & !BIRTH_IS_KNOWN) >> FLAGS_SHIFT == flags.bits()
            && stored.size.get() <= LARGEST_FILE_BYTES
            && stored.nanoseconds.iter().all(|it| it.get() < 1_000_000_000);
        is_sound.then_some(Self {
            ino,
            kind: FileKind::of_mode(mode & 0xffff)?,
            permissions: (mode & 0o7777) as u16,
            uid: stored.uid.get(),
            gid: stored.gid.get(),
            links: stored.links.get(),
            device: stored.device.get(),
            size: stored.size.get(),
            blocks: stored.blocks.get(),
            accessed: time(0),
            modified: time(1),
            changed: time(2),
            born: time(3),
            is_birth_known: mode & BIRTH_IS_KNOWN != 0,
            flags,
            parent: Ino(stored.parent.get()),
            position: stored.position.get(),
            next_position: stored.next_position.get(),
            next_child: stored.next_child.get(),
        })
    }

    pub fn encode(&self) -> impl IntoBytes + Immutable + use<> {
        let times = [self.accessed, self.modified, self.changed, self.born];
        let marks = self.flags.bits() << FLAGS_SHIFT | if self.is_birth_known { BIRTH_IS_KNOWN } else { 0 };
        Stored {
            mode: (marks | (self.kind as u32) << 12 | u32::from(self.permissions)).into(),
            uid: self.uid.into(),
            gid: self.gid.into(),
            links: self.links.into(),
            size: self.size.into(),
            blocks: self.blocks.into(),
            seconds: times.map(|time| time.seconds.into()),
            nanoseconds: times.map(|time| time.nanoseconds.into()),
            parent: self.parent.0.into(),
            position: self.position.into(),
            next_position: self.next_position.into(),
            next_child: self.next_child.into(),
            device: self.device.into(),
        }
    }

    pub fn load(tree: &impl Nodes, ino: Ino) -> Attempt<Self> {
        let value = tree.get(ino.key(Kind::Inode, 0))?.ok_or(Error::NotFound)?;
        Self::decode(ino, value).ok_or_else(|| Error::damaged(format!("inode {} is malformed", ino.0)).into())
    }

    /// Loads an inode that must be a regular file's.
    pub fn load_file(tree: &impl Nodes, ino: Ino) -> Attempt<Self> {
        let inode = Self::load(tree, ino)?;
        match inode.kind {
            FileKind::File => Ok(inode),
            FileKind::Directory => Err(Error::IsDirectory.into()),
            _ => Err(Error::Invalid.into()),
        }
    }

    /// Loads an inode that must be a directory's.
    pub fn load_directory(tree: &impl Nodes, ino: Ino) -> Attempt<Self> {
        Some(Self::load(tree, ino)?).filter(Self::is_directory).ok_or_else(|| Error::NotDirectory.into())
    }

    pub fn store(&self, tree: &mut impl NodesMut) -> Attempt<()> {
        tree.put(self.ino.key(Kind::Inode, 0), self.encode().as_bytes())
    }
}

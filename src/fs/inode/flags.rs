//! The flags of chattr(1), and what they forbid.

use super::Inode;
use crate::fs::{Error, Result};

/// An inode's flags, with the values that `FS_IOC_GETFLAGS` gives them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(u8);

impl Flags {
    pub const IMMUTABLE: Self = Self(0x10);
    pub const APPEND_ONLY: Self = Self(0x20);
    pub const NO_DUMP: Self = Self(0x40);
    pub const NO_ATIME: Self = Self(0x80);
    /// Those that forbid changes.
    pub const PROTECTING: Self = Self(Self::IMMUTABLE.0 | Self::APPEND_ONLY.0);
    /// Those that a directory passes on to what is made in it.
    pub const INHERITED: Self = Self(Self::NO_DUMP.0 | Self::NO_ATIME.0);

    /// Leaves out the flags that annealfs does not have.
    pub fn among(bits: u32) -> Self {
        Self(bits as u8 & (Self::PROTECTING.0 | Self::INHERITED.0))
    }

    pub fn bits(self) -> u32 {
        self.0.into()
    }

    pub fn only(self, these: Self) -> Self {
        Self(self.0 & these.0)
    }

    pub fn has_any(self, of: Self) -> bool {
        self.0 & of.0 != 0
    }
}

impl Inode {
    /// Whether it is immutable or append-only.
    pub fn is_protected(&self) -> bool {
        self.flags.has_any(Flags::PROTECTING)
    }

    /// Fails if nothing may be added: data at a file's end, reserved blocks, or a directory's entries.
    pub fn check_may_grow(&self) -> Result<()> {
        if self.flags.has_any(Flags::IMMUTABLE) { Err(Error::NotPermitted) } else { Ok(()) }
    }

    /// Fails if what it has may not be changed or taken away: content, names or attributes.
    pub fn check_may_change(&self) -> Result<()> {
        if self.is_protected() { Err(Error::NotPermitted) } else { Ok(()) }
    }

    /// Fails if nothing may be written at `offset`.
    pub fn check_may_write(&self, offset: u64) -> Result<()> {
        if offset == self.size { self.check_may_grow() } else { self.check_may_change() }
    }
}

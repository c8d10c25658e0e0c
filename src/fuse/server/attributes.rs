//! An inode's fields and extended attributes.

use super::{LIFETIME, Serving};
use crate::fs::file::INLINE_BYTES;
use crate::fs::habit::Asked;
use crate::fs::inode::Flags;
use crate::fs::{self, Error, FileKind, Ino, Inode, SetMode, Update, acl};
use crate::fuse::privileges::{self, Call, SET_GROUP};
use crate::system::Caller;
use fuser::Request;
use rustix::thread::CapabilitySet;
use std::time::Duration;

const CAPABILITIES: &[u8] = b"security.capability";
const TRUSTED: &[u8] = b"trusted.";

impl Serving<'_> {
    /// Archivers do not read a file that has no blocks, and one that is mapped may have data all the same.
    fn may_hide_data(&self, inode: &Inode) -> bool {
        inode.kind == FileKind::File
            && inode.blocks == 0
            && inode.size > INLINE_BYTES
            && !self.flags.read_only
    }

    /// How long the kernel may keep attributes. It keeps none for which [`Serving::inspect`] has work to do.
    pub fn lifetime(&self, inode: &Inode) -> Duration {
        let is_guarded = inode.kind == FileKind::File && inode.is_protected();
        if is_guarded || self.may_hide_data(inode) { Duration::ZERO } else { LIFETIME }
    }

    /// An inode whose attributes are asked for, and how long they hold.
    pub fn inspect(&self, request: &Request, ino: Ino) -> fs::Result<(Inode, Duration)> {
        let mut inode = self.fs.inode(ino)?;
        self.saw(request, Asked::Attributes(ino));
        let lifetime = self.lifetime(&inode);
        // The kernel knows nothing of the flags, and opens files without asking. Checking permissions is
        // its only request on the way.
        if inode.kind == FileKind::File
            && inode.is_protected()
            && let Some(Call::Open(flags)) = Call::of(request)
        {
            let appends = flags & libc::O_APPEND != 0 && !inode.flags.has_any(Flags::IMMUTABLE);
            if flags & libc::O_ACCMODE != libc::O_RDONLY && !appends {
                return Err(Error::NotPermitted);
            }
        }
        if self.may_hide_data(&inode) {
            inode = match self.collect_mapped(ino, 0..inode.size) {
                true => self.fs.inode(ino)?,
                false => Inode { blocks: 1, ..inode },
            };
        }
        Ok((inode, lifetime))
    }

    /// `is_unprivileged` is the kernel's word that setuid and setgid must go.
    pub fn change(
        &self,
        request: &Request,
        ino: Ino,
        mut update: Update,
        is_unprivileged: bool,
    ) -> fs::Result<Inode> {
        let is_empty = update == Update::default();
        if is_empty || is_unprivileged || update.size.is_some() {
            let inode = self.fs.inode(ino)?;
            // overlayfs writes and truncates with its own rights, so the kernel's word is not enough.
            let may_keep = || privileges::may_keep_bits(request);
            update.dropped_privileges = match privileges::lost(request, &inode) {
                0 => 0,
                lost if !is_empty => lost * u16::from(is_unprivileged || !may_keep()),
                // A change of nothing is `chown(-1, -1)`, or else comes before a write. Whoever may write the
                // file or change its mode may clear the bits, and nobody else can have them cleared here.
                lost => match (Call::of(request), privileges::may_change_mode(request, &inode)) {
                    (Some(Call::ChangeOwner), false) => return Err(Error::NotPermitted),
                    (Some(Call::ChangeOwner) | None, true) => lost,
                    (_, is_owner) => {
                        lost * u16::from((is_owner || inode.permissions & 0o022 != 0) && !may_keep())
                    }
                },
            };
        }
        self.settled(self.fs.update(ino, &update))
    }

    pub fn set_attribute(
        &self,
        request: &Request,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        flags: i32,
    ) -> fs::Result<()> {
        if name == acl::ACCESS {
            let inode = self.fs.inode(ino)?;
            if inode.permissions & SET_GROUP != 0 && privileges::is_outside_group(request, &inode) {
                inode.check_may_change()?;
                self.fs.update(ino, &Update { dropped_privileges: SET_GROUP, ..Update::default() })?;
            }
        }
        let mode = match flags {
            libc::XATTR_CREATE => SetMode::Create,
            libc::XATTR_REPLACE => SetMode::Replace,
            _ => SetMode::Either,
        };
        self.settled(self.fs.set_attribute(ino, name, value, mode))
    }

    pub fn remove_attribute(&self, request: &Request, ino: Ino, name: &[u8]) -> fs::Result<()> {
        // The kernel removes these before it asks for a `chown`, even one that is going to be refused.
        if name == CAPABILITIES {
            let inode = self.fs.inode(ino)?;
            let is_refused = privileges::lost(request, &inode) != 0
                && !privileges::may_change_mode(request, &inode)
                && !Caller::of(request.pid()).has_at_home(CapabilitySet::CHOWN);
            if is_refused && Call::of(request) == Some(Call::ChangeOwner) {
                return Err(Error::NotPermitted);
            }
        }
        self.settled(self.fs.remove_attribute(ino, name))
    }

    pub fn attribute_names(&self, request: &Request, ino: Ino) -> fs::Result<Vec<u8>> {
        let mut names: Vec<_> = self.fs.attributes(ino)?.into_keys().collect();
        if names.iter().any(|name| name.starts_with(TRUSTED))
            && !privileges::has(request, CapabilitySet::SYS_ADMIN)
        {
            names.retain(|name| !name.starts_with(TRUSTED));
        }
        Ok(names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect())
    }
}

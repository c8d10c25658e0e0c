//! What chattr(1), lsattr(1), fstrim(8) and labelling tools ask.

use super::Serving;
use crate::address::BLOCK_BYTES;
use crate::fs::inode::Flags;
use crate::fs::{self, Error, Ino};
use crate::fuse::workers;
use crate::system::Caller;
use crate::volume;
use fuser::Request;

pub const FITRIM: u32 = 0xc018_5879;
pub const GET_LABEL: u32 = 0x8100_9431;
pub const SET_LABEL: u32 = 0x4100_9432;
pub const LABEL_BYTES: usize = 256;
const GET_FLAGS: u32 = libc::FS_IOC_GETFLAGS as u32;
const SET_FLAGS: u32 = libc::FS_IOC_SETFLAGS as u32;
/// The same in XFS's terms, which the kernel uses too. The flags come first in 28 bytes.
const GET_EXTENDED: u32 = 0x801c_581f;
const SET_EXTENDED: u32 = 0x401c_5820;
const EXTENDED_BYTES: usize = 28;
const EXTENDED_FLAGS: [(Flags, u32); 4] =
    [(Flags::IMMUTABLE, 0x08), (Flags::APPEND_ONLY, 0x10), (Flags::NO_ATIME, 0x40), (Flags::NO_DUMP, 0x80)];
/// Programs that copy flags from ext4 pass this on, and it is true of every file here.
const USES_EXTENTS: u32 = 0x8_0000;

impl Serving<'_> {
    /// Whether a command changes the filesystem.
    pub fn is_change(command: u32) -> bool {
        matches!(command, SET_FLAGS | SET_EXTENDED)
    }

    /// The answer, or `None` for an unknown command.
    pub fn ioctl(
        &self,
        request: &Request,
        ino: Ino,
        command: u32,
        argument: &[u8],
    ) -> Option<fs::Result<Vec<u8>>> {
        let flags = || self.fs.inode(ino).map(|inode| inode.flags);
        let given = || {
            argument
                .split_first_chunk()
                .map(|(bits, rest)| (u32::from_ne_bytes(*bits), rest))
                .ok_or(Error::Invalid)
        };
        Some(match command {
            GET_FLAGS => flags().map(|flags| flags.bits().to_ne_bytes().into()),
            GET_EXTENDED => flags().map(|flags| {
                let bits: u32 =
                    EXTENDED_FLAGS.iter().filter(|pair| flags.has_any(pair.0)).map(|pair| pair.1).sum();
                [&bits.to_ne_bytes()[..], &[0; EXTENDED_BYTES - 4]].concat()
            }),
            SET_FLAGS => given().and_then(|(bits, _)| self.set_flags(ino, bits & !USES_EXTENTS)),
            SET_EXTENDED => given().and_then(|(bits, rest)| {
                let set = || EXTENDED_FLAGS.iter().filter(|pair| bits & pair.1 != 0);
                if set().map(|pair| pair.1).sum::<u32>() != bits || rest.iter().any(|&byte| byte != 0) {
                    return Err(Error::NotSupported);
                }
                self.set_flags(ino, set().map(|pair| pair.0.bits()).sum())
            }),
            GET_LABEL => Ok([self.fs.volume().superblock().label().as_bytes(), &[0]].concat()),
            FITRIM | SET_LABEL if !Caller::of(request.pid()).is_in_charge() => Err(Error::NotPermitted),
            SET_LABEL => self.relabel(argument),
            FITRIM => self.trim(argument),
            _ => return None,
        })
    }

    /// The kernel has checked that the caller owns the inode, and may change what protects it.
    fn set_flags(&self, ino: Ino, bits: u32) -> fs::Result<Vec<u8>> {
        let flags =
            Some(Flags::among(bits)).filter(|flags| flags.bits() == bits).ok_or(Error::NotSupported)?;
        if flags.has_any(Flags::PROTECTING) {
            // What was stored through a mapping before now would be refused afterwards.
            self.uncache_pages(ino, 0, 0);
        }
        let changed = self.settled(self.fs.set_flags(ino, flags));
        self.uncache_attributes(ino);
        changed.map(|()| Vec::new())
    }

    fn relabel(&self, argument: &[u8]) -> fs::Result<Vec<u8>> {
        let label = std::ffi::CStr::from_bytes_until_nul(argument).ok().and_then(|label| label.to_str().ok());
        workers::step_aside();
        match self.fs.volume().relabel(label.ok_or(Error::Invalid)?) {
            Err(volume::Error::Invalid(_)) => Err(Error::Invalid),
            other => Ok(other.map(|()| Vec::new())?),
        }
    }

    /// Serves `fstrim`, whose argument is a start, a length and the shortest run, in bytes.
    fn trim(&self, argument: &[u8]) -> fs::Result<Vec<u8>> {
        let (&[start, length, shortest], []) = argument.as_chunks() else { return Err(Error::Invalid) };
        let [start, length, shortest] = [start, length, shortest].map(u64::from_ne_bytes);
        let area = self.fs.store().area();
        let within = crate::address::Span::covering(start.saturating_add(area.start.offset()), length);
        let trimmed =
            self.fs.store().trim(within, shortest / BLOCK_BYTES, |_| true).map_err(|error| match error {
                Error::Volume(volume::Error::Io(io)) if io.kind() == std::io::ErrorKind::Unsupported => {
                    Error::NotSupported
                }
                other => other,
            })?;
        Ok([start, trimmed, shortest].into_iter().flat_map(u64::to_ne_bytes).collect())
    }
}

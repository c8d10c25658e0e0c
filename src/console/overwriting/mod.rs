//! The file or device that is to be formatted, or to become a mirror's second disk or an SSD: what it holds now, and making it ready.

mod signatures;

use super::text::complain;
use crate::console::image;
use crate::console::units::format_size;
use crate::device::{Device, FileDevice};
use crate::host::{self, spares::Search};
use crate::volume::{self, SsdLabel, Superblock};
use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use std::fs::{self, File, Permissions};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

/// Left to boot loaders.
const FRONT_BYTES: u64 = 1 << 20;

pub struct Overwriting<'a> {
    /// The name under which warnings are printed.
    program: &'static str,
    path: &'a Path,
    size: u64,
    /// Holds the lock until the target is prepared. `None` if there is no such file yet.
    device: Option<FileDevice>,
    /// Whether it is an existing file that is emptied and given a new size.
    is_remade: bool,
    has_signatures: bool,
    is_created: bool,
}

impl<'a> Overwriting<'a> {
    /// Locks the target if it exists. Nothing is written.
    pub fn open(program: &'static str, path: &'a Path, size: Option<u64>, writable: bool) -> Result<Self> {
        let name = path.display();
        let device = match path.try_exists().with_context(|| name.to_string())? {
            true => Some(image::open_device(path, writable)?),
            false => None,
        };
        let is_remade = size.is_some() && path.is_file();
        let size = match (size, device.as_ref().map(Device::size)) {
            (None, None) => bail!("{name} does not exist; give --size to create it"),
            (None, Some(0)) if path.is_file() => bail!("{name} is empty; give --size"),
            (Some(size), Some(whole)) if size > whole && !is_remade => {
                bail!("{name} is a device of only {}; leave out --size", format_size(whole))
            }
            (Some(size), _) | (None, Some(size)) => size,
        };
        Ok(Self { program, path, size, device, is_remade, has_signatures: false, is_created: false })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Fails if the target holds something, unless `force` is set.
    pub fn check_unused(&mut self, force: bool, new: Option<&Superblock>) -> Result<()> {
        let (name, Some(device)) = (self.path.display(), &self.device) else { return Ok(()) };
        let foreign = signatures::find(self.path).with_context(|| name.to_string())?;
        let is_probed = foreign.is_some();
        let mut found = foreign.unwrap_or_default();
        self.has_signatures = !found.is_empty();
        match Superblock::read(device) {
            Err(volume::Error::NotAnnealfs) => {}
            Err(volume::Error::Io(error)) if !force => return Err(error).with_context(|| name.to_string()),
            // The old filesystem's blocks would pass for the new one's.
            Ok(old) if new.is_some_and(|new| old.uuid == new.uuid) && !self.is_remade => {
                bail!("the filesystem in {name} has that UUID now; choose another")
            }
            _ => found.push("an annealfs filesystem".into()),
        }
        found.extend(SsdLabel::read(device).ok().flatten().map(|_| "the SSD of an annealfs volume".into()));
        if force {
            if !is_probed {
                complain(
                    self.program,
                    format!("wipefs is not installed, so other signatures stay in {name}"),
                );
            }
            return Ok(());
        }
        ensure!(found.is_empty(), "{name} holds {}; use --force to overwrite it", found.join(" and "));
        let holds_data = |bytes| holds_data(self.path, bytes).with_context(|| name.to_string());
        if self.is_remade {
            // The front of an image stays as it is; a file that small is something else.
            let from = if device.size() > FRONT_BYTES { FRONT_BYTES } else { 0 };
            let is_blank = !holds_data(from..device.size())?;
            ensure!(is_blank, "{name} holds data, which --size would destroy; use --force to overwrite it");
        }
        ensure!(
            is_probed || !holds_data(0..2 * FRONT_BYTES)?,
            "{name} holds data, and without wipefs there is no telling what; use --force to overwrite it"
        );
        Ok(())
    }

    /// Creates or empties the file, and wipes what was found and all spare superblocks.
    pub fn prepare(&mut self) -> Result<Arc<FileDevice>> {
        let Some(mut device) = self.device.take() else {
            let device = FileDevice::create(self.path, self.size)?;
            self.is_created = true;
            return Ok(Arc::new(device));
        };
        let keeps_space = device.is_preallocated() && self.size <= device.size();
        if self.is_remade {
            // Whatever can fail comes before the old content goes.
            device.set_size(self.size.max(device.size()))?;
            if let Err(error) = fs::set_permissions(self.path, Permissions::from_mode(0o600)) {
                complain(self.program, format!("cannot make {} private: {error}", self.path.display()));
            }
        }
        if self.has_signatures {
            signatures::wipe(self.path)?;
        }
        if self.is_remade {
            device.set_size(FRONT_BYTES)?;
            device.set_size(self.size)?;
            if keeps_space {
                device.preallocate()?;
            }
        }
        // They are there also if wipefs has been run before, and nothing was found.
        let search = Search::open(self.path, true)?;
        search.wipe(&search.all())?;
        Ok(Arc::new(device))
    }

    /// Removes a file that was created, and adds to `error` what is left.
    pub fn abandon(&self, error: Error) -> Error {
        if self.device.is_some() || !self.path.exists() {
            return error;
        }
        let is_removed = self.is_created && fs::remove_file(self.path).is_ok();
        anyhow!(
            "{error:#}; {} {}",
            self.path.display(),
            if is_removed { "was not made" } else { "is incomplete" }
        )
    }

    /// Has the kernel forget a wiped partition table. The device must have been closed.
    pub fn finish(&self) -> io::Result<()> {
        const BLKRRPART: libc::Ioctl = 0x125f;
        if self.has_signatures && !self.path.is_file() {
            let device = File::open(self.path)?;
            // SAFETY: the call takes no argument. It fails, harmlessly, on what cannot have partitions.
            unsafe { libc::ioctl(device.as_raw_fd(), BLKRRPART) };
        }
        Ok(())
    }
}

/// Whether any of these bytes is not zero.
fn holds_data(path: &Path, bytes: Range<u64>) -> io::Result<bool> {
    let (file, mut buffer) = (File::open(path)?, vec![0; host::PIECE_SIZE]);
    for piece in host::data_pieces(&file, bytes) {
        let piece = piece?;
        let length = file.read_at(&mut buffer[..(piece.end - piece.start) as usize], piece.start)?;
        if buffer[..length].iter().any(|&byte| byte != 0) {
            return Ok(true);
        }
    }
    Ok(false)
}

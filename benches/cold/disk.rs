//! The disk that all contenders use in turn.

use crate::export::Export;
use crate::process::run;
use crate::support::image::Scratch;
use crate::support::machine::{Need, has};
use crate::support::programs::program;
use annealfs::drive::Profile;
use anyhow::{Context, Result, ensure};
use std::fmt;
use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const MIB: u64 = 1 << 20;
const SMALLEST_BYTES: u64 = 4096 * MIB;

pub enum Disk {
    Exported(Export),
    /// Without loop devices, a file to which annealfs adds the drive's delays itself.
    Image(Scratch),
    /// With no delays at all.
    InMemory(tempfile::NamedTempFile),
    Real(PathBuf),
}

impl Disk {
    pub fn emulated() -> Result<Self> {
        annealfs::fuse::check_available()?;
        if has(&[Need::LoopDevices]) {
            Export::new(Profile::default()).map(Self::Exported)
        } else {
            Ok(Self::Image(Scratch::default()))
        }
    }

    /// Takes `device` only if mkfs would, unforced: it is not in use, and holds no filesystem or partitions.
    pub fn real(device: &Path) -> Result<Self> {
        let name = device.display();
        let kind = fs::metadata(device).with_context(|| name.to_string())?.file_type();
        ensure!(kind.is_block_device(), "{name} is not a block device");
        run(program("mkfs-annealfs").arg("--dry-run").arg(device))
            .with_context(|| format!("{name} is not an empty disk, and this benchmark has no --force"))?;
        ensure!(
            File::open(device)?.seek(SeekFrom::End(0))? >= SMALLEST_BYTES,
            "{name} is smaller than 4 GiB"
        );
        Ok(Self::Real(device.into()))
    }

    pub fn path(&self) -> PathBuf {
        match self {
            Self::Exported(export) => export.device.clone(),
            Self::Image(scratch) => scratch.join("disk.img"),
            Self::InMemory(file) => file.path().into(),
            Self::Real(device) => device.clone(),
        }
    }

    /// Empties the emulated drive's cache, and turns its delays on or off.
    pub fn power_on(&self, is_timed: bool) {
        if let Self::Exported(export) = self {
            export.power_on(is_timed);
        }
    }

    /// Removes whatever filesystem a contender has left.
    pub fn blank(&self) -> Result<()> {
        self.power_on(false);
        match self {
            Self::Exported(Export { medium, .. }) => {
                let size = medium.metadata()?.len();
                medium.set_len(0).and_then(|()| medium.set_len(size))?;
            }
            Self::Image(_) | Self::InMemory(_) => {
                File::create(self.path())?.set_len(Profile::default().capacity_bytes() / MIB * MIB)?
            }
            Self::Real(device) => {
                // Exclusive, so that it fails on a device that is mounted.
                let mut device = File::options().write(true).custom_flags(libc::O_EXCL).open(device)?;
                let size = device.seek(SeekFrom::End(0))?;
                // Superblocks lie at both ends, and btrfs has two more.
                for offset in
                    [0, MIB, 64 * MIB, 256 << 30, size - MIB].into_iter().filter(|&at| at + MIB <= size)
                {
                    device.write_all_at(&vec![0; MIB as usize], offset)?;
                }
                device.sync_all()?;
            }
        }
        Ok(())
    }
}

impl Drop for Disk {
    /// A real disk is left as empty as it was found.
    fn drop(&mut self) {
        if let Err(error) = self.blank() {
            eprintln!("cold: cannot blank {}: {error}", self.path().display());
        }
    }
}

impl fmt::Display for Disk {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exported(_) => write!(out, "Modelled: the default 7200 rpm drive, as a block device."),
            Self::Image(_) => write!(
                out,
                "Modelled: the default 7200 rpm drive, by emulate=. Peers need root and loop devices."
            ),
            Self::InMemory(_) => write!(out, "Measured in memory."),
            Self::Real(device) => write!(out, "Measured on {}.", device.display()),
        }
    }
}

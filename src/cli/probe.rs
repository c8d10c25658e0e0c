//! `annealfs probe`: measures a drive and prints its profile.

use crate::console::progress;
use crate::device::Buffer;
use crate::drive::probe::{self, LONGEST_READ_BYTES, Subject};
use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const PROGRESS_STEPS: u64 = 1000;
/// A sleep overshoots, so the last of a wait is spent spinning.
const SPIN_MS: f64 = 0.3;
const PREFACE: &str = "\
# Measured by `annealfs probe`: rpm, zones, seek curve and read overhead. Each track counts as a cylinder.
# Assumed: the skew, the bus, the write overhead and the size of the cache.
";

/// Measure a spinning disk by timing reads, and print a profile for `--drive` and `drive=`
///
/// It only reads, and takes about a minute. The disk should be otherwise idle.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A block device, or a large file that lies in one piece on the disk
    image: PathBuf,
}

pub fn run(options: &Options) -> Result<()> {
    let cannot = || format!("cannot probe {}", options.image.display());
    let mut disk = Disk::open(&options.image).with_context(cannot)?;
    // The probe mostly sleeps, and must wake on time. Without the right to this it is only noisier.
    let _ = rustix::process::setpriority_process(None, -20);
    // Other places each time, or a second probe would find the first one's in the drive's cache.
    let profile = probe::probe(&mut disk, rand::random()).with_context(cannot)?;
    drop(disk);
    Ok(write!(io::stdout(), "{PREFACE}{}", profile.to_toml())?)
}

struct Disk {
    file: File,
    size: u64,
    buffer: Buffer,
    epoch: Instant,
    bar: ProgressBar,
}

impl Disk {
    fn open(path: &Path) -> Result<Self> {
        let kind = fs::metadata(path)?.file_type();
        ensure!(kind.is_file() || kind.is_block_device(), "it is neither a file nor a block device");
        let mut file = match File::options().read(true).custom_flags(libc::O_DIRECT).open(path) {
            // Such a filesystem always caches, and the probe will say so.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => File::open(path)?,
            opened => opened?,
        };
        let size = file.seek(SeekFrom::End(0))?;
        let buffer = Buffer::zeroed(LONGEST_READ_BYTES as usize);
        Ok(Self { file, size, buffer, epoch: Instant::now(), bar: progress::bar("probing", PROGRESS_STEPS) })
    }
}

impl Subject for Disk {
    fn size(&self) -> u64 {
        self.size
    }

    fn now_ms(&self) -> f64 {
        self.epoch.elapsed().as_secs_f64() * 1000.0
    }

    fn wait_until(&mut self, time_ms: f64) {
        let asleep_s = (time_ms - SPIN_MS - self.now_ms()) / 1000.0;
        std::thread::sleep(Duration::try_from_secs_f64(asleep_s).unwrap_or_default());
        while self.now_ms() < time_ms {
            std::hint::spin_loop();
        }
    }

    fn read(&mut self, offset: u64, size: u64) -> io::Result<()> {
        self.file.read_exact_at(&mut self.buffer[..size as usize], offset)
    }

    fn progress(&mut self, share: f64) {
        self.bar.set_position((share * PROGRESS_STEPS as f64) as u64);
    }
}

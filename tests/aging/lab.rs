//! A filesystem in memory that can be aged and tidied, and the modelled time to read it.

use annealfs::address::{BLOCK_SIZE, Span};
use annealfs::device::{Device, MemoryDevice};
use annealfs::drive::{Drive, Profile};
use annealfs::fs::file::extent::{self, Extent};
use annealfs::fs::tidy::{Age, Job, Tidying};
use annealfs::fs::{self, FileKind, Filesystem, Ino, New};
use annealfs::volume::{self, Format, Options, Supervisor};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

pub const MIB: u64 = 1 << 20;

/// A device that keeps no zeros, so that files of zeros take no memory.
pub struct Hollow {
    pub memory: MemoryDevice,
    pub read_bytes: AtomicU64,
    pub writes: AtomicU64,
}

impl Device for Hollow {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_bytes.fetch_add(buffer.len() as u64, Relaxed);
        self.memory.read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.writes.fetch_add(1, Relaxed);
        match data.chunks(BLOCK_SIZE).all(|block| block == [0; BLOCK_SIZE]) {
            true => self.memory.discard(offset, data.len() as u64),
            false => self.memory.write_at(offset, data),
        }
    }

    fn flush(&self) -> io::Result<()> {
        self.memory.flush()
    }

    fn discard(&self, offset: u64, length: u64) -> io::Result<()> {
        self.memory.discard(offset, length)
    }

    fn size(&self) -> u64 {
        self.memory.size()
    }
}

/// The time to read these bytes of a device in this order. As any reading ahead does, it goes on over short gaps.
pub fn drive_ms(profile: &Profile, mut places: Vec<Range<u64>>) -> f64 {
    places.dedup_by(|next, last| {
        let is_near = (last.end..=last.end + (128 << 10)).contains(&next.start);
        last.end = if is_near { next.end } else { last.end };
        is_near
    });
    let mut drive = Drive::new(profile);
    places.iter().fold(0.0, |now_ms, it| drive.serve(now_ms, it.start, it.end - it.start, false).done_ms)
}

/// Runs its closure between the pieces of a round.
pub struct Between<'a>(pub &'a Filesystem, pub &'a dyn Fn() -> bool);

impl Supervisor for Between<'_> {
    fn in_use(&self, span: Span) -> volume::Result<Vec<Span>> {
        self.0.in_use(span)
    }

    fn proceed(&self) -> bool {
        self.1()
    }
}

/// A file of a tree: its directory, its name and its size.
pub type Member = (Ino, String, u64);

pub struct Lab {
    pub device: Arc<Hollow>,
    pub fs: Arc<Filesystem>,
    pub profile: Profile,
    pub random: StdRng,
    /// It advances by one each time that it is read.
    pub clock_ms: Arc<AtomicU64>,
}

fn options(clock_ms: &Arc<AtomicU64>) -> Options {
    let clock_ms = clock_ms.clone();
    let clock = Arc::new(move || UNIX_EPOCH + Duration::from_millis(clock_ms.fetch_add(1, Relaxed)));
    Options { writable: true, clock, ..Options::default() }
}

impl Lab {
    pub fn new(size: u64, seed: u64) -> fs::Result<Self> {
        let device =
            Arc::new(Hollow { memory: MemoryDevice::new(size), read_bytes: 0.into(), writes: 0.into() });
        let clock_ms = Arc::new(AtomicU64::new(1 << 40));
        fs::format(
            device.clone(),
            &Format::default().superblock(size)?,
            (0, 0),
            [0; 16],
            options(&clock_ms),
        )?;
        let fs = Arc::new(Filesystem::open(device.clone(), options(&clock_ms), fs::DEFAULT_CACHE_BYTES)?);
        let (profile, random) = (Profile::default().scaled_to(size), StdRng::seed_from_u64(seed));
        Ok(Self { device, fs, profile, random, clock_ms })
    }

    /// Opens the device again, as after the daemon was killed.
    pub fn restart(&mut self) -> fs::Result<()> {
        self.fs = Arc::new(Filesystem::open(
            self.device.clone(),
            options(&self.clock_ms),
            fs::DEFAULT_CACHE_BYTES,
        )?);
        Ok(())
    }

    pub fn remount(&mut self) -> fs::Result<()> {
        self.fs.close()?;
        self.restart()
    }

    pub fn round(&self, dry_run: bool, force: bool, proceed: &dyn Fn() -> bool) -> volume::Result<Tidying> {
        let (profile, supervisor) = (&self.profile, &Between(&self.fs, proceed));
        self.fs.tidy(&Job {
            profile,
            dry_run,
            force,
            supervisor,
            progress: &|done, total| assert!(done <= total),
        })
    }

    pub fn tidy(&self) -> volume::Result<Tidying> {
        self.round(false, false, &|| true)
    }

    pub fn age(&self) -> volume::Result<Age> {
        self.fs.age(&self.profile)
    }

    pub fn directory(&self, parent: Ino, name: &str) -> fs::Result<Ino> {
        Ok(self.fs.create(parent, name.as_bytes(), &New::of(FileKind::Directory, 0o755))?.ino)
    }

    /// A file of zeros.
    pub fn add(&self, parent: Ino, name: &str, bytes: u64) -> fs::Result<Ino> {
        let ino = self.fs.create(parent, name.as_bytes(), &New::of(FileKind::File, 0o644))?.ino;
        let data = vec![0; bytes.min(MIB) as usize];
        for offset in (0..bytes).step_by(MIB as usize) {
            self.fs.write(ino, offset, &data[..MIB.min(bytes - offset) as usize])?;
        }
        Ok(ino)
    }

    /// A size from 1 KiB up, spread evenly over the orders of magnitude.
    fn size_up_to(&mut self, largest_bytes: u64) -> u64 {
        2f64.powf(self.random.random_range(10.0..(largest_bytes as f64).log2())) as u64
    }

    /// Copies in a tree like one of source code, whose directories hold about `width` entries.
    pub fn plant(&mut self, top: Ino, files: usize, width: u32) -> fs::Result<Vec<Member>> {
        let (mut path, mut members) = (vec![top], Vec::new());
        while members.len() < files {
            let (parent, name) = (path[path.len() - 1], self.random.random::<u64>().to_string());
            match self.random.random_range(0..width + 2) {
                0 if path.len() < 6 => path.push(self.directory(parent, &name)?),
                0 | 1 => path.truncate(1.max(path.len() - 1)),
                _ => {
                    let bytes = self.size_up_to(64 << 10);
                    self.add(parent, &name, bytes)?;
                    members.push((parent, name, bytes));
                }
            }
        }
        Ok(members)
    }

    /// Replaces some files, as a version control system does.
    pub fn update(&mut self, members: &[Member], count: usize) -> fs::Result<()> {
        for (parent, name, bytes) in members.sample(&mut self.random, count) {
            self.fs.unlink(*parent, name.as_bytes())?;
            self.add(*parent, name, *bytes)?;
        }
        self.fs.sync()
    }

    /// Again and again deletes a fifth of the files, and fills this share of the volume with new ones.
    pub fn churn(&mut self, times: usize, share: f64, largest_bytes: u64) -> fs::Result<()> {
        let mut names = Vec::<String>::new();
        for _ in 0..times {
            for _ in 0..names.len() / 5 {
                self.fs.unlink(
                    Ino::ROOT,
                    names.swap_remove(self.random.random_range(..names.len())).as_bytes(),
                )?;
            }
            self.fs.store().checkpoint()?;
            let blocks = self.fs.store().area().len as f64;
            while (self.fs.store().totals().used_blocks.get() as f64) < blocks * share {
                let (name, bytes) = (self.random.random::<u64>().to_string(), self.size_up_to(largest_bytes));
                let room = (blocks * share) as u64 + 1 - self.fs.store().totals().used_blocks.get();
                self.add(Ino::ROOT, &name, bytes.min(room * BLOCK_SIZE as u64))?;
                names.push(name);
            }
        }
        Ok(())
    }

    pub fn extents(&self, ino: Ino) -> fs::Result<Vec<Extent>> {
        self.fs.store().query(|tree| extent::within(tree, ino, &(0..u64::MAX), usize::MAX))
    }

    /// The data of a file, or of all below a directory in the order in which `tar` reads it.
    pub fn spans(&self, ino: Ino) -> fs::Result<Vec<Span>> {
        let mut spans =
            Vec::from_iter(self.extents(ino)?.iter().filter(|it| it.is_written()).map(|it| it.span));
        if self.fs.inode(ino)?.is_directory() {
            for entry in self.fs.entries(ino) {
                spans.extend(self.spans(entry?.ino)?);
            }
        }
        Ok(spans)
    }

    /// The time that the drive's model takes to read those.
    pub fn read_ms(&self, ino: Ino) -> fs::Result<f64> {
        let pieces = self.spans(ino)?.into_iter().flat_map(|span| self.fs.volume().locate(span));
        Ok(drive_ms(
            &self.profile,
            pieces.map(|it| it.start.offset()..(it.start + it.len).offset()).collect(),
        ))
    }

    /// The time to read a file of `bytes` that is written now, and is then deleted again.
    pub fn new_file_ms(&self, bytes: u64) -> fs::Result<f64> {
        let read_ms = self.read_ms(self.add(Ino::ROOT, "new", bytes)?)?;
        self.fs.unlink(Ino::ROOT, b"new")?;
        self.fs.store().checkpoint().map(|()| read_ms)
    }
}

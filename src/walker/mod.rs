//! The process that takes a habit's steps before its program does, so that the kernel has the names
//! and the pages when they are asked for.
//!
//! It only asks, and the kernel reads. Pages that the daemon pushed could overwrite ones that a program
//! has changed meanwhile. It leaves the mount by no symlink or mount point, and opens only directories and
//! regular files.

mod leases;

use crate::address::BLOCK_BYTES;
use crate::learn::{Ask, Habit, Path, Step};
use crate::system::procfs;
use leases::Leases;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::fs::{
    Advice, AtFlags, Mode, OFlags, RawDir, ResolveFlags, StatxFlags, fadvise, fstat, openat2, readlinkat,
    statx,
};
use std::collections::VecDeque;
use std::fs::File;
use std::mem::MaybeUninit;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::rc::Rc;

/// The kernel reads no more than this for one piece of advice.
const ADVICE_BLOCKS: u64 = 32;
/// So many reads may be on their way at once.
const READS_IN_FLIGHT: usize = 8;
/// Starting a thread, and the daemon's finding out whose it is, take as long as listing a few directories.
const DIRECTORIES_PER_THREAD: usize = 16;
/// As many as a drive's queue holds requests, which is what programs size their pools by.
const MOST_THREADS: usize = 32;

/// Takes those steps that read `blocks`, counted from the habit's start, and returns whether there are more.
/// It is the work of a whole process.
pub fn walk(root: BorrowedFd, packed_steps: &[u8], blocks: Range<u64>) -> std::io::Result<bool> {
    rustix::thread::set_name(c"annealfs-walker")?;
    let status = statx(root, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
    let leases = Leases::follow((status.stx_dev_major, status.stx_dev_minor))?;
    let (mut walker, mut passed, mut names) = (Walker::new(root, &leases), 0, Vec::new());
    let mut steps = Habit::unpack(packed_steps).peekable();
    while let Some(step) = steps.next_if(|_| passed < blocks.end) {
        let is_due = passed >= blocks.start;
        passed += step.weight();
        match step.ask {
            _ if !is_due => {}
            Ask::Read { .. } => {
                walker.take_names(&std::mem::take(&mut names));
                walker.take(&step);
            }
            _ => names.push(step),
        }
    }
    walker.take_names(&names);
    walker.settle(0);
    Ok(steps.peek().is_some())
}

struct Walker<'a> {
    root: BorrowedFd<'a>,
    leases: &'a Leases,
    /// The directory of the latest step.
    directory: Option<(Vec<u8>, OwnedFd)>,
    /// Files that the kernel is reading, each with the offset of the last block that it was asked for.
    reading: VecDeque<(Rc<Opened>, u64)>,
}

struct Opened {
    path: Path,
    file: File,
    blocks: u64,
}

/// The directory in which a step is taken, and the name in it.
fn place(step: &Step) -> (&[u8], &[u8]) {
    match step.path.iter().rposition(|&byte| byte == b'/').filter(|_| step.ask != Ask::List) {
        Some(at) => (&step.path[..at], &step.path[at + 1..]),
        None => (&step.path, b"."),
    }
}

impl<'a> Walker<'a> {
    fn new(root: BorrowedFd<'a>, leases: &'a Leases) -> Self {
        Self { root, leases, directory: None, reading: VecDeque::new() }
    }

    /// Takes steps that read no file, a directory at a time. The kernel serves threads in turn, so only
    /// many threads can overtake a program that looks through a tree with many.
    fn take_names(&mut self, steps: &[Step]) {
        let mut firsts = FxHashMap::default();
        let mut steps: Vec<(usize, &Step)> = steps
            .iter()
            .enumerate()
            .map(|(index, step)| (*firsts.entry(place(step).0).or_insert(index), step))
            .collect();
        steps.sort_by_key(|&(first, _)| first);
        let directories = Mutex::new(steps.chunk_by(|left, right| left.0 == right.0));
        let take_all = |walker: &mut Self| {
            std::iter::from_fn(|| directories.lock().next())
                .flatten()
                .for_each(|(_, step)| _ = walker.take(step));
        };
        let (root, leases) = (self.root, self.leases);
        std::thread::scope(|scope| {
            for _ in 1..(firsts.len() / DIRECTORIES_PER_THREAD).min(MOST_THREADS) {
                // The others do the share of one that cannot be started.
                _ = std::thread::Builder::new()
                    .spawn_scoped(scope, move || take_all(&mut Self::new(root, leases)));
            }
            take_all(self);
        });
    }

    /// A step that fails is one that the program would not have gained from.
    fn take(&mut self, step: &Step) -> Option<()> {
        let (above, name) = place(step);
        let inside = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
        if self.directory.as_ref().is_none_or(|(known, _)| known != above) {
            let flags = OFlags::PATH | OFlags::DIRECTORY;
            let directory = openat2(self.root, [b".", above].concat(), flags, Mode::empty(), inside).ok()?;
            self.directory = Some((above.to_vec(), directory));
        }
        let directory = &self.directory.as_ref()?.1;
        let open = |flags| openat2(directory, name, flags, Mode::empty(), inside).ok();
        let (here, cached) = (AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT, AtFlags::STATX_DONT_SYNC);
        match step.ask {
            Ask::Look => statx(directory, name, here | cached, StatxFlags::TYPE).ok().map(drop),
            Ask::Stat => statx(directory, name, here, StatxFlags::ALL).ok().map(drop),
            Ask::Link(_) => readlinkat(directory, name, Vec::new()).ok().map(drop),
            Ask::List => {
                let (listed, mut room) =
                    (open(OFlags::DIRECTORY | OFlags::NOATIME)?, [MaybeUninit::uninit(); 32 << 10]);
                let mut entries = RawDir::new(&listed, &mut room);
                while let Some(Ok(_)) = entries.next() {}
                fstat(&listed).ok().map(drop)
            }
            Ask::Read { .. } => {
                let opened = || {
                    // The very file that is looked at is opened, whatever takes its name meanwhile.
                    let found = open(OFlags::PATH)?;
                    let status = statx(&found, "", AtFlags::EMPTY_PATH | cached, StatxFlags::TYPE).ok()?;
                    let is_file = u32::from(status.stx_mode) & libc::S_IFMT == libc::S_IFREG;
                    let blocks = status.stx_size.div_ceil(BLOCK_BYTES);
                    (is_file && !step.blocks_of(blocks).is_empty() && !self.leases.include(status.stx_ino))
                        .then_some(())?;
                    let file =
                        procfs::open(&procfs::name_of(&found), OFlags::NONBLOCK | OFlags::NOATIME).ok()?;
                    Some(Rc::new(Opened { path: step.path.clone(), file, blocks }))
                };
                // A large program is read in thousands of steps.
                let in_hand = self.reading.iter().find(|it| it.0.path == step.path).map(|it| it.0.clone());
                let opened = in_hand.or_else(opened)?;
                let blocks = Some(step.blocks_of(opened.blocks)).filter(|it| !it.is_empty())?;
                for first in blocks.clone().step_by(ADVICE_BLOCKS as usize) {
                    let bytes = NonZeroU64::new(ADVICE_BLOCKS.min(blocks.end - first) * BLOCK_BYTES);
                    fadvise(&opened.file, first * BLOCK_BYTES, bytes, Advice::WillNeed).ok()?;
                }
                self.reading.push_back((opened, (blocks.end - 1) * BLOCK_BYTES));
                self.settle(READS_IN_FLIGHT);
                Some(())
            }
        }
    }

    /// Waits until at most `most` reads are on their way.
    fn settle(&mut self, most: usize) {
        for (opened, last) in self.reading.drain(..self.reading.len().saturating_sub(most)) {
            // SAFETY: with no buffer the call waits for the page and then fails, so no watcher hears of a read.
            unsafe { libc::pread64(opened.file.as_raw_fd(), std::ptr::null_mut(), 1, last as i64) };
        }
    }
}

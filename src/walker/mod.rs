//! The process that takes a habit's steps before its program does, so that the kernel has the names
//! and the pages when they are asked for.
//!
//! It only asks, and the kernel reads. Pages that the daemon pushed could overwrite ones that a program
//! has changed meanwhile.

use crate::address::BLOCK_BYTES;
use crate::learn::{Ask, Habit, Step};
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{
    Advice, AtFlags, Mode, OFlags, RawDir, ResolveFlags, StatxFlags, fadvise, fstat, openat, openat2,
    readlinkat, statx,
};
use std::collections::VecDeque;
use std::fs::File;
use std::hash::BuildHasher;
use std::mem::MaybeUninit;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};

/// What it is called, which also tells the program that it is to be one.
const NAME: &str = "annealfs-walker";
/// How it exits if the habit has more steps than it was to take.
pub const PAUSED: u8 = 3;
/// The kernel reads no more than this for one piece of advice.
const ADVICE_BLOCKS: u64 = 32;
/// So many files may be on their way at once.
const FILES_IN_FLIGHT: usize = 8;
/// Starting a thread, and the daemon's finding out whose it is, take as long as listing a few directories.
const DIRECTORIES_PER_THREAD: usize = 16;
/// As many as a drive's queue holds requests, which is what programs size their pools by.
const MOST_THREADS: usize = 32;

/// The walker for those steps that read `blocks`, counted from the habit's start. It waits until its
/// standard error is closed.
pub fn command(root: OwnedFd, packed_steps: File, blocks: Range<u64>) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(NAME).args([blocks.start, blocks.end].map(|it| it.to_string())).env_clear().current_dir("/");
    command.stdin(packed_steps).stdout(root).stderr(Stdio::piped());
    command
}

/// Walks, if this process was started by [`command`].
pub fn walk_if_called() -> Option<ExitCode> {
    let mut arguments = std::env::args_os();
    arguments.next().filter(|name| name == NAME)?;
    let mut number = || arguments.next()?.to_str()?.parse::<u64>().ok();
    let Some((first, end)) = number().zip(number()) else { return Some(ExitCode::FAILURE) };
    let root = rustix::stdio::stdout();
    _ = poll(&mut [PollFd::new(&rustix::stdio::stderr(), PollFlags::empty())], None);
    if !disarm(root) {
        return Some(ExitCode::FAILURE);
    }
    let (mut walker, mut passed, mut names) = (Walker::new(root), 0, Vec::new());
    let mut steps = Habit::unpack(std::io::stdin().lock()).peekable();
    while let Some(step) = steps.next_if(|_| passed < end) {
        let is_due = passed >= first;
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
    Some(if steps.peek().is_some() { PAUSED.into() } else { ExitCode::SUCCESS })
}

/// Makes the clone one through which nothing can be changed, and no device opened.
fn disarm(root: BorrowedFd) -> bool {
    let attributes = libc::mount_attr {
        attr_set: libc::MOUNT_ATTR_RDONLY | libc::MOUNT_ATTR_NODEV,
        attr_clr: 0,
        propagation: 0,
        userns_fd: 0,
    };
    let (path, size) = (c"".as_ptr(), size_of_val(&attributes));
    // SAFETY: the descriptor is open, and the string and the structure outlive the call.
    unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            root.as_raw_fd(),
            path,
            libc::AT_EMPTY_PATH,
            &raw const attributes,
            size,
        ) == 0
    }
}

struct Walker<'a> {
    root: BorrowedFd<'a>,
    /// The directory of the latest step.
    directory: Option<(Vec<u8>, OwnedFd)>,
    /// Hashes of the names that a listing of it has given the kernel.
    listed: FxHashSet<u64>,
    /// Files that the kernel is reading, each with the last byte that it was asked for.
    reading: VecDeque<(OwnedFd, u64)>,
}

/// The directory in which a step is taken, and the name in it.
fn place(step: &Step) -> (&[u8], &[u8]) {
    match step.path.iter().rposition(|&byte| byte == b'/').filter(|_| step.ask != Ask::List) {
        Some(at) => (&step.path[..at], &step.path[at + 1..]),
        None => (&step.path, b"."),
    }
}

impl<'a> Walker<'a> {
    fn new(root: BorrowedFd<'a>) -> Self {
        Self { root, directory: None, listed: FxHashSet::default(), reading: VecDeque::new() }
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
        let root = self.root;
        std::thread::scope(|scope| {
            for _ in 1..(firsts.len() / DIRECTORIES_PER_THREAD).min(MOST_THREADS) {
                // The others do the share of one that cannot be started.
                _ = std::thread::Builder::new().spawn_scoped(scope, move || take_all(&mut Self::new(root)));
            }
            take_all(self);
        });
    }

    /// A step that fails is one that the program would not have gained from.
    fn take(&mut self, step: &Step) -> Option<()> {
        let (above, name) = place(step);
        if self.directory.as_ref().is_none_or(|(known, _)| known != above) {
            let (flags, inside) =
                (OFlags::PATH | OFlags::DIRECTORY, ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS);
            let directory = openat2(self.root, [b".", above].concat(), flags, Mode::empty(), inside).ok()?;
            self.directory = Some((above.to_vec(), directory));
            self.listed.clear();
        }
        let directory = &self.directory.as_ref()?.1;
        let open = |flags| {
            openat(
                directory,
                name,
                flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOATIME,
                Mode::empty(),
            )
            .ok()
        };
        let look = || {
            statx(directory, name, AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_DONT_SYNC, StatxFlags::TYPE)
                .ok()
        };
        match step.ask {
            Ask::Look if self.listed.contains(&FxBuildHasher.hash_one(name)) => Some(()),
            Ask::Look => look().map(drop),
            Ask::Stat => statx(directory, name, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::ALL).ok().map(drop),
            Ask::Link(_) => readlinkat(directory, name, Vec::new()).ok().map(drop),
            Ask::List => {
                let (listed, mut room) = (open(OFlags::DIRECTORY)?, [MaybeUninit::uninit(); 32 << 10]);
                let mut entries = RawDir::new(&listed, &mut room);
                while let Some(Ok(entry)) = entries.next() {
                    self.listed.insert(FxBuildHasher.hash_one(entry.file_name().to_bytes()));
                }
                fstat(&listed).ok().map(drop)
            }
            Ask::Read { .. } => {
                let status = look().filter(|it| u32::from(it.stx_mode) & libc::S_IFMT == libc::S_IFREG)?;
                let blocks = Some(step.blocks_of(status.stx_size.div_ceil(BLOCK_BYTES)))
                    .filter(|it| !it.is_empty())?;
                let file = open(OFlags::RDONLY)?;
                for first in blocks.clone().step_by(ADVICE_BLOCKS as usize) {
                    let bytes = NonZeroU64::new(ADVICE_BLOCKS.min(blocks.end - first) * BLOCK_BYTES);
                    fadvise(&file, first * BLOCK_BYTES, bytes, Advice::WillNeed).ok()?;
                }
                self.reading.push_back((file, (blocks.end - 1) * BLOCK_BYTES));
                self.settle(FILES_IN_FLIGHT);
                Some(())
            }
        }
    }

    /// Waits until at most `most` files are on their way. After a read the kernel doubts the time of
    /// access, and would ask again at the program's next `stat`.
    fn settle(&mut self, most: usize) {
        for (file, last) in self.reading.drain(..self.reading.len().saturating_sub(most)) {
            _ = (rustix::io::pread(&file, &mut [0; 1], last), fstat(&file));
        }
    }
}

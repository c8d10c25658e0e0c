//! The process that takes a habit's steps before its program does, so that the kernel has the names
//! and the pages when they are asked for.
//!
//! It only asks, and the kernel reads. Pages that the daemon pushed could overwrite ones that a program
//! has changed meanwhile.

use crate::address::BLOCK_BYTES;
use crate::learn::{Ask, Habit, Step};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{
    Advice, AtFlags, Mode, OFlags, RawDir, ResolveFlags, StatxFlags, fadvise, fstat, openat, openat2,
    readlinkat, statx,
};
use std::collections::VecDeque;
use std::fs::File;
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
    let (mut walker, mut passed) = (Walker { root, directory: None, reading: VecDeque::new() }, 0);
    let mut steps = Habit::unpack(std::io::stdin().lock()).peekable();
    while let Some(step) = steps.next_if(|_| passed < end) {
        if passed >= first {
            walker.take(&step);
        }
        passed += step.weight();
    }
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
    /// Files that the kernel is reading, each with the last byte that it was asked for.
    reading: VecDeque<(OwnedFd, u64)>,
}

impl Walker<'_> {
    /// A step that fails is one that the program would not have gained from.
    fn take(&mut self, step: &Step) -> Option<()> {
        let split = step.path.iter().rposition(|&byte| byte == b'/');
        let (above, name) =
            split.map_or((&b""[..], &b"."[..]), |at| (&step.path[..at], &step.path[at + 1..]));
        if self.directory.as_ref().is_none_or(|(known, _)| known != above) {
            let (flags, inside) =
                (OFlags::PATH | OFlags::DIRECTORY, ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS);
            let directory = openat2(self.root, [b".", above].concat(), flags, Mode::empty(), inside).ok()?;
            self.directory = Some((above.to_vec(), directory));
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
            Ask::Look => look().map(drop),
            Ask::Link(_) => readlinkat(directory, name, Vec::new()).ok().map(drop),
            Ask::List => {
                let (listed, mut room) = (open(OFlags::DIRECTORY)?, [MaybeUninit::uninit(); 32 << 10]);
                let mut entries = RawDir::new(&listed, &mut room);
                while entries.next().is_some_and(|entry| entry.is_ok()) {}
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

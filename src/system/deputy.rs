//! A process that does for the daemon what waits for the daemon's own answers.
//!
//! A thread that did so would keep a killed daemon's connection open, and wait for ever. The deputy is
//! forked before the daemon has threads or files, and forks a runner for each errand. So it needs no
//! program, library or /dev later on, and an upgrade of the package does not change it.

use super::procfs;
use bincode::config::standard;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags,
};
use rustix::process::{Pid, PidfdFlags, Signal, WaitOptions};
use serde::{Serialize, de::DeserializeOwned};
use std::fs::File;
use std::io::{self, BufReader, IoSlice, IoSliceMut, Write};
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// What the descriptor that comes with a message is.
const RUNNERS_LINE: u8 = 0;
const LAST_WORDS_FILE: u8 = 1;
/// A runner that has not reported by then is not coming.
const PATIENCE: Duration = Duration::from_secs(5);

/// The answer to an errand, or why it failed.
type Outcome = Result<bool, String>;

pub struct Deputy<Errand> {
    socket: UnixStream,
    pid: Pid,
    errand: PhantomData<fn(Errand)>,
}

/// A process for one errand. Its descriptor is readable once it has ended and holds nothing any more.
pub struct Runner<Errand> {
    pub pid: u32,
    process: OwnedFd,
    line: UnixStream,
    errand: PhantomData<fn(Errand)>,
}

fn say(mut line: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    line.write_all(&bincode::serde::encode_to_vec(message, standard()).map_err(io::Error::other)?)
}

/// Each side says one thing at a time, so nothing else is in the buffer.
fn hear<T: DeserializeOwned>(line: &UnixStream) -> io::Result<T> {
    bincode::serde::decode_from_std_read(&mut BufReader::new(line), standard()).map_err(io::Error::other)
}

/// Runs `work` in a new process.
///
/// # Safety
/// This process must have one thread.
unsafe fn fork(work: impl FnOnce() -> io::Result<()>) -> io::Result<Pid> {
    // SAFETY: with one thread the child may do anything. It ends without returning to the parent's code.
    match unsafe { libc::fork() } {
        0 => unsafe { libc::_exit(work().is_err().into()) },
        pid => Pid::from_raw(pid.max(0)).ok_or_else(io::Error::last_os_error),
    }
}

/// The next byte from `socket`, with the descriptor that comes with it.
pub fn receive_file(socket: &UnixStream) -> Option<(u8, OwnedFd)> {
    let (mut space, mut kind) = ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [0]);
    let mut received = RecvAncillaryBuffer::new(&mut space);
    rustix::net::recvmsg(socket, &mut [IoSliceMut::new(&mut kind)], &mut received, RecvFlags::CMSG_CLOEXEC)
        .ok()?;
    let file = received.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    file.map(|file| (kind[0], file))
}

/// Lets go of what the daemon's starter gave it, and of the signals that end the daemon, which needs it then.
fn stand_apart(socket: &UnixStream) -> io::Result<()> {
    let nothing = File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&nothing).and(rustix::stdio::dup2_stdout(&nothing))?;
    rustix::stdio::dup2_stderr(&nothing)?;
    drop(nothing);
    let kept = [0, 1, 2, socket.as_raw_fd(), procfs::kept().map_or(0, |root| root.as_raw_fd())];
    let listing = rustix::fs::Dir::new(procfs::open("self/fd", rustix::fs::OFlags::DIRECTORY)?)?;
    let open: Vec<i32> =
        listing.filter_map(|entry| entry.ok()?.file_name().to_str().ok()?.parse().ok()).collect();
    // SAFETY: their owners are never returned to, and the calls take integers only.
    unsafe {
        open.iter().filter(|it| !kept.contains(it)).for_each(|&it| _ = libc::close(it));
        for signal in [libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGUSR1, libc::SIGCHLD] {
            libc::signal(signal, libc::SIG_IGN);
        }
    }
    rustix::thread::set_name(c"deputy")?;
    // It comes when the daemon's first thread ends, even if another cannot.
    rustix::process::set_parent_process_death_signal(Some(Signal::USR1))?;
    std::env::set_current_dir("/")
}

fn serve<Errand: DeserializeOwned>(
    socket: &UnixStream,
    run: fn(Errand) -> io::Result<bool>,
) -> io::Result<()> {
    stand_apart(socket)?;
    while let Some((kind, file)) = receive_file(socket) {
        if kind == LAST_WORDS_FILE {
            signal_hook::low_level::pipe::register(libc::SIGUSR1, file)?;
            continue;
        }
        let line = UnixStream::from(file);
        let runner = || {
            // SAFETY: the call takes integers only.
            unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
            rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
            say(&line, &std::process::id())?;
            let outcome: Outcome = run(hear(&line)?).map_err(|error| error.to_string());
            say(&line, &outcome)
        };
        // SAFETY: the deputy starts no thread. If this fails, the daemon finds the line closed.
        let _ = unsafe { fork(runner) };
    }
    Ok(())
}

impl<Errand: Serialize + DeserializeOwned> Deputy<Errand> {
    /// # Safety
    /// This process must have one thread, which must last as long as the process does.
    pub unsafe fn start(run: fn(Errand) -> io::Result<bool>) -> io::Result<Self> {
        let (socket, theirs) = UnixStream::pair()?;
        socket.set_write_timeout(Some(PATIENCE))?;
        // SAFETY: the caller vouches for the one thread.
        let pid = unsafe { fork(|| serve(&theirs, run)) }?;
        Ok(Self { socket, pid, errand: PhantomData })
    }

    fn hand_over(&self, kind: u8, file: BorrowedFd) -> io::Result<()> {
        let (mut space, files) = ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [file]);
        let mut attached = SendAncillaryBuffer::new(&mut space);
        attached.push(SendAncillaryMessage::ScmRights(&files));
        Ok(rustix::net::sendmsg(&self.socket, &[IoSlice::new(&[kind])], &mut attached, SendFlags::NOSIGNAL)
            .map(drop)?)
    }

    /// Has a byte written to `file` when the daemon ends, however it does.
    pub fn write_at_death(&self, file: OwnedFd) -> io::Result<()> {
        self.hand_over(LAST_WORDS_FILE, file.as_fd())
    }

    /// A runner that waits for its errand.
    pub fn hire(&self) -> io::Result<Runner<Errand>> {
        let (line, theirs) = UnixStream::pair()?;
        self.hand_over(RUNNERS_LINE, theirs.as_fd())?;
        drop(theirs);
        line.set_read_timeout(Some(PATIENCE))?;
        let pid: u32 = hear(&line)?;
        line.set_read_timeout(None)?;
        let process = Pid::from_raw(pid as i32).ok_or(io::ErrorKind::InvalidData)?;
        let process = rustix::process::pidfd_open(process, PidfdFlags::empty())?;
        Ok(Runner { pid, process, line, errand: PhantomData })
    }

    /// Has one errand run.
    pub fn run(&self, errand: &Errand) -> io::Result<bool> {
        let runner = self.hire()?;
        runner.begin(errand).and_then(|()| runner.outcome())
    }

    /// Returns once it has ended.
    pub fn dismiss(&self) {
        let _ = rustix::process::kill_process(self.pid, Signal::KILL);
        let _ = rustix::process::waitpid(Some(self.pid), WaitOptions::empty());
    }
}

impl<Errand: Serialize> Runner<Errand> {
    pub fn begin(&self, errand: &Errand) -> io::Result<()> {
        say(&self.line, errand)
    }

    /// Waits for the answer, and then for the runner's end. That is not waited for long: if the runner
    /// is the last to hold the mount, it may itself wait for the request in hand.
    pub fn outcome(&self) -> io::Result<bool> {
        let outcome = hear::<Outcome>(&self.line);
        self.await_end(Some(&Timespec { tv_sec: 1, tv_nsec: 0 }));
        outcome?.map_err(io::Error::other)
    }

    /// Returns once it has ended.
    pub fn kill(&self) {
        let _ = rustix::process::pidfd_send_signal(&self.process, Signal::KILL);
        self.await_end(None);
    }

    fn await_end(&self, patience: Option<&Timespec>) {
        let _ = rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(self, PollFlags::IN)], patience));
    }
}

impl<Errand> AsFd for Runner<Errand> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.process.as_fd()
    }
}

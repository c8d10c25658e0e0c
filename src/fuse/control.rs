//! The socket over which commands reach a mount's daemon.
//!
//! It is abstract, so a crash leaves nothing behind, and using it does not make the mount busy. Its name
//! holds the mount's device number and a random part, so nobody can take it first, and each side checks
//! who the other is. From another network namespace its name cannot be seen. A command there makes a pair
//! of sockets, and asks the daemon, by an ioctl on the mount, to take one of them.

use super::mounts::Listed;
use crate::system::{Caller, procfs};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::{PTracer, Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open, set_ptracer};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

/// The daemon's greeting, which changes whenever the messages do.
pub const PROTOCOL: u8 = 3;
/// `_IOWR(0xaf, 2, [u32; 2])`. It is given a descriptor and the caller's thread, and leaves the daemon's process.
pub(super) const TAKE_SOCKET: u32 = 0xc008_af02;
const GREETING_PATIENCE: Duration = Duration::from_secs(10);
/// A listener that is short of descriptors or memory tries again after this long.
const RETRY: Duration = Duration::from_millis(50);

fn prefix(mount: &Listed) -> String {
    format!("annealfs/{}/", mount.device)
}

/// The user at the other end, and the process unless it is in a namespace that cannot be seen from here.
fn peer(stream: &UnixStream) -> io::Result<(u32, Option<Pid>)> {
    let (mut peer, mut length) =
        (libc::ucred { pid: 0, uid: 0, gid: 0 }, size_of::<libc::ucred>() as libc::socklen_t);
    // SAFETY: the descriptor is open, and the call writes at most `length` bytes to `peer`.
    let result = unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut length,
        )
    };
    if result == 0 { Ok((peer.uid, Pid::from_raw(peer.pid))) } else { Err(io::Error::last_os_error()) }
}

/// Whether the command is the administrator's, or that of the user who mounted. Both its credentials when
/// it connected and its present ones must say so, since it may have started a setuid program since.
pub fn is_in_charge(stream: &UnixStream) -> bool {
    let Ok((uid, Some(pid))) = peer(stream) else { return false };
    let caller = Caller::of(pid.as_raw_nonzero().get() as u32);
    caller.user() == Some(uid) && caller.is_in_charge()
}

/// Listens for the commands to `mount`.
pub fn listen(mount: &Listed) -> io::Result<impl Iterator<Item = UnixStream> + use<>> {
    let name = format!("{}{:016x}", prefix(mount), rand::random::<u64>());
    let socket = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
    let accept = move || socket.accept().inspect_err(|_| std::thread::sleep(RETRY));
    Ok(std::iter::repeat_with(accept).flatten().map(|(stream, _)| stream))
}

/// Serves [`TAKE_SOCKET`] for `thread`, and returns the socket and the answer.
pub(super) fn take_socket(thread: u32, argument: &[u8]) -> io::Result<(UnixStream, Vec<u8>)> {
    let (&[descriptor, sender], []) = argument.as_chunks() else {
        return Err(ErrorKind::InvalidInput.into());
    };
    let refused = || io::Error::from_raw_os_error(libc::EPERM);
    let process = Caller::of(thread).process().and_then(|it| Pid::from_raw(it as i32)).ok_or_else(refused)?;
    let owner = pidfd_open(process, PidfdFlags::empty())?;
    let stream =
        UnixStream::from(pidfd_getfd(owner, i32::from_ne_bytes(descriptor), PidfdGetfdFlags::empty())?);
    // A caller that the kernel numbers as it does itself shares the daemon's process namespace.
    let daemon = if u32::from_ne_bytes(sender) == thread { std::process::id() } else { 0 };
    // The far end of any other socket could lend the caller its rights.
    (peer(&stream)?.1 == Some(process)).then(|| (stream, daemon.to_ne_bytes().into())).ok_or_else(refused)
}

fn hand_over(mount: &Listed) -> io::Result<Connection> {
    let (root, (stream, theirs)) = (std::fs::File::open(&mount.directory)?, UnixStream::pair()?);
    let mut argument = [theirs.as_raw_fd(), rustix::thread::gettid().as_raw_nonzero().get()];
    // Under Yama, an ordinary user's daemon needs leave to take a descriptor.
    let _ = set_ptracer(PTracer::Any);
    // SAFETY: the descriptor is open, and the call reads and writes two integers that outlive it.
    let failed = unsafe { libc::ioctl(root.as_raw_fd(), TAKE_SOCKET as libc::Ioctl, &mut argument) } != 0;
    let (error, _) = (io::Error::last_os_error(), set_ptracer(PTracer::None));
    drop((root, theirs));
    if failed { Err(error) } else { Connection::greeted(stream, Pid::from_raw(argument[0]), false) }
}

/// Tells a command that it has reached the daemon of a live mount.
pub fn greet(mut stream: &UnixStream) -> io::Result<()> {
    stream.write_all(&[PROTOCOL])
}

/// A connection to a daemon.
pub struct Connection {
    pub stream: UnixStream,
    /// Unknown from another process namespace.
    pub pid: Option<Pid>,
    pub protocol: u8,
    /// Whether the daemon can be reached also once the mount is gone.
    pub is_direct: bool,
}

impl Connection {
    fn greeted(mut stream: UnixStream, pid: Option<Pid>, is_direct: bool) -> io::Result<Self> {
        let mut protocol = [0];
        stream.set_read_timeout(Some(GREETING_PATIENCE))?;
        stream.read_exact(&mut protocol)?;
        stream.set_read_timeout(None)?;
        Ok(Self { stream, pid, protocol: protocol[0], is_direct })
    }
}

fn call(name: &str, owner: u32) -> io::Result<Connection> {
    // Anybody can listen under such a name and never answer.
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let stream =
        UnixStream::from(rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?);
    rustix::net::connect(&stream, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?;
    stream.set_nonblocking(false)?;
    match peer(&stream)? {
        (uid, pid) if uid == owner => Connection::greeted(stream, pid, true),
        _ => Err(ErrorKind::PermissionDenied.into()),
    }
}

/// Connects to the daemon of `mount` by its socket, which works also when it is no longer listed here.
pub fn connect_directly(mount: &Listed) -> Option<Connection> {
    let (sockets, prefix) = (procfs::text("thread-self/net/unix"), prefix(mount));
    let names = sockets.lines().filter_map(|line| line.rsplit_once(" @")).map(|(_, name)| name);
    names.filter(|name| name.starts_with(&prefix)).find_map(|name| call(name, mount.owner).ok())
}

/// Connects to the daemon of `mount`. The error is [`ErrorKind::NotConnected`] only if it is gone.
pub fn connect(mount: &Listed) -> io::Result<Connection> {
    if let Some(connection) = connect_directly(mount) {
        return Ok(connection);
    }
    if mount.is_dead() {
        return Err(mount.stale());
    }
    let connection = match mount.is_on_top() {
        true => hand_over(mount),
        false => Err(io::Error::other("something else is mounted over it")),
    };
    connection.map_err(|error| {
        io::Error::other(format!(
            "cannot reach the daemon of {} from here: {error}",
            mount.directory.display()
        ))
    })
}

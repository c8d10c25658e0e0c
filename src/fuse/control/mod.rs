//! The socket over which commands reach a mount's daemon.
//!
//! It is abstract, so a crash leaves nothing behind, and using it does not make the mount busy. Its name
//! holds the mount's device number and a random part, so nobody can take it first, and each side checks
//! who the other is. From another network namespace it cannot be seen, and the mount relays instead.

pub(super) mod relay;

use super::mounts::Listed;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::Pid;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

/// The daemon's greeting, which changes whenever the messages do.
pub const PROTOCOL: u8 = 2;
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

pub struct Listener {
    socket: UnixListener,
    owner: u32,
}

impl Listener {
    pub fn bind(mount: &Listed) -> io::Result<Self> {
        let name = format!("{}{:016x}", prefix(mount), rand::random::<u64>());
        Ok(Self {
            socket: UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?,
            owner: mount.owner,
        })
    }

    /// Waits for a command to connect, and returns the stream and whether it is root's or the owner's.
    pub fn accept(&self) -> (UnixStream, bool) {
        loop {
            match self.socket.accept().and_then(|(stream, _)| Ok((peer(&stream)?.0, stream))) {
                Ok((uid, stream)) => return (stream, uid == 0 || uid == self.owner),
                Err(_) => std::thread::sleep(RETRY),
            }
        }
    }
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
    pump: Option<relay::Pump>,
}

impl Connection {
    fn greeted(mut stream: UnixStream, pid: Option<Pid>, pump: Option<relay::Pump>) -> io::Result<Self> {
        let mut protocol = [0];
        stream.set_read_timeout(Some(GREETING_PATIENCE))?;
        stream.read_exact(&mut protocol)?;
        stream.set_read_timeout(None)?;
        Ok(Self { stream, pid, protocol: protocol[0], pump })
    }

    /// Whether it goes through the mount, which is busy meanwhile.
    pub fn is_relayed(&self) -> bool {
        self.pump.is_some()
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
        (uid, pid) if uid == owner => Connection::greeted(stream, pid, None),
        _ => Err(ErrorKind::PermissionDenied.into()),
    }
}

/// Connects to the daemon of `mount` by its socket, which works also when it is no longer listed here.
pub fn connect_directly(mount: &Listed) -> Option<Connection> {
    let (sockets, prefix) = (std::fs::read("/proc/thread-self/net/unix").ok()?, prefix(mount));
    let sockets = String::from_utf8_lossy(&sockets);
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
    let relayed = match mount.is_on_top() {
        true => relay::open(&mount.directory),
        false => Err(io::Error::other("something else is mounted over it")),
    };
    relayed.and_then(|(stream, pid, pump)| Connection::greeted(stream, pid, Some(pump))).map_err(|error| {
        io::Error::other(format!(
            "cannot reach the daemon of {} from here: {error}",
            mount.directory.display()
        ))
    })
}

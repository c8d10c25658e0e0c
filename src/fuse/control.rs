//! The socket over which commands reach a mount's daemon.
//!
//! It is abstract, so a crash leaves nothing behind. Its name holds the mount's device number and a
//! random part, so nobody can take it first, and each side checks who the other is.

use super::mounts::Listed;
use rustix::net::sockopt::socket_peercred;
use rustix::process::Pid;
use std::io::{self, ErrorKind, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

const GREETING_PATIENCE: Duration = Duration::from_secs(10);

fn prefix(mount: &Listed) -> String {
    format!("annealfs/{}/", mount.device)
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

    /// Waits for a command to connect, and returns the stream and whether it is root's or the
    /// owner's. A daemon that is no longer mounted hangs up, since a new mount may have its number.
    pub fn accept(&self, is_mounted: impl Fn() -> bool) -> io::Result<(UnixStream, bool)> {
        loop {
            let (mut stream, _) = self.socket.accept()?;
            let uid = socket_peercred(&stream)?.uid;
            if is_mounted() && stream.write_all(&[0]).is_ok() {
                return Ok((stream, uid.is_root() || uid.as_raw() == self.owner));
            }
        }
    }
}

/// A connection to a daemon.
pub struct Connection {
    pub stream: UnixStream,
    pub pid: Pid,
}

fn greet(name: &str, owner: u32) -> Option<Connection> {
    let mut stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).ok()?).ok()?;
    let peer = socket_peercred(&stream).ok().filter(|peer| peer.uid.as_raw() == owner)?;
    stream.set_read_timeout(Some(GREETING_PATIENCE)).ok()?;
    stream.read_exact(&mut [0]).ok()?;
    stream.set_read_timeout(None).ok()?;
    Some(Connection { stream, pid: peer.pid })
}

/// Connects to the daemon of `mount`. If it is gone, the error says what to do.
pub fn connect(mount: &Listed) -> io::Result<Connection> {
    let (sockets, prefix) = (std::fs::read("/proc/net/unix")?, prefix(mount));
    let sockets = String::from_utf8_lossy(&sockets);
    let names = sockets.lines().filter_map(|line| line.rsplit_once(" @")).map(|(_, name)| name);
    names.filter(|name| name.starts_with(&prefix)).find_map(|name| greet(name, mount.owner)).ok_or_else(
        || {
            let at = mount.directory.display();
            let advice = format!(
                "the mount at {at} is stale: its daemon is gone; run `annealfs umount {at}`, then mount again"
            );
            io::Error::new(ErrorKind::NotConnected, advice)
        },
    )
}

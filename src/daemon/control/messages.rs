//! What a command and a daemon say to each other.

use crate::adapt::Request;
use crate::fuse::Flags;
use crate::fuse::control::{self, Connection, PROTOCOL};
use crate::fuse::mounts::Listed;
use anyhow::{Context, Error, Result, ensure};
use bincode::config::standard;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;

pub(super) const LONGEST_BYTES: usize = 16 << 20;
pub(super) const HUNG_UP: &str = "the mount's daemon hung up before it had answered; see its log";

#[derive(Serialize, Deserialize)]
pub(super) enum Command {
    /// Answered with the adapter's replies.
    Adapt(Request),
    /// Answered with [`Remounted`]. Without flags, nothing is changed.
    Remount { options: Vec<String>, flags: Option<Flags> },
    /// Answered with [`crate::daemon::drives::News`].
    Disks(crate::daemon::drives::Change),
}

/// The options that cannot be changed, or why the remount failed.
pub(super) type Remounted = Result<Vec<String>, String>;

pub(super) fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let encoded = bincode::serde::encode_to_vec(message, standard().with_limit::<LONGEST_BYTES>());
    stream.write_all(&encoded.map_err(io::Error::other)?)
}

pub(super) fn receive<T: DeserializeOwned, const MOST_BYTES: usize>(stream: &mut impl Read) -> Option<T> {
    bincode::serde::decode_from_std_read(stream, standard().with_limit::<MOST_BYTES>()).ok()
}

pub(super) fn connect(mount: &Listed) -> Result<Connection> {
    let (connection, at) = (control::connect(mount)?, mount.directory.display());
    super::version::defer_to(&connection);
    ensure!(
        connection.protocol == PROTOCOL,
        "{at} was mounted by another version of annealfs; unmount it, and mount again"
    );
    Ok(connection)
}

/// Has a daemon go by these options and `flags`, or only check the options if there are no flags.
/// Returns those that it cannot change.
pub(crate) fn remount(mount: &Listed, options: &[String], flags: Option<&Flags>) -> Result<Vec<String>> {
    let connection = connect(mount)?;
    let asked =
        send(&connection.stream, &Command::Remount { options: options.to_vec(), flags: flags.cloned() });
    let answer = asked.ok().and_then(|()| receive::<Remounted, LONGEST_BYTES>(&mut &connection.stream));
    answer.context(HUNG_UP)?.map_err(Error::msg)
}

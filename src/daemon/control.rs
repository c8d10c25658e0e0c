//! Carries a command's request to an adapter: a mount's, over its socket, or one made for an image.

use crate::adapt::{Adapter, Reply, Request, Settings};
use crate::address::BLOCK_BYTES;
use crate::console::image;
use crate::device::FileDevice;
use crate::drive::Profile;
use crate::fs::Filesystem;
use crate::fuse::control::{self, Listener};
use crate::fuse::mounts::{self, Listed};
use crate::volume::{self, Superblock};
use anyhow::{Context, Result, bail};
use bincode::config::{Config, standard};
use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};
use std::io::{self, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

const LONGEST_MESSAGE_BYTES: usize = 16 << 20;
/// A command that neither speaks nor listens for this long is cut off.
const PATIENCE: Duration = Duration::from_secs(10);
/// How many commands of other users are served at once.
const MOST_STRANGERS: usize = 8;

fn encoding() -> impl Config {
    standard().with_limit::<LONGEST_MESSAGE_BYTES>()
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(&bincode::serde::encode_to_vec(message, encoding()).map_err(io::Error::other)?)
}

fn receive<T: DeserializeOwned>(stream: &mut impl Read) -> Option<T> {
    bincode::serde::decode_from_std_read(stream, encoding()).ok()
}

/// Answers commands, each on a thread of its own, for as long as the process lives.
pub(crate) fn serve(listener: &Listener, filesystem: &Filesystem, adapter: &Arc<Adapter>) {
    let strangers = Arc::new(());
    while let Ok((stream, is_owner)) = listener.accept(|| filesystem.is_attached()) {
        if !is_owner && Arc::strong_count(&strangers) > MOST_STRANGERS {
            continue;
        }
        let (adapter, counted) = (adapter.clone(), (!is_owner).then(|| strangers.clone()));
        let answer = move || {
            let _counted = counted;
            let patient =
                stream.set_read_timeout(Some(PATIENCE)).and(stream.set_write_timeout(Some(PATIENCE)));
            if let Some(request) = patient.ok().and_then(|()| receive(&mut &stream)) {
                adapter.answer(request, is_owner, &|reply| send(&stream, &reply).is_ok());
            }
        };
        if let Err(error) = std::thread::Builder::new().name("command".into()).spawn(answer) {
            log::warn!("cannot answer a command: {error}");
        }
    }
}

/// What a command's TARGET names.
pub(crate) enum Target {
    Mounted(Listed),
    Image(Arc<Filesystem>),
}

impl Target {
    /// A mount point, the image of a mount, or an image that is opened for the command.
    pub fn find(path: &Path, writable: bool) -> Result<Self> {
        if let Some(mount) = mounts::at(path)? {
            return Ok(Self::Mounted(mount));
        }
        let resolved = path.canonicalize().with_context(|| path.display().to_string())?;
        if resolved.is_dir() {
            bail!("{} is neither an annealfs mount point nor an image", path.display());
        }
        let is_served = |mount: &Listed| mount.image == resolved && control::connect(mount).is_ok();
        match mounts::all()?.into_iter().find(is_served) {
            Some(mount) => Ok(Self::Mounted(mount)),
            None => Ok(Self::Image(Arc::new(image::open(path, writable)?))),
        }
    }

    /// Whether `path` is a mount point or an image, and not some other file.
    pub fn is_named_by(path: &Path) -> bool {
        let is_mounted =
            |image| mounts::all().is_ok_and(|mounts| mounts.iter().any(|mount| mount.image == image));
        let has_superblock =
            |device: FileDevice| !matches!(Superblock::read(&device), Err(volume::Error::NotAnnealfs));
        mounts::at(path).is_ok_and(|mount| mount.is_some())
            || path.canonicalize().is_ok_and(is_mounted)
            || FileDevice::open(path, false).is_ok_and(has_superblock)
    }

    /// The size of the space for files and how much of it is available, in bytes, if the caller may look.
    pub fn space(&self) -> Option<(u64, u64)> {
        match self {
            Self::Mounted(mount) => {
                let space = rustix::fs::statvfs(&mount.directory).ok().filter(|space| space.f_blocks > 0)?;
                Some((space.f_blocks * space.f_frsize, space.f_bavail * space.f_frsize))
            }
            Self::Image(filesystem) => {
                let usage = filesystem.usage();
                Some((usage.blocks * BLOCK_BYTES, usage.available_blocks * BLOCK_BYTES))
            }
        }
    }

    /// Returns the last reply to `request`. `hear` gets those before it, and `false` stops the work.
    /// An image is planned for `profile`; a mount has its own.
    pub fn ask(
        &self,
        request: Request,
        profile: Profile,
        hear: &(dyn Fn(Reply) -> bool + Sync),
    ) -> Result<Reply> {
        let last = Mutex::new(None);
        let take = |reply: Reply| match reply {
            _ if !reply.is_last() => hear(reply),
            _ => last.lock().replace(reply).is_some(),
        };
        match self {
            Self::Mounted(mount) => {
                let stream = control::connect(mount)?.stream;
                // A daemon that has hung up is reported below, and must not pass for a closed pipe.
                let (asked, mut replies) = (send(&stream, &request).is_ok(), BufReader::new(&stream));
                while asked && receive(&mut replies).is_some_and(take) {}
            }
            Self::Image(filesystem) => {
                let settings = Settings { profile, interval: None };
                Adapter::new(filesystem.clone(), settings).answer(request, true, &take);
            }
        }
        match last.into_inner().context("the mount's daemon hung up before it had answered; see its log")? {
            Reply::Failed(why) => bail!(why),
            reply => Ok(reply),
        }
    }

    /// Leaves an image as a clean unmount would.
    pub fn close(&self) -> Result<()> {
        match self {
            Self::Mounted(_) => Ok(()),
            Self::Image(filesystem) => Ok(filesystem.close()?),
        }
    }
}

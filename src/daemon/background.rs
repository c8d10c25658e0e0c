//! Becoming a daemon: the command returns only when the mount works, or with the reason why not.

use anyhow::{Context, Result, bail};
use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

const READY: u8 = 0;
const LARGEST_LOG_BYTES: u64 = 4 << 20;

/// The daemon's line to the command that started it.
pub struct Starter {
    pipe: Option<PipeWriter>,
    log: File,
}

fn default_log() -> Option<PathBuf> {
    if rustix::process::geteuid().is_root() {
        return Some("/var/log/annealfs.log".into());
    }
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    Some(state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("annealfs.log"))
}

/// The log names files, so only its owner may read it.
fn append_to(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).mode(0o600).open(path)
}

fn open_log(chosen: Option<&Path>) -> Result<File> {
    if let Some(path) = chosen {
        return append_to(path).with_context(|| format!("cannot log to {}", path.display()));
    }
    let usual = default_log().and_then(|path| {
        std::fs::create_dir_all(path.parent()?).ok()?;
        if path.metadata().is_ok_and(|log| log.len() > LARGEST_LOG_BYTES) {
            std::fs::rename(&path, path.with_extension("log.old")).ok()?;
        }
        append_to(&path).ok()
    });
    // A read-only root filesystem at boot must not keep others from mounting.
    Ok(usual.map_or_else(
        || append_to(Path::new("/dev/kmsg")).or_else(|_| append_to(Path::new("/dev/null"))),
        Ok,
    )?)
}

/// Runs `daemon` in a new process, and returns when it is ready or has failed. Call it before any
/// thread is started, and with no file open.
pub fn start(log: Option<&Path>, daemon: impl FnOnce(&mut Starter) -> Result<()>) -> Result<()> {
    let log = log.map(|path| path.canonicalize().unwrap_or_else(|_| path.into()));
    // SAFETY: these are the caller's, which nothing here uses. The daemon would keep their locks and pipes.
    unsafe { super::process::close_descriptors() }.context("cannot start the daemon")?;
    let (log, (mut reader, writer)) = (open_log(log.as_deref())?, io::pipe()?);
    let wants_unit = super::scope::is_wanted();
    // SAFETY: the process has one thread, so the child may do anything.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()).context("cannot start the daemon"),
        0 => {
            drop(reader);
            if wants_unit && let Err(error) = super::scope::enter() {
                log::warn!(
                    "the daemon will end with the login that started it: systemd gave it no unit: {error}"
                );
            }
            let mut starter = Starter { pipe: Some(writer), log };
            let outcome = rustix::process::setsid().map_err(Into::into).and_then(|_| daemon(&mut starter));
            match (&outcome, starter.pipe) {
                (Err(error), Some(mut pipe)) => drop(write!(pipe, "{error:#}")),
                (Err(error), None) => log::error!("{error:#}"),
                (Ok(()), _) => {}
            }
            std::process::exit(outcome.is_err().into())
        }
        _ => {
            drop(writer);
            let mut message = Vec::new();
            reader.read_to_end(&mut message)?;
            match message[..] {
                [READY] => Ok(()),
                [] => bail!("the daemon ended before the filesystem was mounted"),
                _ => bail!("{}", String::from_utf8_lossy(&message)),
            }
        }
    }
}

impl Starter {
    /// Lets go of the terminal and the working directory, and lets the command return.
    pub fn ready(&mut self) -> io::Result<()> {
        let nothing = File::options().read(true).write(true).open("/dev/null")?;
        rustix::stdio::dup2_stdin(&nothing)?;
        rustix::stdio::dup2_stdout(&nothing)?;
        rustix::stdio::dup2_stderr(&self.log)?;
        std::env::set_current_dir("/")?;
        if super::root::is_own_name() {
            super::root::outlast_shutdown()?;
        }
        // Nobody listening is no reason to stop serving.
        let _ = self.pipe.take().map(|mut pipe| pipe.write_all(&[READY]));
        Ok(())
    }
}

//! Handing a command to the program that a daemon runs, which an upgrade may have replaced on disk.

use crate::daemon::root;
use crate::fuse::control::{Connection, PROTOCOL};
use crate::system::{Caller, procfs};
use rustix::fs::OFlags;
use rustix::thread::CapabilitySet;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

/// The daemon's program, if that is not this one and the administrator runs both.
fn other_program(pid: u32) -> Option<File> {
    let [theirs, ours] =
        [&pid.to_string(), "self"].map(|of| procfs::open(&format!("{of}/exe"), OFlags::PATH).ok());
    let identity = |file: &File| file.metadata().ok().map(|status| (status.dev(), status.ino()));
    let (theirs, daemon) = (theirs?, Caller::of(pid));
    let is_annealfs =
        procfs::link(&procfs::name_of(&theirs))?.file_name()?.as_encoded_bytes().starts_with(b"annealfs");
    // A container's root could listen under a daemon's name.
    let is_trusted = rustix::process::getuid().is_root()
        && daemon.user() == Some(0)
        && daemon.has(CapabilitySet::SYS_ADMIN);
    (is_annealfs && is_trusted && identity(&theirs)? != identity(&ours?)?).then_some(theirs)
}

/// Starts this command anew in the daemon's version, if the two might not understand each other. The root
/// filesystem's daemon comes from the initramfs and cannot be restarted, so with it no chance is taken.
pub(super) fn defer_to(daemon: &Connection) {
    let Some(pid) = daemon.pid.map(|pid| pid.as_raw_nonzero().get() as u32) else { return };
    let is_of_root = procfs::text(&format!("{pid}/cmdline")).split('\0').next() == Some(root::NAME);
    if (is_of_root || daemon.protocol != PROTOCOL)
        && let Some(program) = other_program(pid)
    {
        let mut arguments = std::env::args_os();
        let mut command = Command::new(format!("/proc/{}", procfs::name_of(&program)));
        // If that fails, the command goes on as it is.
        let _ = command.arg0(arguments.next().unwrap_or_default()).args(arguments).exec();
    }
}

//! The directory that an export fills.

use crate::fs::acl;
use crate::host::Descent;
use anyhow::{Result, ensure};
use std::path::Path;

/// The root of a new ext4 filesystem holds this, and still counts as empty.
pub const LOST_AND_FOUND: &str = "lost+found";

/// Makes the directory if need be, and keeps other users out of it until the export has ended.
pub fn open(directory: &Path) -> Result<Descent> {
    std::fs::create_dir_all(directory)?;
    for entry in directory.read_dir()? {
        ensure!(entry?.file_name() == LOST_AND_FOUND, "it is not empty; name a new or empty directory");
    }
    let descent = Descent::open(directory)?;
    // Both fail in another user's directory, which can be filled all the same.
    let _ = rustix::fs::fremovexattr(descent.here().file(), acl::DEFAULT);
    let _ = descent.here().set_permissions(0o700);
    // Everything is created private, whatever this user's habit.
    rustix::process::umask(0o077.into());
    Ok(descent)
}

//! `-o remount`: the kernel changes its flags, and the daemon follows before the command returns.

use crate::console::text::complain;
use crate::daemon::control;
use crate::daemon::options::MountOptions;
use crate::fuse::{self, Flags, mounts};
use anyhow::{Context, Result, bail, ensure};
use std::io::ErrorKind;
use std::path::Path;

/// `kept` turns the mount's present flags into those that hold unless an option says otherwise.
pub fn run(
    directory: &Path,
    options: &[String],
    sloppy: bool,
    kept: impl FnOnce(Flags) -> Flags,
) -> Result<()> {
    let name = directory.display();
    let mount = mounts::at(directory)?.with_context(|| format!("{name} is not an annealfs mount point"))?;
    let MountOptions { flags, written, .. } =
        MountOptions::parse_over(kept(mount.flags.clone()), options, sloppy)?;
    let flags = Flags { labels: Vec::new(), ..flags };
    ensure!(flags.allow_other == mount.flags.allow_other, "`allow_other` cannot be added to a live mount");
    // Going read-only protects data, so nothing that can wait stands in its way. Nor may a line of
    // fstab keep a booting system from being written.
    let is_booting = ["/", "/usr"].iter().any(|system| mount.directory == Path::new(system));
    let is_urgent = is_booting || (flags.read_only && !mount.flags.read_only);
    let checked = control::remount(&mount, &written, None).and_then(|refused| {
        ensure!(refused.is_empty(), "`{}` takes effect only at the next mount", refused.join(","));
        Ok(())
    });
    if !is_urgent && checked.is_err() {
        return checked;
    }
    match fuse::remount(&mount.directory, &flags) {
        // A mount's owner may change the daemon's options, though not the kernel's.
        Err(error) if error.kind() == ErrorKind::PermissionDenied && flags == mount.flags => {}
        Err(error) if error.kind() == ErrorKind::ResourceBusy => {
            bail!("{name} is busy; close the files that are open for writing or deleted")
        }
        other => other.with_context(|| format!("cannot remount {name}"))?,
    }
    let followed = control::remount(&mount, &written, Some(&flags));
    if followed.is_err() && mount.flags.read_only && !flags.read_only {
        fuse::remount(&mount.directory, &mount.flags)?;
    }
    if let (Ok(_), Err(warning)) = (&followed, checked) {
        complain("annealfs", warning);
    }
    followed.map(drop)
}

//! udev, which looks at a block device whenever a writer has closed it.

use std::path::Path;
use std::process::Command;

/// A rule of udev's that unmounts would wait for itself.
const PATIENCE: &str = "--timeout=5";

/// Waits for the looks that are due. Until udev has closed a device, no mapping or array can be removed.
pub fn settle() {
    if Path::new("/run/udev/control").exists() {
        _ = Command::new("udevadm").args(["settle", PATIENCE]).output();
    }
}

/// Has udev look at a device that stays open. Its links are a convenience, so nothing is reported.
pub fn announce_change(device_number: u64) {
    let (major, minor) = (rustix::fs::major(device_number), rustix::fs::minor(device_number));
    _ = std::fs::write(format!("/sys/dev/block/{major}:{minor}/uevent"), "change");
}

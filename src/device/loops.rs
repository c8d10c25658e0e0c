//! Loop devices, through which the same bytes have two names.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

fn number(path: &Path) -> Option<u64> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

fn backing_file(node: &Path) -> Option<PathBuf> {
    Some(OsStr::from_bytes(fs::read(node.join("loop/backing_file")).ok()?.strip_suffix(b"\n")?).into())
}

/// The file behind a loop device or one of its partitions, and where in it the device starts.
/// `node` is the device's directory in sysfs.
pub(super) fn behind(node: &Path) -> Option<(PathBuf, u64)> {
    let (whole, start) =
        number(&node.join("start")).map_or((node.into(), 0), |at| (node.join(".."), at * 512));
    Some((backing_file(&whole)?, number(&whole.join("loop/offset"))? + start))
}

fn is_claimed(node: &Path, device: &Path) -> bool {
    match File::options().read(true).custom_flags(libc::O_EXCL).open(device) {
        Ok(_) => false,
        Err(error) if error.kind() == ErrorKind::ResourceBusy => true,
        // Whoever may not open the device can still see whether it is mounted.
        Err(_) => {
            let [number, mounts] = [&node.join("dev"), Path::new("/proc/self/mountinfo")]
                .map(|path| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned());
            mounts.lines().any(|line| line.split(' ').nth(2) == Some(number.trim()))
        }
    }
}

/// A loop device over `image` that is mounted, or that is claimed in some other way.
pub(super) fn claimed_over(image: &Path) -> Option<PathBuf> {
    let image = image.canonicalize().ok()?;
    let nodes = fs::read_dir("/sys/block").ok()?.flatten();
    nodes
        .filter(|node| backing_file(&node.path()).is_some_and(|file| file == image))
        .map(|node| (node.path(), Path::new("/dev").join(node.file_name())))
        .find_map(|(node, device)| is_claimed(&node, &device).then_some(device))
}

//! What is installed, and where beneath the prefix.

use anyhow::{Result, ensure};
use std::path::Path;

/// Each helper and its program. The kernel, and so findmnt, calls the type `fuseblk.annealfs` on a block
/// device and `fuse.annealfs` otherwise.
pub const HELPERS: [(&str, &str); 9] = [
    ("mkfs.annealfs", "mkfs-annealfs"),
    ("fsck.annealfs", "fsck-annealfs"),
    ("fsck.fuse.annealfs", "fsck-annealfs"),
    ("fsck.fuseblk.annealfs", "fsck-annealfs"),
    ("mount.annealfs", "annealfs"),
    ("mount.fuse.annealfs", "annealfs"),
    ("mount.fuseblk.annealfs", "annealfs"),
    ("umount.fuse.annealfs", "annealfs"),
    ("umount.fuseblk.annealfs", "annealfs"),
];

pub const UNITS: &str = "lib/systemd/system";
pub const TIMERS: [&str; 3] =
    ["annealfs-monitor.timer", "annealfs-scrub.timer", "annealfs-scrub-missed.timer"];
/// It tells the running system of the files.
pub const ACTIVATE: &str = "lib/annealfs/activate";

macro_rules! files {
    ($($place:literal: $source:literal,)*) => {
        &[$(($place, include_str!(concat!("../../../packaging/", $source)))),*]
    };
}

/// Each file's place and text. What begins with `#!` is a program.
pub const FILES: &[(&str, &str)] = files! {
    // It comes after the rules that run blkid, and before those of LVM and udisks that use their results.
    "lib/udev/rules.d/65-annealfs.rules": "annealfs.rules",
    "lib/annealfs/activate": "activate",
    "lib/annealfs/fsck/fsck.ext2": "fsck-unknown",
    "lib/systemd/system/systemd-fsck@.service.d/annealfs.conf": "systemd/fsck.conf",
    "lib/systemd/system/systemd-fsck-root.service.d/annealfs.conf": "systemd/fsck.conf",
    "share/initramfs-tools/hooks/annealfs": "initramfs/hook",
    "share/initramfs-tools/conf-hooks.d/annealfs": "initramfs/types",
    "lib/annealfs/initramfs-functions": "initramfs/functions",
    "lib/systemd/system-shutdown/annealfs": "systemd/shutdown",
    "lib/systemd/system-sleep/annealfs": "systemd/sleep",
    "lib/systemd/system/systemd-suspend.service.d/annealfs.conf": "systemd/thaw.conf",
    "lib/systemd/system/systemd-hibernate.service.d/annealfs.conf": "systemd/thaw.conf",
    "lib/systemd/system/systemd-hybrid-sleep.service.d/annealfs.conf": "systemd/thaw.conf",
    "lib/systemd/system/systemd-suspend-then-hibernate.service.d/annealfs.conf": "systemd/thaw.conf",
    "lib/systemd/system/annealfs-monitor.service": "systemd/monitor.service",
    "lib/systemd/system/annealfs-monitor.timer": "systemd/monitor.timer",
    "lib/systemd/system/annealfs-scrub.service": "systemd/scrub.service",
    "lib/systemd/system/annealfs-scrub.timer": "systemd/scrub.timer",
    "lib/systemd/system/annealfs-scrub-missed.service": "systemd/scrub-missed.service",
    "lib/systemd/system/annealfs-scrub-missed.timer": "systemd/scrub-missed.timer",
};

/// Whether a file is one of ours, of any version.
pub fn is_ours(text: &[u8]) -> bool {
    text.split(|&byte| byte == b'\n').take(2).any(|line| line.starts_with(b"# annealfs: "))
}

/// Puts the directory of the programs for `@BIN@`, and `lib` for `@LIB@`. Each stands in single quotes.
pub fn fill(place: &str, text: &str, bin: &Path, lib: &Path) -> Result<String> {
    let quoted = |path: &Path| {
        let name =
            path.to_str().filter(|name| !name.contains(|it: char| "'\"\\:".contains(it) || it.is_control()));
        ensure!(name.is_some(), "udev and systemd cannot be given the path {path:?}; choose a plainer one");
        let name = name.unwrap_or_default().trim_end_matches('/');
        Ok(match place.rsplit('.').next() {
            Some("rules") => name.replace('%', "%%").replace('$', "$$"),
            Some("conf" | "service") => name.replace('%', "%%"),
            _ => name.into(),
        })
    };
    let (bin, lib) = (quoted(bin)?, quoted(lib)?);
    Ok(text.split("@BIN@").map(|part| part.replace("@LIB@", &lib)).collect::<Vec<_>>().join(&bin))
}

//! The filesystems that are compared, each on the same kind of device in memory.

use crate::support::image::Scratch;
use crate::support::machine::{Need, has};
use crate::support::programs::{Outcome, annealfs, program};
use crate::support::wait_until;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use tempfile::NamedTempFile;

pub const DEVICE_BYTES: u64 = 6 << 30;
const EXT4: &[&str] = &["mkfs.ext4", "-qF", "-E", "nodiscard,assume_storage_prezeroed=1"];
/// A name, and the commands that format and that mount.
type Recipe = (&'static str, &'static [&'static str], &'static [&'static str]);
const PEERS: [Recipe; 5] = [
    ("ext4", EXT4, &["mount", "-o", "noatime"]),
    ("btrfs", &["mkfs.btrfs", "-qfK"], &["mount", "-o", "noatime"]),
    ("xfs", &["mkfs.xfs", "-qfK"], &["mount", "-o", "noatime"]),
    ("ntfs-3g", &["mkntfs", "-qfF"], &["ntfs-3g", "-o", "noatime,big_writes,permissions"]),
    ("fuse2fs", EXT4, &["fuse2fs", "-o", "allow_other"]),
];

/// annealfs, and the peers that can be run here.
pub fn available() -> Vec<&'static str> {
    let usable = |(_, make, mount): &&Recipe| {
        has(&[Need::LoopDevices, Need::Program(make[0]), Need::Program(mount[0])])
    };
    ["annealfs"].into_iter().chain(PEERS.iter().filter(usable).map(|peer| peer.0)).collect()
}

/// The peers among those that are no FUSE filesystems, and so can say where a file lies.
pub fn in_the_kernel() -> Vec<&'static str> {
    let is_in_the_kernel =
        |name: &&str| PEERS.iter().any(|(peer, _, mount)| peer == name && mount[0] == "mount");
    available().into_iter().filter(is_in_the_kernel).collect()
}

fn command(words: &[&str]) -> Command {
    let mut command = Command::new(words[0]);
    command.args(&words[1..]);
    command
}

/// A fresh filesystem on a loop device in memory or, without loop devices, in a file in memory.
pub struct Contender {
    recipe: Option<Recipe>,
    device: PathBuf,
    backing: NamedTempFile,
    scratch: Scratch,
}

impl Contender {
    pub fn new(name: &str) -> io::Result<Self> {
        let backing = NamedTempFile::new_in("/dev/shm")?;
        backing.as_file().set_len(DEVICE_BYTES)?;
        let attach = || command(&["losetup", "-f", "--show"]).arg(backing.path()).succeeds().trim().into();
        let device = if has(&[Need::LoopDevices]) { attach() } else { backing.path().to_owned() };
        let recipe = PEERS.into_iter().find(|peer| peer.0 == name);
        let contender = Self { recipe, device, backing, scratch: Scratch::default() };
        recipe
            .map_or_else(|| program("mkfs-annealfs"), |(_, make, _)| command(make))
            .arg(&contender.device)
            .succeeds();
        Ok(contender)
    }

    /// Mounts, and returns the seconds from the start of `work` until the device is let go.
    pub fn time(&self, options: &str, work: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<f64> {
        let mut mount = self.recipe.map_or_else(|| annealfs("mount"), |(_, _, mount)| command(mount));
        if self.recipe.is_none() {
            mount.args(["-o", options]);
        }
        // A peer's daemon would keep a pipe open.
        let mounted = mount
            .arg(&self.device)
            .arg(&*self.scratch)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .status()?;
        if !mounted.success() {
            return Err(io::Error::other(format!("{mount:?} failed")));
        }
        crate::seconds(|| {
            let worked = work(&self.scratch);
            self.recipe
                .map_or_else(|| annealfs("umount"), |_| Command::new("umount"))
                .arg(&*self.scratch)
                .succeeds();
            wait_until("the device is let go", || !self.is_open_somewhere());
            worked
        })
    }

    fn is_open_somewhere(&self) -> bool {
        let list =
            |directory: PathBuf| fs::read_dir(directory).into_iter().flatten().flatten().map(|it| it.path());
        let mut descriptors = list("/proc".into()).flat_map(|process| list(process.join("fd")));
        self.device != self.backing.path()
            && descriptors.any(|link| link.read_link().is_ok_and(|it| it == self.device))
    }
}

impl Drop for Contender {
    fn drop(&mut self) {
        if self.device != self.backing.path() {
            let _ = command(&["losetup", "-d"]).arg(&self.device).status();
        }
    }
}

//! A filesystem on the disk, used through its commands.

use crate::disk::Disk;
use crate::process::run;
use crate::support::image::Scratch;
use crate::support::machine::{Need, has};
use crate::support::programs::{annealfs, program};
use annealfs::console::interruption::Interruption;
use anyhow::Result;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Annealfs,
    Ext4,
    Btrfs,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Annealfs, Self::Ext4, Self::Btrfs];

    pub fn name(self) -> &'static str {
        ["annealfs", "ext4", "btrfs"][self as usize]
    }

    pub fn can_run_on(self, disk: &Disk) -> bool {
        let mkfs = ["mkfs-annealfs", "mkfs.ext4", "mkfs.btrfs"][self as usize];
        let is_known = || {
            let _ = Command::new("modprobe").arg(self.name()).output();
            std::fs::read_to_string("/proc/filesystems").is_ok_and(|known| known.contains(self.name()))
        };
        !matches!(disk, Disk::Image(_)) && has(&[Need::Root, Need::Program(mkfs)]) && is_known()
    }

    fn mkfs(self) -> Command {
        let (mut command, arguments): (_, &[&str]) = match self {
            Self::Annealfs => (program("mkfs-annealfs"), &[]),
            Self::Ext4 => {
                (Command::new("mkfs.ext4"), &["-q", "-E", "nodiscard,lazy_itable_init=1,lazy_journal_init=1"])
            }
            Self::Btrfs => (Command::new("mkfs.btrfs"), &["-q", "--nodiscard"]),
        };
        command.args(arguments);
        command
    }
}

pub fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let began = Instant::now();
    work().map(|()| began.elapsed().as_secs_f64())
}

/// How a step mounts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Timed,
    /// Timed, and with `adapt=off`, so that the step teaches annealfs nothing.
    Unlearned,
    /// Without the drive's delays, for setting the scene.
    Untimed,
}

pub struct Contender<'a> {
    kind: Kind,
    disk: &'a Disk,
    /// The other disk of a mirror.
    second: Option<&'a Disk>,
    interruption: &'a Interruption,
    root: Scratch,
}

impl<'a> Contender<'a> {
    pub fn format(
        kind: Kind,
        disk: &'a Disk,
        second: Option<&'a Disk>,
        interruption: &'a Interruption,
    ) -> Result<Self> {
        disk.blank()?;
        let mut mkfs = kind.mkfs();
        if let Some(second) = second {
            second.blank()?;
            mkfs.args(if kind == Kind::Annealfs {
                &["--mirror"][..]
            } else {
                &["-d", "raid1", "-m", "raid1"]
            })
            .arg(second.path());
        } else if kind == Kind::Btrfs {
            // Two copies of metadata are its default on a disk that rotates, and annealfs keeps two as well.
            mkfs.args(["-m", "dup"]);
        }
        run(mkfs.arg(disk.path()))?;
        Ok(Self { kind, disk, second, interruption, root: Scratch::default() })
    }

    fn power_on(&self, is_timed: bool) {
        [self.disk].into_iter().chain(self.second).for_each(|disk| disk.power_on(is_timed));
    }

    /// Runs `work` in the root of a fresh mount.
    pub fn mounted<T>(&self, mode: Mode, work: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        self.interruption.check()?;
        self.power_on(mode != Mode::Untimed);
        let (mut mount, mut unmount) = (Command::new("mount"), Command::new("umount"));
        match self.kind {
            Kind::Annealfs => {
                (mount, unmount) = (annealfs("mount"), annealfs("umount"));
                let adapt = if mode == Mode::Unlearned { "adapt=off" } else { "adapt=on" };
                let delays = matches!(self.disk, Disk::Image(_)) && mode != Mode::Untimed;
                mount.arg(format!("-o{adapt}{}", if delays { ",emulate=modern" } else { "" }))
            }
            // What it does in the background after a mount would be charged to the step.
            Kind::Ext4 => mount.args(["-t", "ext4", "-o", "noatime,noinit_itable,no_prefetch_block_bitmaps"]),
            Kind::Btrfs => mount.args(["-t", "btrfs", "-o", "noatime,nossd,nodiscard"]),
        };
        let option = if self.kind == Kind::Annealfs { "mirror" } else { "device" };
        mount.args(self.second.map(|second| format!("-o{option}={}", second.path().display())));
        run(mount.arg(self.disk.path()).arg(&*self.root))?;
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&self.root)));
        self.power_on(false);
        let unmounted = run(unmount.arg(&*self.root));
        self.interruption.check()?;
        result
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            .and_then(|value| unmounted.map(|_| value))
    }

    /// The seconds that `work` takes on a fresh mount.
    pub fn time(&self, mode: Mode, work: impl FnOnce(&Path) -> Result<()>) -> Result<f64> {
        self.mounted(mode, |root| seconds(|| work(root)))
    }

    /// The disk is idle for a while, in which annealfs has one round.
    pub fn rest(&self) -> Result<()> {
        if self.kind == Kind::Annealfs {
            run(annealfs("optimize").arg(self.disk.path()))?;
        }
        Ok(())
    }
}

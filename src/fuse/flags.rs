//! The mount options that the kernel keeps.

use rustix::mount::MountFlags;
use rustix::process::geteuid;
use serde::{Deserialize, Serialize};

/// Which reads move a file's access time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Atime {
    Never,
    Relative,
    Strict,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flags {
    pub read_only: bool,
    pub allow_other: bool,
    pub atime: Atime,
    pub directory_atime: bool,
    pub devices: bool,
    pub setuid: bool,
    pub execute: bool,
    pub follow_symlinks: bool,
    pub synchronous: bool,
    pub synchronous_directories: bool,
    /// SELinux's options, as they were written.
    pub labels: Vec<String>,
}

type Switch = (&'static str, fn(&mut Flags));

const SWITCHES: [Switch; 22] = [
    ("ro", |flags| flags.read_only = true),
    ("rw", |flags| flags.read_only = false),
    ("noatime", |flags| flags.atime = Atime::Never),
    ("atime", |flags| flags.atime = Atime::Relative),
    ("relatime", |flags| flags.atime = Atime::Relative),
    ("norelatime", |flags| flags.undo(Atime::Relative)),
    ("strictatime", |flags| flags.atime = Atime::Strict),
    ("nostrictatime", |flags| flags.undo(Atime::Strict)),
    ("diratime", |flags| flags.directory_atime = true),
    ("nodiratime", |flags| flags.directory_atime = false),
    ("allow_other", |flags| flags.allow_other = true),
    ("dev", |flags| flags.devices = true),
    ("nodev", |flags| flags.devices = false),
    ("suid", |flags| flags.setuid = true),
    ("nosuid", |flags| flags.setuid = false),
    ("exec", |flags| flags.execute = true),
    ("noexec", |flags| flags.execute = false),
    ("symfollow", |flags| flags.follow_symlinks = true),
    ("nosymfollow", |flags| flags.follow_symlinks = false),
    ("sync", |flags| flags.synchronous = true),
    ("async", |flags| flags.synchronous = false),
    ("dirsync", |flags| flags.synchronous_directories = true),
];

impl Default for Flags {
    /// Root's mount is like a kernel filesystem's; an ordinary user's is private.
    fn default() -> Self {
        let root = geteuid().is_root();
        Self { allow_other: root, atime: Atime::Never, devices: root, setuid: root, ..Self::listed([]) }
    }
}

impl Flags {
    /// Those of a mount for which the kernel lists these options.
    pub(super) fn listed<'a>(options: impl IntoIterator<Item = &'a str>) -> Self {
        let mut flags = Self {
            read_only: false,
            allow_other: false,
            atime: Atime::Strict,
            directory_atime: true,
            devices: true,
            setuid: true,
            execute: true,
            follow_symlinks: true,
            synchronous: false,
            synchronous_directories: false,
            labels: Vec::new(),
        };
        options.into_iter().for_each(|option| _ = flags.switch(option));
        flags
    }

    pub fn names() -> impl Iterator<Item = &'static str> {
        SWITCHES.iter().map(|switch| switch.0)
    }

    /// Applies an option, and returns whether it is one of [`Flags::names`].
    pub fn switch(&mut self, name: &str) -> bool {
        SWITCHES.iter().find(|switch| switch.0 == name).map(|switch| switch.1(self)).is_some()
    }

    fn undo(&mut self, atime: Atime) {
        if self.atime == atime {
            self.atime = Atime::Never;
        }
    }

    /// Each flag of mount(2) that is set, with its name.
    pub(super) fn set(&self) -> impl Iterator<Item = (MountFlags, &'static str)> {
        let flags = [
            (self.read_only, MountFlags::RDONLY, "ro"),
            (self.atime == Atime::Never, MountFlags::NOATIME, "noatime"),
            (self.atime == Atime::Relative, MountFlags::RELATIME, "relatime"),
            (self.atime == Atime::Strict, MountFlags::STRICTATIME, "strictatime"),
            (!self.directory_atime, MountFlags::NODIRATIME, "nodiratime"),
            (!self.devices, MountFlags::NODEV, "nodev"),
            (!self.setuid, MountFlags::NOSUID, "nosuid"),
            (!self.execute, MountFlags::NOEXEC, "noexec"),
            (!self.follow_symlinks, MountFlags::NOSYMFOLLOW, "nosymfollow"),
            (self.synchronous, MountFlags::SYNCHRONOUS, "sync"),
            (self.synchronous_directories, MountFlags::DIRSYNC, "dirsync"),
        ];
        flags.into_iter().filter(|flag| flag.0).map(|(_, flag, name)| (flag, name))
    }

    pub(super) fn bits(&self) -> MountFlags {
        self.set().map(|(flag, _)| flag).collect()
    }

    /// The options that say who may do what.
    pub(super) fn access(&self) -> String {
        let options = ["default_permissions"].into_iter().chain(self.allow_other.then_some("allow_other"));
        options.chain(self.labels.iter().map(String::as_str)).collect::<Vec<_>>().join(",")
    }
}

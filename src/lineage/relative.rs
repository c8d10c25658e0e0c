//! What /proc says of one process.
//!
//! Only files that take no lock of the process are read: it may be in the middle of an `exec` that waits
//! for this daemon. That rules out its time of birth and its arguments.

use crate::system::procfs;
use std::path::PathBuf;
use std::sync::Arc;

/// These run other programs, and are not what anybody starts them for. A script goes by its own name.
const SHELLS: [&str; 8] = ["sh", "bash", "dash", "ash", "zsh", "ksh", "fish", "tcsh"];
const WRAPPERS: [&str; 17] = [
    "env", "nice", "ionice", "nohup", "setsid", "stdbuf", "taskset", "time", "timeout", "flock", "chroot",
    "unshare", "nsenter", "sudo", "su", "runuser", "annealfs",
];
const INITS: [&str; 4] = ["systemd", "init", "openrc-init", "runit"];
/// A process is old once so many have begun after it.
const YOUTH: u32 = 4096;

#[derive(Clone)]
pub(super) struct Relative {
    pub id: u32,
    pub parent: u32,
    pub user: u32,
    pub name: Arc<str>,
    /// Whether it leads a group of processes, as a shell's job does.
    pub is_leader: bool,
    /// Whether it is the first of a machine or a container.
    pub is_first: bool,
}

pub(super) fn name(process: u32) -> Arc<str> {
    procfs::text(&format!("{process}/comm")).trim_end().into()
}

pub(super) fn executable(process: u32) -> Option<PathBuf> {
    procfs::link(&format!("{process}/exe"))
}

/// The number that was last given to a process.
pub(super) fn latest() -> u32 {
    procfs::text("loadavg").split_whitespace().last().and_then(|it| it.parse().ok()).unwrap_or(0)
}

/// Tells young processes by their numbers, from the latest now and the latest when the mount was made.
pub(super) fn is_young(process: u32, latest: u32, at_mount: u32) -> bool {
    latest == 0 || latest.wrapping_sub(process) < latest.wrapping_sub(at_mount).min(YOUTH)
}

pub(super) fn is_launcher(name: &str) -> bool {
    SHELLS.contains(&name) || WRAPPERS.contains(&name)
}

impl Relative {
    /// The process that has `thread`.
    pub fn of(thread: u32) -> Self {
        let status = procfs::text(&format!("{thread}/status"));
        let numbers = |field| {
            let line = status.lines().find_map(|line| line.strip_prefix(field));
            line.unwrap_or_default().split_whitespace().filter_map(|it| it.parse::<u32>().ok())
        };
        let id = numbers("Tgid:").next().unwrap_or(thread);
        Self {
            id,
            parent: numbers("PPid:").next().unwrap_or(0),
            user: numbers("Uid:").next().unwrap_or(0),
            name: name(id),
            is_leader: numbers("NSpgid:").next() == Some(id),
            is_first: numbers("NStgid:").next_back() == Some(1),
        }
    }

    pub fn is_init(&self) -> bool {
        self.is_first && INITS.contains(&&*self.name)
    }

    pub fn is_shell(&self) -> bool {
        SHELLS.contains(&&*self.name)
    }

    /// Whether it may be part of what `other` began: it has the same user, or root has given it another
    /// without a login.
    pub fn may_serve(&self, other: &Self) -> bool {
        let login = |it: &Self| procfs::text(&format!("{}/loginuid", it.id));
        self.user == other.user || (other.user == 0 && login(self) == login(other))
    }

    /// The name of its systemd service.
    pub fn service(&self) -> Option<Arc<str>> {
        let groups = procfs::text(&format!("{}/cgroup", self.id));
        let unit = |line: &str| line.rsplit('/').find_map(|it| it.strip_suffix(".service")).map(String::from);
        let unit =
            groups.lines().filter_map(|line| line.rsplit_once("/system.slice/")).find_map(|it| unit(it.1))?;
        // The instances of a template are one application.
        unit.split('@').next().map(Arc::from)
    }
}

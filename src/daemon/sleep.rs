//! Freezing programs before the daemons that they wait for, so that the machine can sleep.
//!
//! The kernel freezes all processes at once, and cannot freeze one that waits for a FUSE request. If the
//! daemon freezes first, that wait never ends and the suspend fails. So programs are frozen beforehand,
//! by their cgroups, while every FUSE daemon runs on. No process leaves the limits that it is under.

use rustc_hash::FxHashSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// Lists each cgroup before it is frozen, so that a later process can thaw them.
const FROZEN_LIST: &str = "/run/annealfs/frozen";
/// Holds, beneath a daemon's cgroup, the programs that share that with it.
const ASLEEP: &str = "annealfs-asleep";
/// systemd-sleep calls these after its hooks.
const NEEDED_UNITS: [&str; 4] =
    ["init.scope", "dbus.service", "dbus-broker.service", "systemd-homed.service"];
const PATIENCE: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_millis(10);
/// For so many ticks no request may be under way: if all is frozen, and if something else holds that up.
const QUIET_TICKS: [u32; 2] = [3, 200];

fn entries(directory: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn read(path: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

fn members(cgroup: &Path) -> Vec<u32> {
    read(cgroup.join("cgroup.procs")).lines().filter_map(|pid| pid.parse().ok()).collect()
}

/// One that has ended meanwhile does not matter.
fn put(pid: u32, cgroup: &Path) {
    let _ = fs::write(cgroup.join("cgroup.procs"), pid.to_string());
}

fn cgroup_of(pid: u32, root: &Path) -> Option<PathBuf> {
    let lines = fs::read(format!("/proc/{pid}/cgroup")).ok()?;
    let path = lines.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"0::/"))?;
    Some(root.join(OsStr::from_bytes(path)))
}

fn parent(pid: u32) -> Option<u32> {
    read(format!("/proc/{pid}/status"))
        .lines()
        .find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())
}

/// Also other filesystems' daemons: an image may lie on one, and one may lie on annealfs.
fn fuse_daemons() -> FxHashSet<u32> {
    let is_fuse = |descriptor: PathBuf| descriptor.read_link().is_ok_and(|file| file.ends_with("dev/fuse"));
    let processes = entries("/proc").filter_map(|path| path.file_name()?.to_str()?.parse().ok());
    processes.filter(|pid| entries(format!("/proc/{pid}/fd")).any(is_fuse)).collect()
}

/// A daemon may wait for its deputy, and for that one's runners.
fn works_for(daemons: &FxHashSet<u32>, pid: u32) -> bool {
    std::iter::successors(Some(pid), |&pid| parent(pid)).take(3).any(|it| daemons.contains(&it))
}

fn is_annealfs(pid: u32) -> bool {
    let program = fs::read_link(format!("/proc/{pid}/exe")).unwrap_or_default();
    program.file_name().is_some_and(|name| name.as_bytes().starts_with(b"annealfs"))
}

fn wait_until(mut is_done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !is_done() && began.elapsed() < PATIENCE {
        std::thread::sleep(TICK);
    }
}

struct Freezer {
    daemons: FxHashSet<u32>,
    /// The cgroups of the daemons.
    shared: Vec<PathBuf>,
    /// Those that stay awake whole.
    spared: Vec<PathBuf>,
    list: File,
    frozen: Vec<PathBuf>,
}

impl Freezer {
    fn freeze(&mut self, cgroup: &Path) -> io::Result<()> {
        // What someone else has frozen is not ours to thaw.
        if read(cgroup.join("cgroup.freeze")).trim() == "0" {
            self.list.write_all(&[cgroup.as_os_str().as_bytes(), b"\n"].concat())?;
            self.frozen.extend(fs::write(cgroup.join("cgroup.freeze"), "1").ok().map(|()| cgroup.into()));
        }
        Ok(())
    }

    fn freeze_beneath(&mut self, above: &Path) -> io::Result<()> {
        for cgroup in entries(above).filter(|path| path.is_dir()).collect::<Vec<_>>() {
            if self.spared.contains(&cgroup) {
                continue;
            }
            if !self.shared.iter().chain(&self.spared).any(|awake| awake.starts_with(&cgroup)) {
                self.freeze(&cgroup)?;
                continue;
            }
            self.freeze_beneath(&cgroup)?;
            let asleep = cgroup.join(ASLEEP);
            if self.shared.contains(&cgroup) && fs::create_dir(&asleep).is_ok() {
                self.freeze(&asleep)?;
                // Again for those that were forked meanwhile.
                for _ in 0..3 {
                    let programs = members(&cgroup).into_iter().filter(|&pid| !works_for(&self.daemons, pid));
                    programs.for_each(|pid| put(pid, &asleep));
                }
            }
        }
        Ok(())
    }

    fn await_quiet(&self) {
        let is_frozen = |cgroup: &PathBuf| !read(cgroup.join("cgroup.events")).contains("frozen 0");
        let is_waiting =
            |connection: PathBuf| read(connection.join("waiting")).trim().parse().unwrap_or(0) > 0;
        let mut quiet = 0;
        wait_until(|| {
            quiet = if entries("/sys/fs/fuse/connections").any(is_waiting) { 0 } else { quiet + 1 };
            quiet >= QUIET_TICKS[usize::from(!self.frozen.iter().all(is_frozen))]
        });
    }
}

/// Returns once programs are frozen and no request is under way. It does nothing without an annealfs mount.
pub fn freeze_programs() -> io::Result<()> {
    thaw_programs()?;
    let (daemons, own) = (fuse_daemons(), std::process::id());
    let mut roots = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"].into_iter().map(Path::new);
    let root = roots.find(|root| root.join("cgroup.controllers").exists());
    let Some((root, own_cgroup)) = root.and_then(|root| Some((root, cgroup_of(own, root)?))) else {
        return Ok(());
    };
    if !daemons.iter().copied().any(is_annealfs) {
        return Ok(());
    }
    // The other hooks run beside this one, and may need any service.
    wait_until(|| !members(&own_cgroup).into_iter().any(|pid| pid != own && parent(pid) == parent(own)));
    let needed = NEEDED_UNITS.iter().flat_map(|unit| [root.join(unit), root.join("system.slice").join(unit)]);
    Path::new(FROZEN_LIST).parent().map_or(Ok(()), fs::create_dir_all)?;
    let mut freezer = Freezer {
        shared: daemons.iter().filter_map(|&pid| cgroup_of(pid, root)).collect(),
        spared: needed.filter(|cgroup| cgroup.exists()).chain([own_cgroup]).collect(),
        daemons,
        list: File::create(FROZEN_LIST)?,
        frozen: Vec::new(),
    };
    freezer.freeze_beneath(root).map(|()| freezer.await_quiet())
}

/// Undoes [`freeze_programs`], however far that came.
pub fn thaw_programs() -> io::Result<()> {
    let Ok(list) = fs::read(FROZEN_LIST) else { return Ok(()) };
    for cgroup in list.split(|&byte| byte == b'\n').map(|line| Path::new(OsStr::from_bytes(line))) {
        let Some(above) = cgroup.parent() else { continue };
        if cgroup.ends_with(ASLEEP) {
            members(cgroup).into_iter().for_each(|pid| put(pid, above));
        }
        // It may be gone.
        let _ = fs::write(cgroup.join("cgroup.freeze"), "0");
        if cgroup.ends_with(ASLEEP) {
            let _ = fs::remove_dir(cgroup);
        }
    }
    fs::remove_file(FROZEN_LIST)
}

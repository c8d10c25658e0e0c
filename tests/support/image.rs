//! Scratch images, and mounts of them that are undone however a test ends.

use super::programs::{Outcome, annealfs, program};
use super::wait_until;
use annealfs::fuse::{self, mounts};
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use std::fs::{self, File, Permissions};
use std::ops::Deref;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::Arc;
use tempfile::TempDir;

/// A temporary directory that every user may enter. Mounts left in it go with it.
pub struct Scratch(TempDir);

impl Default for Scratch {
    fn default() -> Self {
        let parent = std::env::temp_dir().canonicalize().unwrap();
        let directory = TempDir::with_prefix_in("annealfs-", parent).unwrap();
        fs::set_permissions(&directory, Permissions::from_mode(0o755)).unwrap();
        Self(directory)
    }
}

impl Deref for Scratch {
    type Target = Path;

    fn deref(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        for mount in mounts::all().unwrap_or_default().iter().filter(|it| it.directory.starts_with(&self.0)) {
            let _ = fuse::unmount(&mount.directory, true);
        }
    }
}

/// An image's path, with a mount point and a log in a scratch directory.
pub struct Image {
    pub path: PathBuf,
    pub mount_point: PathBuf,
    pub scratch: Arc<Scratch>,
}

impl Image {
    /// A new filesystem of a size such as `64M`.
    pub fn new(size: &str) -> Self {
        Self::formatted(&["--size", size])
    }

    /// A new filesystem, made with these arguments of mkfs.
    pub fn formatted(arguments: &[&str]) -> Self {
        let image = Self::absent();
        program("mkfs-annealfs").args(arguments).arg(&image.path).succeeds();
        image
    }

    /// A place for an image, which the caller makes or points `path` at.
    pub fn absent() -> Self {
        let scratch = Arc::new(Scratch::default());
        let mount_point = scratch.join("mount");
        fs::create_dir(&mount_point).unwrap();
        Self { path: scratch.join("disk.img"), mount_point, scratch }
    }

    /// `annealfs mount`, not yet run.
    pub fn mount_command(&self, options: &str) -> Command {
        let mut command = annealfs("mount");
        let options = format!("log={},{options}", self.scratch.join("log").display());
        command.args([&self.path, &self.mount_point]).args(["-o", &options]);
        command
    }

    pub fn mount(&self) -> Mount {
        self.mount_with("")
    }

    /// Mounts with a daemon that is the calling thread's child, and ends with that thread.
    pub fn mount_with(&self, options: &str) -> Mount {
        let mut command = self.mount_command(options);
        let log = File::options().append(true).create(true).open(self.scratch.join("log")).unwrap();
        // SAFETY: the closure makes one system call.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?)) };
        let daemon = command.arg("-f").stderr(log).spawn().unwrap();
        let mut mount = Mount { root: self.mount_point.clone(), daemon, scratch: self.scratch.clone() };
        wait_until("the image is mounted", || {
            assert!(mount.daemon.try_wait().unwrap().is_none(), "the mount failed");
            self.is_mounted()
        });
        // This waits for the daemon's first answer.
        rustix::fs::statvfs(&mount.root).unwrap();
        mount
    }

    /// Whether the kernel lists a mount, with or without a daemon.
    pub fn is_mounted(&self) -> bool {
        mounts::all().unwrap().iter().any(|mount| mount.directory == self.mount_point)
    }

    /// What its daemons have logged.
    pub fn log(&self) -> String {
        read_log(&self.scratch)
    }

    /// Fails unless a full fsck finds nothing wrong.
    #[track_caller]
    pub fn check(&self) {
        program("fsck-annealfs").arg("-fn").arg(&self.path).succeeds();
    }
}

fn read_log(scratch: &Scratch) -> String {
    fs::read_to_string(scratch.join("log")).unwrap_or_default()
}

/// A mounted image. It stands for the path of its root.
pub struct Mount {
    root: PathBuf,
    daemon: Child,
    scratch: Arc<Scratch>,
}

impl Mount {
    /// Runs `annealfs umount`; it and the daemon must succeed.
    #[track_caller]
    pub fn unmount(mut self) {
        annealfs("umount").arg(&self.root).succeeds();
        assert!(self.wait().success(), "the daemon failed");
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.daemon)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Waits for the daemon to end.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the daemon has ended", || self.daemon.try_wait().unwrap().is_some());
        self.daemon.wait().unwrap()
    }

    /// What `annealfs status --json` says under `key`.
    #[track_caller]
    pub fn status(&self, key: &str) -> serde_json::Value {
        let text = annealfs("status").arg("--json").arg(&self.root).succeeds();
        serde_json::from_str::<serde_json::Value>(&text).unwrap()[key].take()
    }
}

impl Deref for Mount {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.root
    }
}

impl Drop for Mount {
    /// Kills the daemon if it is still there.
    fn drop(&mut self) {
        let _ = self.daemon.kill();
        let _ = self.daemon.wait();
        let _ = fuse::unmount(&self.root, true);
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", read_log(&self.scratch));
        }
    }
}

//! The demo's image and mount point, which go when it ends.

use super::files::File;
use crate::cli::umount;
use crate::console::interruption::Interruption;
use crate::console::progress;
use anyhow::{Context, Result, ensure};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;
use tempfile::TempDir;

pub struct Scratch {
    pub folder: TempDir,
    pub image: PathBuf,
    pub at: PathBuf,
    interruption: Interruption,
}

impl Scratch {
    pub fn new() -> Result<Self> {
        let interruption = Interruption::watch()?;
        let folder = TempDir::with_prefix("annealfs-demo-").context("cannot make a temporary folder")?;
        let (image, at) = (folder.path().join("demo.img"), folder.path().join("mount"));
        std::fs::create_dir(&at)?;
        Ok(Self { folder, image, at, interruption })
    }

    /// Runs one of the package's programs, which are installed side by side.
    pub fn command(&self, name: &str, arguments: impl FnOnce(&mut Command) -> &mut Command) -> Result<()> {
        self.interruption.check()?;
        let beside = std::env::current_exe()?.with_file_name(name);
        let mut command = Command::new(if beside.exists() { beside } else { name.into() });
        // In a group of its own, Ctrl-C cannot leave it halfway through mounting.
        let output = arguments(&mut command).process_group(0).output();
        let output = output
            .with_context(|| format!("cannot run {name}; build all three programs with `cargo build`"))?;
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        ensure!(output.status.success(), "{name} failed: {}", said.trim());
        Ok(())
    }

    pub fn mounted<T>(&self, options: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.command("annealfs", |mount| {
            mount.arg("mount").args([&self.image, &self.at]).args(["-o", options])
        })?;
        let result = work();
        let unmounted = umount::run(&umount::Options { directory: self.at.clone() });
        result.and_then(|value| unmounted.map(|()| value))
    }

    pub fn each(
        &self,
        what: &'static str,
        files: impl Iterator<Item = File>,
        mut work: impl FnMut(File) -> Result<()>,
    ) -> Result<()> {
        let bar = progress::bar(what, files.size_hint().0 as u64);
        bar.wrap_iter(files).try_for_each(|file| {
            self.interruption.check()?;
            work(file)
        })
    }

    /// Has `cat` read `files`, checks what it read, and returns the seconds that it took.
    pub fn time_reading(&self, files: &[File], version: u64) -> Result<f64> {
        let mut cat = Command::new("cat");
        cat.args(files.iter().map(|file| file.path(&self.at)));
        let began = Instant::now();
        let output = cat.output().context("cannot run cat")?;
        let seconds = began.elapsed().as_secs_f64();
        self.interruption.check()?;
        let is_right = output.stdout.into_iter().eq(files.iter().flat_map(|file| file.content(version)));
        ensure!(
            is_right,
            "cat did not read what was written: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        );
        Ok(seconds)
    }
}

//! `annealfs install-helpers`.

mod files;

use anyhow::{Context, Result, ensure};
use files::{ACTIVATE, FILES, HELPERS, TIMERS, UNITS};
use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Make annealfs known to mount(8), fsck(8), udev, systemd and the initramfs, and start its timers
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Install beneath DIR, and leave the running system alone; mount(8) looks only in /sbin
    #[arg(long, value_name = "DIR", default_value = "/")]
    prefix: PathBuf,
    /// Remove it all instead
    #[arg(long)]
    uninstall: bool,
}

enum Content {
    Link(PathBuf),
    Text(String),
}

/// Whether something is at `path`. Anything but a link to a file of the same name, or a text of ours, is
/// not ours to touch.
fn is_installed(path: &Path, content: &Content) -> Result<bool> {
    let (exists, name) = (path.symlink_metadata().is_ok(), path.display());
    match content {
        Content::Link(target) => {
            let is_ours = path.read_link().is_ok_and(|found| found.file_name() == target.file_name());
            let file = target.file_name().unwrap_or_default().display();
            ensure!(is_ours || !exists, "{name} is not a link to {file}; move it away first");
        }
        Content::Text(_) => {
            let is_ours = fs::read(path).is_ok_and(|text| files::is_ours(&text));
            ensure!(is_ours || !exists, "{name} is not annealfs's; move it away first");
        }
    }
    Ok(exists)
}

/// Puts it in place in one step, so that a cut leaves no boot without its helper.
fn install(path: &Path, content: &Content) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let new = path.with_file_name(".annealfs.new");
    let _ = fs::remove_file(&new);
    match content {
        Content::Link(target) => symlink(target, &new)?,
        Content::Text(text) => {
            fs::write(&new, text)?;
            fs::set_permissions(
                &new,
                Permissions::from_mode(if text.starts_with("#!") { 0o755 } else { 0o644 }),
            )?;
        }
    }
    fs::rename(new, path)
}

fn contents(prefix: &Path, programs: &Path) -> Result<Vec<(PathBuf, Content)>> {
    // Links within one prefix stay right when it is moved or packaged.
    let beside =
        prefix.join("sbin").canonicalize().map_or_else(|_| prefix.join("bin"), |it| it.join("../bin"));
    let is_beside = beside.canonicalize().is_ok_and(|bin| bin == programs);
    let targets = if is_beside { Path::new("../bin") } else { programs };
    // Within a prefix that may be packaged, the files name the places where they will be installed.
    let (bin, lib) = match is_beside && prefix.ends_with("usr") {
        true => ("/usr/bin".into(), "/usr/lib".into()),
        false => (programs.to_owned(), std::path::absolute(prefix.join("lib"))?),
    };
    let helpers = HELPERS.map(|(helper, program)| (format!("sbin/{helper}"), targets.join(program)));
    let timers =
        TIMERS.map(|timer| (format!("{UNITS}/timers.target.wants/{timer}"), Path::new("..").join(timer)));
    let mut all = Vec::new();
    for (place, text) in FILES {
        let is_in_usr =
            place.starts_with("share/") && !prefix.ends_with("usr") && !prefix.ends_with("usr/local");
        let path = prefix.join(if is_in_usr { "usr" } else { "" }).join(place);
        all.push((path, Content::Text(files::fill(place, text, &bin, &lib)?)));
    }
    let links = helpers.into_iter().chain(timers);
    all.extend(links.map(|(place, target)| (prefix.join(place), Content::Link(target))));
    Ok(all)
}

/// Tells the running system, if that is where the files are.
fn activate(prefix: &Path, step: &str) -> Result<()> {
    let script = prefix.join(ACTIVATE);
    if prefix == Path::new("/") && script.exists() {
        let status =
            Command::new(&script).arg(step).status().with_context(|| script.display().to_string())?;
        ensure!(status.success(), "{} {step} failed", script.display());
    }
    Ok(())
}

pub fn run(Options { prefix, uninstall }: &Options) -> Result<()> {
    let denied = |path: &Path| format!("cannot write {}; run this as root, or give --prefix", path.display());
    let programs = std::env::current_exe()?.with_file_name("");
    for (_, program) in HELPERS {
        let is_there = *uninstall || programs.join(program).is_file();
        ensure!(is_there, "{program} is not in {}; install all three programs", programs.display());
    }
    let (contents, mut installed, mut out) = (contents(prefix, &programs)?, Vec::new(), io::stdout());
    for (path, content) in &contents {
        installed.extend(is_installed(path, content)?.then_some(path));
    }
    if *uninstall {
        activate(prefix, "stop")?;
        for path in &installed {
            fs::remove_file(path).with_context(|| denied(path))?;
            // Directories that are named after annealfs go too, once they are empty.
            let own = path.ancestors().skip(1).take_while(|it| it.starts_with(prefix.join("lib/annealfs")));
            own.for_each(|directory| drop(fs::remove_dir(directory)));
        }
        return Ok(installed.iter().try_for_each(|path| writeln!(out, "removed {}", path.display()))?);
    }
    let is_from_first_release = !installed.is_empty() && !prefix.join(ACTIVATE).exists();
    for (path, content) in &contents {
        install(path, content).with_context(|| denied(path))?;
    }
    activate(prefix, if is_from_first_release { "upgrade" } else { "start" })?;
    if prefix.join("sbin").metadata()?.uid() == 0 && programs.metadata()?.uid() != 0 {
        eprintln!(
            "annealfs: root will run these programs, and the owner of {} can replace them",
            programs.display()
        );
    }
    Ok(contents.iter().try_for_each(|(path, content)| match content {
        Content::Link(target) => writeln!(out, "{} -> {}", path.display(), target.display()),
        Content::Text(_) => writeln!(out, "{}", path.display()),
    })?)
}

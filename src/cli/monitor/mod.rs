//! `annealfs monitor`, which the timers run.

mod report;
mod scrubs;
mod settings;

use crate::fuse::mounts::{self, Listed};
use anyhow::{Context, Result, ensure};
use report::Report;
use rustix::fs::{FlockOperation, flock};
use settings::Settings;
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

/// Trouble that has grown no worse is told again after this long.
const REMINDER: Duration = Duration::from_secs(24 * 3600);

/// Ask every mount for its health, and tell of trouble by mail, by a hook and at login
///
/// Timers that come with annealfs run it. /etc/annealfs.toml may set mail (an address, by default
/// "root"; "" for none), hook (a program, which gets the mount point as its argument and the report as
/// its input) and scrub (false for none).
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Scrub first
    #[arg(long, value_name = "WHICH")]
    scrub: Option<scrubs::Which>,
    /// Send each mount's report even if all is well, to see that it arrives
    #[arg(long)]
    test: bool,
    /// Keep the settings and what is remembered beneath DIR
    #[arg(long, value_name = "DIR", default_value = "/")]
    prefix: PathBuf,
}

/// One of each filesystem. Another user's daemon could answer anything.
fn watched() -> io::Result<Vec<Listed>> {
    let mut all = mounts::all()?;
    all.retain(|mount| mount.owner == rustix::process::geteuid().as_raw());
    all.sort_by_cached_key(|mount| (mount.device.clone(), !mount.is_on_top()));
    all.dedup_by(|later, earlier| later.device == earlier.device);
    Ok(all)
}

/// `annealfs VERB` on a mount.
fn command(verb: &[&str], mount: &Listed) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.args(verb).arg("--").arg(if mount.is_on_top() { &mount.directory } else { &mount.image });
    command
}

/// A file name for a volume that survives a reboot. It is found without waking the disk.
fn key(mount: &Listed) -> String {
    let mut links = fs::read_dir("/dev/disk/by-uuid").into_iter().flatten().flatten();
    match links.find(|link| link.path().canonicalize().is_ok_and(|device| device == mount.image)) {
        Some(link) => link.file_name().to_string_lossy().into(),
        None => format!("{:016x}", xxhash_rust::xxh3::xxh3_64(mount.image.as_os_str().as_bytes())),
    }
}

/// Makes a directory, and waits until no other run works in it.
fn take(directory: &Path) -> Result<File> {
    let taken = fs::create_dir_all(directory).and_then(|()| {
        let lock = File::create(directory.join("lock"))?;
        lock.set_permissions(Permissions::from_mode(0o600))?;
        flock(&lock, FlockOperation::LockExclusive)?;
        Ok(lock)
    });
    taken.with_context(|| format!("cannot write in {}; run this as root", directory.display()))
}

/// Sends the report unless `told` says that the same trouble was sent lately.
fn tell(report: &Report, told: &Path, settings: &Settings) -> Result<()> {
    let age = told.metadata().and_then(|status| status.modified()).ok().and_then(|time| time.elapsed().ok());
    let is_known = fs::read_to_string(told).is_ok_and(|gist| gist == report.gist);
    if is_known && age.is_some_and(|age| age < REMINDER) {
        return Ok(());
    }
    report.send(settings)?;
    Ok(fs::write(told, &report.gist)?)
}

/// Every user sees it, so it names no file.
fn set_login_message(prefix: &Path, reports: &[Report]) -> io::Result<()> {
    let (directory, path) = (prefix.join("run/motd.d"), prefix.join("run/motd.d/annealfs"));
    let lines: String = reports.iter().filter(|it| !it.is_healthy).map(|it| it.headline() + "\n").collect();
    if lines.is_empty() {
        return if path.exists() { fs::remove_file(path) } else { Ok(()) };
    }
    fs::create_dir_all(directory)?;
    fs::write(path, format!("\n{lines}Run `annealfs health` on it as root, which says what to do.\n"))
}

pub fn run(options: &Options) -> Result<()> {
    // A mistake in the settings must not keep trouble untold.
    let read = Settings::read(&options.prefix.join("etc/annealfs.toml"));
    let settings = read.as_ref().cloned().unwrap_or_default();
    let mut failures: Vec<anyhow::Error> = read.err().into_iter().collect();
    if let Some(which) = options.scrub.filter(|_| settings.scrub) {
        let stamps = options.prefix.join("var/lib/annealfs/scrubbed");
        failures.extend(scrubs::run(which, &stamps).unwrap_or_else(|error| vec![error]));
    }
    let memory = options.prefix.join("run/annealfs/told");
    let (_alone, mut reports) = (take(&memory)?, Vec::new());
    for mount in watched()? {
        let (report, told) = (Report::ask(&mount)?, memory.join(key(&mount)));
        // One that was unmounted meanwhile gives no answer, and is in no trouble.
        if !mounts::all()?.iter().any(|still| still.device == mount.device) {
            continue;
        }
        let sent = match (options.test, report.is_healthy) {
            (true, _) => report.send(&settings),
            (false, true) => fs::remove_file(&told).or(Ok(())),
            (false, false) => tell(&report, &told, &settings),
        };
        failures.extend(sent.err());
        reports.push(report);
    }
    failures.extend(
        set_login_message(&options.prefix, &reports).context("cannot write the message at login").err(),
    );
    if options.test && reports.is_empty() {
        writeln!(io::stdout(), "Nothing of yours is mounted, so nothing was sent.")?;
    }
    let failures: Vec<String> = failures.iter().map(|failure| format!("{failure:#}")).collect();
    ensure!(failures.is_empty(), "{}", failures.join("; "));
    Ok(())
}

//! `annealfs health`.

use crate::adapt::{Reply, Request};
use crate::console::text::{count, plain};
use crate::daemon::control::Target;
use crate::scrub::Report;
use crate::volume::{Counts, DeviceHealth, DeviceState, Loss, Role};
use anyhow::{Result, bail};
use serde::Serialize;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Say whether a disk is failing, which files are damaged, and what to do
///
/// It tells what reading has met so far. `annealfs scrub` reads everything.
#[derive(Debug, clap::Args)]
#[command(after_help = "Exit codes: 0 all is well, 1 a person should look.")]
pub struct Options {
    /// A mount point or an image
    pub target: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Take the errors so far as seen; damaged files stay listed until they are replaced or deleted
    #[arg(long)]
    pub clear: bool,
}

#[derive(Serialize)]
struct Device {
    path: String,
    role: Role,
    state: DeviceState,
    #[serde(flatten)]
    counts: Counts,
    new_errors: u64,
    bad_sectors: u64,
}

/// The names of the fields are the keys of the JSON.
#[derive(Serialize)]
pub(super) struct Health {
    healthy: bool,
    damaged_files: Vec<String>,
    /// It is more than are listed if the asker may not know their names.
    damaged_file_count: usize,
    more_files_damaged: bool,
    metadata_lost: bool,
    devices: Vec<Device>,
    advice: Vec<String>,
    #[serde(skip)]
    pub report: Report,
}

pub fn run(options: &Options) -> ExitCode {
    let mut is_healthy = false;
    let told = Target::find(&options.target, options.clear).and_then(|target| {
        let health = Health::ask(&target, &options.target, options.clear)?;
        target.close()?;
        is_healthy = health.healthy;
        let out = &mut io::stdout().lock();
        Ok(match options.json {
            true => writeln!(out, "{}", serde_json::to_string_pretty(&health)?),
            false => health.write(out, &options.target),
        }?)
    });
    let code = super::finish("annealfs", told);
    if is_healthy { code } else { ExitCode::FAILURE }
}

impl Device {
    fn trouble(&self) -> Option<String> {
        let path = self.path.escape_debug();
        match self.state {
            DeviceState::Ok => None,
            DeviceState::Failing => Some(format!("{path} has had {}", count(self.new_errors, "new error"))),
            DeviceState::Failed => Some(format!("{path} has stopped working")),
            DeviceState::Missing => Some(format!("{path} is missing")),
            DeviceState::Behind => Some(format!("{path} is out of date")),
            DeviceState::Foreign => Some(format!("{path} is not this volume's SSD")),
        }
    }

    fn advice(&self, has_partner: bool) -> Option<String> {
        let advice = match (self.state, self.role) {
            (DeviceState::Ok, _) => return None,
            (DeviceState::Behind, Role::Ssd) => {
                "did not match the disk and was emptied, so nothing is lost. It fills again while it is mounted for \
                 writing. `annealfs health --clear` takes this as seen."
            }
            (DeviceState::Foreign, _) => {
                "is left alone, and nothing is lost. Name the right device with the mount option `ssd=`, or do \
                 without it with `annealfs detach`."
            }
            (_, Role::Ssd) => "holds only copies, so nothing is lost with it. Replace it or detach it.",
            (DeviceState::Failing, _) => {
                "may be starting to fail. Bring your backup up to date, check the cable and `smartctl -a`, and run \
                 `annealfs scrub`. If errors keep coming, replace the disk. `annealfs health --clear` takes these as seen."
            }
            (DeviceState::Failed, _) if has_partner => {
                "is no longer used, and the other disk has the only copy. Check the cable and `smartctl -a`, and \
                 mount again, or replace it with `annealfs detach` and `annealfs attach`."
            }
            (DeviceState::Failed, _) => {
                "is no longer written. Copy what you need to another disk now. Then unmount, check the cable and \
                 `smartctl -a`, and run `fsck-annealfs -f`."
            }
            (DeviceState::Missing, _) => {
                "is not connected, or dead. Connect it and mount again, or replace it."
            }
            (DeviceState::Behind, _) => {
                "catches up while it is mounted for writing. Until then there is one copy."
            }
        };
        Some(format!("{} {advice}", self.path.escape_debug()))
    }
}

fn advise_on_files(report: &Report) -> impl Iterator<Item = String> {
    let has = |loss| report.files.iter().any(|file| file.1 == loss);
    let advice = [
        (
            has(Loss::Data),
            "Replace the files that cannot be read from a backup, or delete them. To keep the rest of one that has no \
             backup, unmount and run `fsck-annealfs -y`, which puts zeros in its damaged parts.",
        ),
        (
            report.has_lost_metadata || has(Loss::Metadata),
            "Some metadata is lost. `annealfs scrub` names the files concerned. Back up what can be read, unmount, and \
             run `fsck-annealfs -y`.",
        ),
        (
            has(Loss::Repaired),
            "The repaired files read without an error, but are not whole. Restore them before your next backup \
             copies them, then run `annealfs health --clear`.",
        ),
        (report.has_more, "More files are damaged than are listed here. `annealfs scrub` names them all."),
    ];
    advice.into_iter().filter(|(applies, _)| *applies).map(|(_, advice)| advice.into())
}

impl Health {
    /// `path` is what the person called the target.
    pub(super) fn ask(target: &Target, path: &Path, clear: bool) -> Result<Self> {
        let Reply::Health(report) = target.ask(Request::Health { clear }, <_>::default(), &|_| true)? else {
            bail!("the daemon gave an answer to another question")
        };
        let image = if let Target::Mounted(mount) = target { &mount.image } else { path };
        let describe = |&DeviceHealth { ref path, role, state, counts, new_errors, bad_sectors, .. }| {
            let path = Option::clone(path).unwrap_or_else(|| image.to_string_lossy().into_owned());
            Device { path, role, state, counts, new_errors, bad_sectors }
        };
        let devices: Vec<Device> = report.devices.iter().map(describe).collect();
        let is_working =
            |it: &Device| it.role == Role::Disk && matches!(it.state, DeviceState::Ok | DeviceState::Failing);
        let has_partner = devices.iter().any(is_working);
        let advice: Vec<String> =
            advise_on_files(&report).chain(devices.iter().filter_map(|it| it.advice(has_partner))).collect();
        Ok(Self {
            healthy: advice.is_empty(),
            damaged_files: report.files.iter().filter_map(|(path, _)| path.clone()).collect(),
            damaged_file_count: report.files.len(),
            more_files_damaged: report.has_more,
            metadata_lost: report.has_lost_metadata,
            devices,
            advice,
            report,
        })
    }

    pub(super) fn is_healthy(&self) -> bool {
        self.healthy
    }

    /// All that is wrong, in one line.
    pub(super) fn summary(&self) -> String {
        let more = if self.more_files_damaged { "over " } else { "" };
        let files = match self.damaged_file_count {
            0 if !self.more_files_damaged => None,
            1 => Some(format!("{more}1 file is damaged")),
            files => Some(format!("{more}{files} files are damaged")),
        };
        let troubles = files.into_iter().chain(self.metadata_lost.then(|| "metadata is lost".into()));
        let troubles: Vec<String> = troubles.chain(self.devices.iter().filter_map(Device::trouble)).collect();
        if troubles.is_empty() { "all is well".into() } else { troubles.join("; ") }
    }

    fn write(&self, out: &mut impl Write, target: &Path) -> io::Result<()> {
        writeln!(out, "{}: {}.\n", plain(target.display()), self.summary())?;
        for Device { path, counts, bad_sectors, .. } in &self.devices {
            let errors = [
                (counts.read_errors, "read error"),
                (counts.write_errors, "write error"),
                (counts.checksum_errors, "checksum error"),
            ];
            let errors = errors.map(|(number, thing)| count(number, thing)).join(", ");
            let (mended, bad) = (count(counts.mended, "block"), count(*bad_sectors, "bad sector"));
            match counts.errors() {
                0 => writeln!(out, "{} has had no errors.", path.escape_debug())?,
                _ => writeln!(
                    out,
                    "{} has had {errors} in all; {mended} mended, {bad} avoided.",
                    path.escape_debug()
                )?,
            }
        }
        if self.damaged_file_count > self.damaged_files.len() {
            writeln!(out, "\nOnly root and the user who mounted it are told the damaged files' names.")?;
        } else if self.damaged_file_count > 0 {
            writeln!(out, "\nDamaged files:")?;
        }
        for (path, (_, loss)) in self.damaged_files.iter().zip(&self.report.files) {
            let what = match loss {
                Loss::Data => "parts of it cannot be read",
                Loss::Metadata => "its metadata is lost",
                Loss::Repaired => "a repair has given up parts of it",
            };
            writeln!(out, "  {path}: {what}")?;
        }
        if !self.advice.is_empty() {
            writeln!(out, "\nWhat to do:")?;
        }
        self.advice.iter().try_for_each(|advice| writeln!(out, "- {advice}"))
    }
}

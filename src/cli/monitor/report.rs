//! What `annealfs health` says of one mount, and sending that to a person.

use super::command;
use super::settings::Settings;
use crate::fuse::mounts::Listed;
use anyhow::{Context, Result, ensure};
use serde_json::Value;
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

/// An ordinary user's `PATH` lacks the second.
const SENDMAILS: [&str; 2] = ["sendmail", "/usr/sbin/sendmail"];

pub struct Report {
    directory: PathBuf,
    pub is_healthy: bool,
    /// It changes when the trouble is of a new kind, or has doubled.
    pub gist: String,
    text: String,
}

fn gist(health: &Value) -> String {
    let size = |count: Option<u64>| count.and_then(u64::checked_ilog2);
    let devices = health["devices"].as_array().into_iter().flatten().map(|device| {
        let counts = ["read_errors", "write_errors", "checksum_errors"].map(|key| size(device[key].as_u64()));
        format!("{} {counts:?}\n", device["state"])
    });
    let damaged = health["damaged_files"].as_array().map(|files| files.len() as u64);
    format!("{:?}\n{}", size(damaged), devices.collect::<String>())
}

/// Runs a program that reads `input`, and fails if that does.
fn feed(program: &mut Command, input: &str) -> io::Result<()> {
    let mut file = std::fs::File::from(rustix::fs::memfd_create("report", rustix::fs::MemfdFlags::CLOEXEC)?);
    file.write_all(input.as_bytes()).and_then(|()| file.rewind())?;
    let status = program.stdin(file).status()?;
    if status.success() { Ok(()) } else { Err(io::Error::other(status.to_string())) }
}

impl Report {
    /// A daemon that gives no answer is trouble too.
    pub fn ask(mount: &Listed) -> Result<Self> {
        let ask = |verb| command(verb, mount).output().context("cannot run annealfs health");
        let (answer, said) = (ask(&["health", "--json"])?, ask(&["health"])?);
        let health: Value = serde_json::from_slice(&answer.stdout).unwrap_or_default();
        Ok(Self {
            directory: mount.directory.clone(),
            is_healthy: health["healthy"] == true,
            gist: gist(&health),
            text: String::from_utf8_lossy(&[said.stdout, said.stderr].concat()).into_owned(),
        })
    }

    /// One line of ASCII, whatever the mount point is called.
    pub fn headline(&self) -> String {
        let name = self.directory.as_os_str().as_encoded_bytes().escape_ascii();
        format!("annealfs: {name} {}", if self.is_healthy { "is well" } else { "needs attention" })
    }

    /// Logs it, mails it and gives it to the hook. One of them failing does not stop the others.
    pub fn send(&self, settings: &Settings) -> Result<()> {
        // The journal takes the number for the line's priority.
        let priority = if std::env::var_os("JOURNAL_STREAM").is_some() { "<3>" } else { "" };
        for line in [self.headline().as_str()].into_iter().chain(self.text.lines()) {
            let _ = writeln!(io::stdout(), "{priority}{line}");
        }
        let failures =
            [self.mail(&settings.mail), settings.hook.as_deref().map_or(Ok(()), |it| self.hook(it))];
        let failures: Vec<String> =
            failures.into_iter().filter_map(|it| Some(format!("{:#}", it.err()?))).collect();
        ensure!(failures.is_empty(), "{}", failures.join("; "));
        Ok(())
    }

    fn hook(&self, program: &Path) -> Result<()> {
        feed(Command::new(program).arg(&self.directory), &self.text)
            .with_context(|| format!("the hook {} failed", program.display()))
    }

    fn mail(&self, address: &str) -> Result<()> {
        if address.is_empty() {
            return Ok(());
        }
        let host = std::fs::read("/proc/sys/kernel/hostname").unwrap_or_default();
        let message = format!(
            "To: {address}\nSubject: {} on {}\nAuto-Submitted: auto-generated\nMIME-Version: 1.0\n\
             Content-Type: text/plain; charset=UTF-8\nContent-Transfer-Encoding: 8bit\n\n{}",
            self.headline(),
            host.trim_ascii().escape_ascii(),
            self.text
        );
        for program in SENDMAILS {
            match feed(Command::new(program).args(["-i", "--", address]), &message) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                sent => return sent.with_context(|| format!("cannot mail {address}")),
            }
        }
        eprintln!("annealfs: no mail was sent, because no mail server is installed");
        Ok(())
    }
}

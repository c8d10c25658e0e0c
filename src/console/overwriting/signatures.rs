//! The marks of other filesystems, volume managers and partition tables, as wipefs(8) knows them.

use anyhow::{Context, Result, ensure};
use std::io::ErrorKind;
use std::path::Path;
use std::process::Command;

/// An ordinary user's `PATH` lacks the first two.
const PROGRAMS: [&str; 3] = ["/usr/sbin/wipefs", "/sbin/wipefs", "wipefs"];

/// Returns what it printed, or `None` if it is not installed.
fn wipefs(arguments: &[&str], image: &Path) -> Result<Option<String>> {
    for program in PROGRAMS {
        match Command::new(program).args(arguments).arg("--").arg(image).output() {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            output => {
                let output = output.context("cannot run wipefs")?;
                let complaint = String::from_utf8_lossy(&output.stderr);
                ensure!(output.status.success(), "wipefs failed: {}", complaint.trim().replace('\n', "; "));
                return Ok(Some(String::from_utf8_lossy(&output.stdout).into_owned()));
            }
        }
    }
    Ok(None)
}

fn describe(line: &str) -> String {
    match line.split_once(',').unwrap_or((line, "")) {
        (kind, "filesystem") => format!("a filesystem of type {kind}"),
        (kind, "partition-table" | "partition table") => format!("a partition table of type {kind}"),
        (kind, _) => format!("a signature of type {kind}"),
    }
}

/// What `image` holds, in words, or `None` if wipefs is not installed.
pub fn find(image: &Path) -> Result<Option<Vec<String>>> {
    let listing = wipefs(&["--parsable", "--noheadings", "--output", "TYPE,USAGE"], image)?;
    Ok(listing.map(|listing| {
        let mut found: Vec<String> = listing.lines().map(describe).collect();
        found.dedup();
        found
    }))
}

/// Zeroes the few bytes by which each is recognised.
pub fn wipe(image: &Path) -> Result<()> {
    // Without `--force` it would find the device in use, by this program.
    wipefs(&["--all", "--force", "--quiet"], image).map(drop)
}

//! Running commands.

use anyhow::{Context, Result, ensure};
use std::os::unix::process::CommandExt;
use std::process::Command;

/// Runs a command that must succeed, and returns what it printed. Ctrl-C does not reach it, so that
/// nothing is left half mounted.
pub fn run(command: &mut Command) -> Result<String> {
    let output = command.process_group(0).output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(
        output.status.success(),
        "{:?}: {}",
        command.get_program(),
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

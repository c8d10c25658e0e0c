//! `annealfs learn`.

use super::habits::{steer, write_table};
use crate::adapt::Steering;
use crate::console::text::complain;
use crate::daemon::control::Target;
use crate::learn::{check_name, printable};
use anyhow::{Context, Result, anyhow, bail};
use rustix::mount::{FsPickFlags, fsconfig_reconfigure, fspick};
use signal_hook::consts::{SIGINT, SIGQUIT};
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

/// As env(1) and timeout(1) exit when they fail themselves, cannot run the command, and cannot find it.
const OWN_FAILURE: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

/// Run a command as if after a reboot, and make its next start fast at once
///
/// It exits as COMMAND did, or with 125 if COMMAND could not be watched.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// The name of the habit [default: that of the command]
    #[arg(long)]
    pub name: Option<String>,
    /// The mount point
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
    #[arg(last = true, required = true)]
    pub command: Vec<OsString>,
}

pub fn run(options: &Options) -> ExitCode {
    let code = teach(options).unwrap_or_else(|error| {
        complain("annealfs", error);
        OWN_FAILURE
    });
    ExitCode::from(code)
}

fn teach(options: &Options) -> Result<u8> {
    let program = Path::new(&options.command[0]);
    let own_name = || printable(&program.file_name().unwrap_or_default().to_string_lossy());
    let name = options.name.clone().unwrap_or_else(own_name);
    check_name(&name).map_err(|why| anyhow!(why))?;
    let target = Target::find(&options.directory, false)?;
    let Target::Mounted(mount) = &target else {
        bail!("{} is not mounted; mount it, and name the mount point", options.directory.display());
    };
    // Root can have the kernel drop the mount's unused names, the missing ones too, by changing nothing.
    _ = fspick(rustix::fs::CWD, &mount.directory, FsPickFlags::FSPICK_CLOEXEC).and_then(fsconfig_reconfigure);
    // A process whose parent has gone then still descends from this one.
    rustix::process::set_child_subreaper(Some(rustix::process::getpid()))?;
    let teacher = std::process::id();
    steer(&target, Steering::BeginLesson { teacher })
        .with_context(|| options.directory.display().to_string())?;

    // Ctrl-C is a usual way to end a program once it has started, and is meant for that alone.
    let ignored = [SIGINT, SIGQUIT]
        .map(|signal| signal_hook::flag::register(signal, std::sync::Arc::new(false.into())));
    let status = Command::new(program).args(&options.command[1..]).status();
    ignored.into_iter().flatten().for_each(|handler| _ = signal_hook::low_level::unregister(handler));

    match steer(&target, Steering::EndLesson { teacher, name: name.clone(), keeps: status.is_ok() }) {
        Ok(mut rows) if status.is_ok() => {
            rows.retain(|row| row.name == name);
            write_table(&mut io::stderr(), &rows)?;
        }
        Ok(_) => {}
        Err(error) => complain("annealfs", error.context("nothing was learned")),
    }
    Ok(match status {
        Ok(status) => status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)) as u8,
        Err(error) => {
            complain("annealfs", format!("cannot run {}: {error}", program.display()));
            if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN }
        }
    })
}

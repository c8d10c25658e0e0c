//! The commands: one verb a file, each with its options struct and a `run`.

mod attach;
mod demo;
mod detach;
mod export;
pub mod fsck;
mod habits;
mod health;
mod help;
mod identify;
mod install_helpers;
mod label;
mod learn;
mod manuals;
pub mod mkfs;
mod monitor;
pub mod mount;
mod mount_helper;
mod mount_root;
mod optimize;
mod plan;
mod probe;
mod replay;
mod report;
mod resize;
pub mod round;
mod scrub;
mod sleep;
pub mod status;
mod trace;
mod trim;
pub mod umount;

use crate::console::text::complain;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use std::process::ExitCode;

/// A filesystem for spinning disks that rearranges itself to match how it is read.
#[derive(Debug, Parser)]
#[command(name = "annealfs", version)]
pub struct Annealfs {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    Mount(mount::Options),
    Umount(umount::Options),
    Optimize(optimize::Options),
    Status(status::Options),
    Habits(habits::Options),
    Learn(learn::Options),
    Scrub(scrub::Options),
    Health(health::Options),
    Attach(attach::Options),
    Detach(detach::Options),
    Label(label::Options),
    Trace(trace::Options),
    Demo(demo::Options),
    Plan(plan::Options),
    Replay(Box<replay::Options>),
    Probe(probe::Options),
    Report(Box<report::Options>),
    Export(export::Options),
    Resize(resize::Options),
    Trim(trim::Options),
    Monitor(monitor::Options),
    InstallHelpers(install_helpers::Options),
    #[command(hide = true)]
    Manuals(manuals::Options),
    #[command(hide = true)]
    Identify(identify::Options),
    #[command(hide = true)]
    Sleep(sleep::Options),
    #[command(hide = true)]
    MountRoot(mount_root::Options),
}

/// Runs the `annealfs` program on the process's arguments.
pub fn main() -> ExitCode {
    if mount_helper::is_called() {
        return mount_helper::main();
    }
    let parsed = Annealfs::from_arg_matches(&help::grouped(Annealfs::command()).get_matches());
    let result = match parsed.unwrap_or_else(|error| error.exit()).command {
        Command::Mount(options) => mount::run(&options),
        Command::Umount(options) => umount::run(&options),
        Command::Optimize(options) => optimize::run(&options),
        Command::Status(options) => status::run(&options),
        Command::Habits(options) => habits::run(&options),
        Command::Learn(options) => return learn::run(&options),
        Command::Scrub(options) => return scrub::run(&options),
        Command::Attach(options) => attach::run(&options),
        Command::Detach(options) => detach::run(&options),
        Command::Label(options) => label::run(&options),
        Command::Health(options) => return health::run(&options),
        Command::Trace(options) => trace::run(&options),
        Command::Demo(options) => demo::run(&options),
        Command::Plan(options) => plan::run(&options),
        Command::Replay(options) => replay::run(&options),
        Command::Probe(options) => probe::run(&options),
        Command::Report(options) => report::run(&options),
        Command::Export(options) => export::run(&options),
        Command::Resize(options) => resize::run(&options),
        Command::Trim(options) => trim::run(&options),
        Command::InstallHelpers(options) => install_helpers::run(&options),
        Command::Identify(options) => identify::run(&options),
        Command::Monitor(options) => monitor::run(&options),
        Command::MountRoot(options) => mount_root::run(&options),
        Command::Sleep(options) => sleep::run(&options),
        Command::Manuals(options) => manuals::run(&options),
    };
    finish("annealfs", result)
}

/// Prints a failure as one line. A closed pipe is not a failure: the reader has all it wanted.
pub fn finish(program: &str, result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    let closed = |cause: &(dyn std::error::Error + 'static)| {
        cause.downcast_ref::<std::io::Error>().is_some_and(|io| io.kind() == std::io::ErrorKind::BrokenPipe)
    };
    if error.chain().any(closed) {
        return ExitCode::SUCCESS;
    }
    complain(program, error);
    ExitCode::FAILURE
}

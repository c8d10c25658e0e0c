//! The README's commands work as they are written.

use crate::shell::Shell;
use crate::support::machine::Need::Fuse;

/// The lines of the `sh` blocks, without the steps that build, test or install the programs.
fn commands(page: &str) -> Vec<String> {
    let blocks = page.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next());
    let steps = blocks.flat_map(str::lines).flat_map(|line| line.split(" && "));
    let sets_up = |step: &&str| ["cargo ", "sudo ", "packaging/"].iter().any(|it| step.starts_with(it));
    steps.filter(|step| !sets_up(step)).map(|step| step.replace("target/release/", "")).collect()
}

#[test]
fn every_command_in_the_readme_succeeds() {
    let Some(shell) = Shell::needing(&[Fuse]) else { return };
    let commands = commands(include_str!("../../README.md"));
    assert!(commands.iter().any(|command| command.starts_with("annealfs mount")), "{commands:?}");
    shell.run(&commands.join("\n"));
}

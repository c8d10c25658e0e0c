//! `annealfs manuals`, which packages run: man pages and completions from the command definitions.

use super::{Annealfs, fsck, mkfs, mount_helper};
use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::{Generator, Shell};
use clap_mangen::Man;
use std::fs;
use std::path::{Path, PathBuf};

/// Write the man pages and shell completions
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Where to put them, such as /usr/local/share
    #[arg(value_name = "DIR")]
    share: PathBuf,
}

fn write(path: &Path, content: &[u8]) -> Result<()> {
    let written = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, content));
    written.with_context(|| path.display().to_string())
}

fn write_page(share: &Path, name: &str, section: &str, command: &Command) -> Result<()> {
    let (source, mut page) = (concat!("annealfs ", env!("CARGO_PKG_VERSION")), Vec::new());
    Man::new(command.clone()).section(section).source(source).render(&mut page)?;
    write(&share.join(format!("man/man{section}/{name}.{section}")), &page)
}

pub fn run(Options { share }: &Options) -> Result<()> {
    let mut annealfs = Annealfs::command().disable_help_subcommand(true);
    annealfs.build();
    write_page(share, "annealfs", "1", &annealfs)?;
    for verb in annealfs.get_subcommands().filter(|verb| !verb.is_hide_set()) {
        write_page(share, &format!("annealfs-{}", verb.get_name()), "1", verb)?;
    }
    let [mkfs, fsck] = [mkfs::Options::command(), fsck::Options::command()];
    for command in [&mkfs, &fsck] {
        write_page(share, command.get_name(), "8", command)?;
        write_page(share, &command.get_name().replace('-', "."), "8", command)?;
    }
    write_page(share, "mount.annealfs", "8", &mount_helper::Options::command())?;

    let shells = [
        (Shell::Bash, "bash-completion/completions"),
        (Shell::Zsh, "zsh/vendor-completions"),
        (Shell::Fish, "fish/vendor_completions.d"),
    ];
    for mut command in [annealfs, mkfs, fsck] {
        let name = command.get_name().to_owned();
        for (shell, directory) in shells {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            write(&share.join(directory).join(shell.file_name(&name)), &script)?;
        }
    }
    Ok(())
}

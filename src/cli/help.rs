//! `annealfs --help`: the commands, by what a person is doing.

use clap::Command;
use std::fmt::Write;

const GROUPS: [(&str, &[&str]); 6] = [
    ("Using a volume", &["demo", "mount", "umount", "status"]),
    ("Making it faster", &["optimize", "habits", "learn", "report"]),
    ("Keeping it safe", &["health", "scrub", "monitor", "export"]),
    ("Changing its disks", &["attach", "detach", "resize", "trim", "label"]),
    ("Setting up the machine", &["install-helpers", "probe"]),
    ("Studying block traces", &["trace", "replay", "plan"]),
];

pub(super) fn grouped(annealfs: Command) -> Command {
    let mut template = String::from("{about-with-newline}\n{usage-heading} {usage}\n");
    for (heading, verbs) in GROUPS {
        _ = writeln!(template, "\n{heading}:");
        for verb in verbs {
            let about = annealfs.find_subcommand(verb).and_then(Command::get_about);
            _ = writeln!(template, "  {verb:16} {}", about.cloned().unwrap_or_default());
        }
    }
    annealfs.help_template(
        template
            + "\nOptions:\n{options}\n\nmkfs-annealfs makes a volume, and fsck-annealfs repairs one.\n\
               `annealfs COMMAND --help` tells more.",
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::CommandFactory;

    #[test]
    fn every_command_for_people_is_in_one_group() {
        let annealfs = crate::cli::Annealfs::command();
        let mut shown: Vec<_> =
            annealfs.get_subcommands().filter(|verb| !verb.is_hide_set()).map(Command::get_name).collect();
        let mut grouped: Vec<_> = GROUPS.iter().flat_map(|(_, verbs)| *verbs).copied().collect();
        shown.sort_unstable();
        grouped.sort_unstable();
        assert_eq!(shown, grouped);
    }
}

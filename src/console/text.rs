//! Words for a terminal or a log. Names come from files, images and other users, so they must stay text.

use std::fmt::Display;
use std::io::{self, Write};

/// Spells out what would move the cursor, start a line, or turn the direction of writing.
pub fn plain(text: impl Display) -> String {
    let mut plain = String::new();
    for letter in text.to_string().chars() {
        if letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            plain.extend(letter.escape_default());
        } else {
            plain.push(letter);
        }
    }
    plain
}

/// As in `1 round` and `2 directories`.
pub fn count(number: u64, thing: &str) -> String {
    match (number, thing.strip_suffix('y')) {
        (1, _) => format!("1 {thing}"),
        (_, Some(stem)) => format!("{number} {stem}ies"),
        (_, None) => format!("{number} {thing}s"),
    }
}

/// A message with its causes, as one line. The system's word for a failed disk tells nobody what to do.
fn explained(message: impl Display) -> String {
    let (line, bare) = (plain(format!("{message:#}")), io::Error::from_raw_os_error(libc::EIO).to_string());
    match line.strip_suffix(&bare) {
        Some(subject) => format!(
            "{subject}the disk could not be read or written, or the file is damaged (Input/output error); \
             see `dmesg` and `annealfs health`"
        ),
        None => line,
    }
}

/// Writes a failure or a warning to standard error, if anybody reads that.
pub fn complain(program: &str, message: impl Display) {
    _ = writeln!(io::stderr(), "{program}: {}", explained(message));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_can_neither_steer_the_terminal_nor_start_a_line() {
        assert_eq!(plain("a\x1b[2J\nb\u{9b}\u{202e}"), r"a\u{1b}[2J\nb\u{9b}\u{202e}");
        assert_eq!(plain("Zoë's \"日記\""), "Zoë's \"日記\"");
    }

    #[test]
    fn a_failed_disk_is_named_with_what_to_do() {
        let said =
            explained(anyhow::Error::from(io::Error::from_raw_os_error(libc::EIO)).context("/dev/sdb"));
        assert!(said.starts_with("/dev/sdb: the disk could not") && said.ends_with("health`"), "{said}");
    }
}

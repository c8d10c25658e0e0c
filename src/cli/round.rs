//! A round in words, for `optimize`, `status` and the report.

use crate::adapt::Report;
use crate::address::BLOCK_BYTES;
use crate::console::text::count;
use crate::console::units::{format_ms, format_size};
use crate::fs::tidy::Tidying;
use crate::learn::{Prediction, Verdict};

/// Whether a round has happened, or is only a plan.
#[derive(Clone, Copy)]
pub enum Tense {
    Done,
    Planned,
}

impl Tense {
    fn of(self, done: &str, planned: &str) -> String {
        match self {
            Self::Done => done.into(),
            Self::Planned => format!("would {planned}"),
        }
    }
}

/// The sentences whose conditions hold.
pub(super) fn those<const N: usize>(sentences: [(bool, String); N]) -> Vec<String> {
    sentences.into_iter().filter_map(|(holds, sentence)| holds.then_some(sentence)).collect()
}

/// As in `by 80%, from 500 to 100 ms`.
pub(super) fn change(before_ms: f64, after_ms: f64) -> String {
    let percent = (100.0 * (1.0 - after_ms / before_ms.max(f64::MIN_POSITIVE))).abs();
    let digits = usize::from(!(9.5..99.5).contains(&percent));
    format!("by {percent:.digits$}%, from {before_ms:.0} to {after_ms:.0} ms")
}

/// What each tier came to, after its name.
pub(super) fn tiers(report: &Report, tense: Tense) -> [(&'static str, String); 3] {
    [
        ("Files", files(&report.tidying, tense)),
        ("Habits", habits(report, tense)),
        ("Cylinders", cylinders(report, tense)),
    ]
}

/// All that a round has moved, in a few words.
pub(super) fn moves(report: &Report) -> String {
    let [arriving, leaving] = [report.blocks_in, report.blocks_out].map(|it| format_size(it * BLOCK_BYTES));
    let moves = those([
        (
            report.tidying.moves(),
            format!("{} of files put in order", format_size(report.tidying.moved_bytes)),
        ),
        (report.blocks_in > 0, format!("{arriving} copied to the hot area")),
        (report.blocks_out > 0, format!("{leaving} of old copies dropped")),
        (report.exchanges > 0, format!("{} of cylinders", count(report.exchanges, "exchange"))),
    ]);
    if moves.is_empty() { "nothing was moved".into() } else { moves.join(", ") }
}

pub fn files(tidying: &Tidying, tense: Tense) -> String {
    let things = those([
        (tidying.files > 0, count(tidying.files, "large file")),
        (tidying.directories > 0, count(tidying.directories, "directory")),
        (tidying.metadata_bytes > 0, "metadata".into()),
        (tidying.gathering_bytes > 0, "free space".into()),
    ]);
    let things = if things.is_empty() { "files".into() } else { things.join(", ") };
    let (put, moved) = (tense.of("put", "put"), format_size(tidying.moved_bytes));
    let clauses = those([
        (tidying.moves(), format!("{put} {things} in order by moving {moved}")),
        (!tidying.moves(), "nothing to move".into()),
        (
            tidying.moves() && tidying.saved_ms >= 1.0,
            format!("reading all that then takes up to {} less (modelled)", format_ms(tidying.saved_ms)),
        ),
        (tidying.unprofitable_ms >= 1.0, "some files are read too seldom to be worth tidying".into()),
        (tidying.cramped_ms >= 1.0, "some files stay out of order until more space is free".into()),
        (
            tidying.damaged_blocks > 0,
            format!(
                "damage kept {} from moving, so run `annealfs scrub`",
                count(tidying.damaged_blocks, "block")
            ),
        ),
    ]);
    clauses.join("; ")
}

fn habits(report: &Report, tense: Tense) -> String {
    let [arriving, leaving] = [report.blocks_in, report.blocks_out].map(|it| format_size(it * BLOCK_BYTES));
    let copied = format!("{} {arriving} to the hot area", tense.of("copied", "copy"));
    match report.hot {
        Verdict::TooLittleSeen => "nothing to copy, since no program's start has been learned yet".into(),
        Verdict::Edits(_) => {
            format!("{} {leaving} of copies that no program needs", tense.of("dropped", "drop"))
        }
        verdict => outcome(verdict, copied, "those starts"),
    }
}

fn cylinders(report: &Report, tense: Tense) -> String {
    let made = format!("{} {}", tense.of("made", "make"), count(report.exchanges, "exchange"));
    outcome(report.cylinders, made, "recent reads and writes")
}

/// `deed` is what the tier does if it moves, and `helped` what gains by that.
fn outcome(verdict: Verdict, deed: String, helped: &str) -> String {
    match verdict {
        Verdict::Off => "left alone".into(),
        Verdict::TooLittleSeen => "nothing to move, since too little has been read yet".into(),
        Verdict::Settled => "nothing to move".into(),
        Verdict::NoGain(_) => "nothing to move, since no other order is clearly quicker".into(),
        Verdict::Unprofitable(_) => "nothing to move, since moving would take longer than it saves".into(),
        Verdict::Gain(Prediction { before_ms, after_ms, .. }) if after_ms < before_ms => {
            format!("{deed}, to cut the disk's time for {helped} {} (modelled)", change(before_ms, after_ms))
        }
        Verdict::Gain(_) | Verdict::Edits(_) => deed,
        Verdict::Forced(_) => format!("{deed} because of --force, with no clear gain in sight"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_saving_is_claimed_only_for_what_moves_and_in_its_tense() {
        let idle = Tidying { saved_ms: 26_000.0, ..Tidying::default() };
        assert_eq!(files(&idle, Tense::Done), "nothing to move");
        let busy = Tidying { moved_bytes: 8 << 20, files: 1, directories: 2, ..idle };
        let said = files(&busy, Tense::Planned);
        assert!(said.starts_with("would put 1 large file, 2 directories in order"), "{said}");
        assert!(files(&busy, Tense::Done).starts_with("put ") && said.ends_with("26.0 s less (modelled)"));
    }
}

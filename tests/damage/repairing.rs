//! What every repair must do, whatever the damage.

use crate::check::{self, Mode, Outcome};
use crate::listing::{Listing, assert_same, list};
use crate::raw::{Disk, copy, open};
use crate::sample;
use annealfs::fs::Ino;
use std::sync::Arc;

pub fn run(disk: &Disk, mode: Mode) -> Outcome {
    check::run(disk.clone(), mode, true, &()).unwrap()
}

/// Checks, which must write nothing.
pub fn inspect(disk: &Disk) -> Outcome {
    let writes = disk.writes();
    let outcome = run(disk, Mode::ReadOnly);
    assert_eq!(disk.writes(), writes);
    outcome
}

#[track_caller]
pub fn assert_clean(disk: &Disk, case: &str) {
    assert_eq!(inspect(disk).problems, [], "{case}");
}

pub fn says(outcome: &Outcome, words: &str) -> bool {
    outcome.problems.iter().any(|problem| problem.text.contains(words))
}

/// Repairs damage that a check must find. The result must check clean and take new files.
#[track_caller]
pub fn repair(disk: &Disk, case: &str) -> (Outcome, Listing) {
    let found = inspect(disk);
    assert_eq!(found.exit_code(), 4, "{case}");
    let outcome = run(disk, Mode::Repair);
    assert_eq!((outcome.exit_code(), &outcome.problems), (1, &found.problems), "{case}");
    assert_clean(disk, case);
    let used = copy(disk);
    let filesystem = open(&used, true).unwrap();
    sample::file(&filesystem, Ino::ROOT, "after the repair", 20_000);
    filesystem.close().unwrap();
    assert_clean(&used, case);
    (outcome, list(disk).unwrap())
}

/// Cuts the power after each write of a repair. Running it again must end as one run would have.
pub fn cut_everywhere(damaged: &Disk, case: &str) {
    let whole = copy(damaged);
    run(&whole, Mode::Repair);
    // Inodes that a repair makes bear the time of day.
    let timeless = |disk: &Disk| {
        let mut listing = list(disk).unwrap();
        listing.values_mut().for_each(|item| item.facts.truncate(item.facts.find(" modified").unwrap()));
        listing
    };
    let expected = timeless(&whole);
    assert!(whole.writes() > 0);
    for (writes, seed) in
        (1..=whole.writes()).flat_map(|writes| [(writes, 2 * writes), (writes, 2 * writes + 1)])
    {
        let (disk, case) = (copy(damaged), format!("{case}, cut after {writes} writes, seed {seed}"));
        disk.lose_power_after(writes);
        assert!(check::run(disk.clone(), Mode::Repair, true, &()).is_err(), "{case}");
        let disk = Arc::new(disk.after_power_cut(seed));
        assert!(run(&disk, Mode::Repair).exit_code() <= 1, "{case}");
        assert_clean(&disk, &case);
        assert_same(&expected, &timeless(&disk), &case);
    }
}

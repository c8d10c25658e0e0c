//! Images made to deceive: structures are changed at random, and their checksums made right.
//!
//! `ANNEALFS_FUZZ_SEEDS=FIRST..END` runs other seeds than the quick share, or replays one.

mod exercise;
pub mod memory;
mod mutate;

use crate::check::{self, Mode};
use crate::listing::list;
use crate::raw::copy;
use crate::repairing::assert_clean;
use crate::sample::{self, DEEP, SHALLOW};
use annealfs::volume::Record;
use mutate::{Mutator, Target, Victim};
use rand::RngExt;
use rand::seq::IndexedRandom;
use std::ops::Range;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::Duration;

const QUICK_SEEDS: Range<u64> = 0..400;
/// For an image of 16 MiB, opened with a cache of 8 MiB.
const MOST_BYTES: usize = 96 << 20;
/// It only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(120);
const TARGETS: [Target; 16] = {
    use Target::{Items, Journal, Links, Log, Node, Superblock};
    let [map, table] = [Target::Record(Record::Map), Target::Record(Record::HotTable)];
    let [anchor, learned] = [Target::Record(Record::Anchor), Target::Record(Record::Learned)];
    [
        Items, Items, Items, Items, Items, Node, Node, Links, Journal, Journal, map, table, anchor, learned,
        Superblock, Log,
    ]
};

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("ANNEALFS_FUZZ_SEEDS") else { return QUICK_SEEDS };
    let parse =
        || text.split_once("..").and_then(|(first, end)| Some(first.parse().ok()?..end.parse().ok()?));
    parse().expect("ANNEALFS_FUZZ_SEEDS is FIRST..END")
}

/// Returns whether the image both took changes and needed a repair.
fn try_seed(seed: u64, [clean, crashed, deep, taught]: &[Victim; 4]) -> bool {
    let target = TARGETS[seed as usize % TARGETS.len()];
    let is_about_learning = matches!(target, Target::Log | Target::Record(Record::Learned));
    let victim = match target {
        _ if is_about_learning => taught,
        Target::Journal => crashed,
        _ if seed.is_multiple_of(13) => deep,
        _ if seed.is_multiple_of(3) => crashed,
        _ => clean,
    };
    let mut mutator = Mutator::new(victim, seed);
    mutator.mutate(target);
    while mutator.random.random_ratio(1, 4) {
        let another = *TARGETS.choose(&mut mutator.random).unwrap();
        mutator.mutate(another);
    }
    let Mutator { disk, mut random, .. } = mutator;
    let changed = exercise::exercise(&copy(&disk), &mut random);
    if is_about_learning {
        exercise::optimize(&copy(&disk));
    }
    // Only an image whose geometry is unknown may be beyond repair.
    let opens = annealfs::volume::Volume::open_for_repair(disk.clone(), crate::raw::options(false)).is_ok();
    let outcome = check::run(disk.clone(), Mode::Repair, true, &());
    if opens {
        let outcome = outcome.as_ref().unwrap();
        assert!(outcome.exit_code() <= 1, "{outcome:?}");
        assert_clean(&disk, "repaired");
        assert!(list(&disk).unwrap().values().all(|item| item.blocks.values().all(Option::is_some)));
        exercise::exercise(&disk, &mut random);
        assert_clean(&disk, "repaired and used");
    }
    changed > 0 && outcome.is_ok_and(|outcome| outcome.is_repaired)
}

fn fuzz(started: &Sender<u64>) {
    let taught = sample::clean(SHALLOW);
    exercise::teach(&taught);
    let victims =
        [sample::clean(SHALLOW), sample::crashed(SHALLOW), sample::clean(DEEP), taught].map(Victim::new);
    let mut deceived = 0;
    for seed in seeds() {
        started.send(seed).unwrap();
        let bytes = memory::peak_bytes(|| deceived += usize::from(try_seed(seed, &victims)));
        assert!(bytes <= MOST_BYTES, "{bytes} bytes were allocated");
    }
    // Were the checksums not made right, hardly an image would get past being opened.
    assert!(seeds().count() < 100 || deceived > seeds().count() / 4, "{deceived} images got through");
}

#[test]
fn no_hostile_image_causes_a_panic_a_hang_or_a_large_allocation_and_a_repair_makes_it_sound() {
    let (started, watched) = channel();
    let fuzzer = std::thread::spawn(move || fuzz(&started));
    let mut seed = 0;
    let has_ended = loop {
        match watched.recv_timeout(PATIENCE) {
            Ok(next) => seed = next,
            Err(error) => break error == RecvTimeoutError::Disconnected,
        }
    };
    assert!(has_ended && fuzzer.join().is_ok(), "replay it with ANNEALFS_FUZZ_SEEDS={seed}..{}", seed + 1);
}

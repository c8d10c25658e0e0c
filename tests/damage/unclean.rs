//! What a crash leaves, which is no damage, and damage on top of that.

use crate::check::Mode;
use crate::listing::{assert_same, list};
use crate::raw::{self, Disk, copy, locate, open, overwrite, volume};
use crate::repairing::{assert_clean, cut_everywhere, inspect, repair, run, says};
use crate::sample::{self, Mover, SHALLOW};
use annealfs::address::Cylinder;
use annealfs::fs::store::Anchor;
use annealfs::volume::Record;

#[test]
fn a_journal_to_replay_and_an_orphan_are_no_damage() {
    let disk = sample::crashed(SHALLOW);
    let listing = list(&disk).unwrap();
    assert_clean(&disk, "crashed");
    cut_everywhere(&disk, "replay");
    assert_eq!(run(&disk, Mode::Preen).exit_code(), 0);
    assert_eq!(Anchor::read(&volume(&disk, false)).unwrap().is_open, 0);
    assert_same(&listing, &list(&disk).unwrap(), "replayed");
}

#[test]
fn repairing_a_clean_image_writes_nothing() {
    let disk = copy(&sample::clean(SHALLOW));
    assert_eq!((run(&disk, Mode::Repair).exit_code(), disk.writes()), (0, 0));
}

#[test]
fn a_copy_that_is_only_behind_and_a_lost_model_are_no_damage() {
    let disk = sample::clean(SHALLOW);
    let volume = volume(&disk, true);
    let place = volume.superblock().record_places(Record::Map, 1).0;
    let old = raw::read(&disk, place);
    volume.count_round().unwrap();
    raw::write(&disk, place, &old);
    (0..2).for_each(|copy| overwrite(&disk, volume.superblock().record_places(Record::Learned, copy).0));
    assert_eq!(run(&disk, Mode::Preen).exit_code(), 0);
    let healed = raw::volume(&disk, false);
    assert!(
        Record::ALL.iter().all(|&it| healed.record_state(it) == [annealfs::volume::CopyState::Current; 2])
    );
}

/// With the first of three exchanges stopped after one of its moves.
fn exchanging() -> Disk {
    let disk = sample::clean(SHALLOW);
    let filesystem = open(&disk, true).unwrap();
    let volume = filesystem.volume();
    let busy = volume.current_placement().cylinder_of(raw::nodes(&disk)[1].pointer().home());
    volume.plan_exchanges(&[60, 61, 62].map(|other| (busy, Cylinder(other)))).unwrap();
    assert!(volume.run_exchanges(&Mover(&filesystem, &|| volume.progress().step == 0)).is_err());
    disk
}

#[test]
fn preening_finishes_the_exchange_in_hand_and_repairing_the_whole_plan() {
    let disk = exchanging();
    let listing = list(&disk).unwrap();
    assert_clean(&disk, "pending");
    for (mode, left) in [(Mode::Preen, 2), (Mode::Repair, 0)] {
        assert_eq!(run(&disk, mode).exit_code(), 0);
        let progress = volume(&disk, false).progress();
        assert_eq!((progress.pending.len(), progress.step), (left, 0));
        assert_same(&listing, &list(&disk).unwrap(), "exchanged");
    }
}

#[test]
fn any_overwritten_sector_of_a_crashed_image_spares_the_files_from_before() {
    let (original, mut refused) = (sample::crashed(SHALLOW), 0);
    let (old, new) = (list(&sample::clean(SHALLOW)).unwrap(), list(&original).unwrap());
    let volume = volume(&original, false);
    let journal: Vec<_> =
        Anchor::read(&volume).unwrap().journal(&volume).blocks().map(|it| locate(&volume, it)).collect();
    for place in raw::written_sectors(&original) {
        let (disk, case) = (copy(&original), format!("sector {place}"));
        overwrite(&disk, place);
        let outcome = inspect(&disk);
        if says(&outcome, "the journal is damaged") {
            refused += 1;
            assert!(open(&copy(&disk), true).is_err() && run(&disk, Mode::Preen).exit_code() == 4, "{case}");
        }
        let found = if outcome.problems.is_empty() { list(&disk).unwrap() } else { repair(&disk, &case).1 };
        let matters = |path: &&String| !journal.contains(&place) || old.get(*path) == new.get(*path);
        for path in new.keys().filter(matters).filter(|path| !says(&outcome, &format!("{path}: bytes"))) {
            let is_linked = says(&outcome, &format!("{path} = "));
            assert!(is_linked || found.get(path) == new.get(path), "{case}: {path}");
        }
    }
    assert!(refused > 0);
}

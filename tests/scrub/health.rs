//! What ordinary reads mend, and what the volume remembers of them.

use crate::copies::make_hot;
use crate::rig::{Rig, assert_found};
use crate::support::noise;
use annealfs::address::Span;
use annealfs::ahead::Asker;
use annealfs::fs::{FileKind, Filesystem, Ino, New, Rename};
use annealfs::scrub::Report;
use annealfs::volume::{Context, DeviceState, Record};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

fn state(rig: &Rig) -> DeviceState {
    rig.fs.volume().health().devices()[0].state
}

#[test]
fn a_read_mends_the_bad_home_that_it_meets_and_keeps_the_copy() {
    let rig = Rig::new();
    make_hot(&rig, [rig.block(9, 4)]);
    [rig.block(9, 4), rig.leaf(9).home()].into_iter().for_each(|block| rig.garble(block));
    let rig = rig.reopened(true);
    assert!(rig.is_whole(9));
    let rig = rig.reopened(true);
    assert_eq!((rig.counts(), rig.fs.volume().current_placement().hot.blocks()), ([0, 0, 2, 2], 1));
    assert_found(&rig.scrub(), &[]);
    assert_eq!(state(&rig), DeviceState::Failing);
    rig.fs.acknowledge_health().unwrap();
    let rig = rig.reopened(false);
    assert_eq!((state(&rig), rig.counts()), (DeviceState::Ok, [0, 0, 2, 2]));
}

/// A block with a hot copy and a node, each in a sector that stays bad.
fn with_bad_homes() -> Rig {
    let rig = Rig::new();
    make_hot(&rig, [rig.block(159, 4)]);
    [rig.block(159, 4), rig.leaf(159).home()]
        .into_iter()
        .for_each(|it| rig.disk.memory.spoil(rig.offset(it)));
    rig.reopened(true)
}

#[test]
fn homes_that_a_read_cannot_cure_are_moved_afterwards() {
    let rig = with_bad_homes();
    assert!(rig.is_whole(159));
    let before = (rig.block(159, 4), rig.leaf(159));
    rig.fs.keep_healthy().unwrap();
    let rig = rig.reopened(true);
    assert!(rig.is_whole(159) && rig.block(159, 4) != before.0 && rig.leaf(159) != before.1);
    assert_eq!(rig.counts(), [2, 0, 0, 2]);
    assert_found(&rig.scrub(), &[]);
}

#[test]
fn a_cut_after_any_write_of_mending_and_moving_loses_nothing() {
    for writes in 1.. {
        let rig = with_bad_homes();
        let bad = [rig.block(159, 4), rig.leaf(159).home()].map(|block| rig.offset(block));
        rig.disk.memory.lose_power_after(writes);
        let is_done = rig.is_whole(159)
            && rig.fs.keep_healthy().and(rig.fs.close()).is_ok()
            && rig.fs.volume().check_writable().is_ok();
        for seed in 0..4 {
            let disk = rig.disk.memory.after_power_cut(seed);
            bad.into_iter().for_each(|offset| disk.spoil(offset));
            let after =
                Rig { fs: Filesystem::open_unmounted(Arc::new(disk), true).unwrap(), disk: rig.disk.clone() };
            assert!(after.is_whole(159), "cut after {writes} writes, seed {seed}");
        }
        if is_done {
            return assert!(writes > 8);
        }
    }
}

#[test]
fn an_append_does_not_go_into_a_bad_sector() {
    let rig = Rig::new();
    let (ino, old) = (rig.file(151), Rig::content(151));
    make_hot(&rig, [rig.block(151, 1)]);
    rig.disk.memory.spoil(rig.offset(rig.block(151, 1)));
    assert!(rig.is_whole(151));
    rig.fs.write(ino, old.len() as u64, b"more").unwrap();
    let rig = rig.reopened(true);
    assert_eq!(rig.fs.read(ino, 0, 1 << 20, &mut <_>::default()).unwrap(), [&old[..], b"more"].concat());
}

#[test]
fn a_damaged_file_is_listed_under_its_present_name_until_it_is_restored_or_deleted() {
    let rig = Rig::new();
    [(7, 2), (8, 0), (9, 1), (9, 8)].into_iter().for_each(|(file, block)| rig.garble(rig.block(file, block)));
    (0..3).for_each(|_| assert!((7..10).all(|file| !rig.is_whole(file))));
    rig.fs.rename((rig.directory(), b"7"), (Ino::ROOT, b"seven"), Rename::Replace).unwrap();
    let rig = rig.reopened(true);
    assert_eq!(rig.counts(), [0, 0, 4, 0]);
    rig.fs.acknowledge_health().unwrap();
    assert_eq!(rig.damaged_files(), ["/seven", "/files/8", "/files/9"]);
    assert!(Report::at_a_glance(&rig.fs).files.iter().all(|(path, _)| path.is_none()));
    rig.fs.unlink(Ino::ROOT, b"seven").unwrap();
    rig.fs.write(rig.file(8), 0, &Rig::content(8)).unwrap();
    rig.fs.write(rig.file(9), 0, &Rig::content(9)[..8192]).unwrap();
    assert_eq!(rig.damaged_files(), ["/files/9"]);
}

#[test]
fn lost_metadata_is_remembered_with_its_files() {
    let rig = Rig::new();
    rig.leaf(150).copies().into_iter().for_each(|copy| rig.garble(copy));
    let rig = rig.reopened(true);
    assert!(rig.fs.lookup(rig.directory(), b"150").is_err());
    rig.fs.note_failure(rig.directory(), Some(b"150"), "/files/150");
    let rig = rig.reopened(true);
    assert!(Report::in_full(&rig.fs).has_lost_metadata);
    assert_eq!(rig.damaged_files(), ["/files/150"]);
    rig.scrub();
    assert!(rig.reopened(false).damaged_files().len() > 5);
}

#[test]
fn a_bad_sector_under_a_copy_is_found_although_the_home_serves() {
    let rig = Rig::new();
    crate::rounds::teach(&rig, (1..300).step_by(7));
    let placement = rig.fs.volume().current_placement();
    rig.disk.memory.spoil(rig.offset(placement.hot_area.start + placement.hot.blocks() / 2));
    let mut rig = rig;
    for counts in [[1, 0, 0, 0], [1, 0, 0, 1]] {
        rig = rig.reopened(true);
        let pupil = Context { asker: Asker::alone(7, crate::rounds::PUPIL), ..Context::program(7) };
        let program = Rig { fs: rig.fs.serving(pupil), disk: rig.disk.clone() };
        assert!((1..300).step_by(7).all(|file| program.is_whole(file)));
        rig.fs.keep_healthy().unwrap();
        assert_eq!(rig.counts(), counts);
    }
}

#[test]
fn a_bad_sector_that_is_freed_is_never_used_again() {
    let rig = Rig::new();
    let bad = rig.block(9, 4);
    rig.disk.memory.spoil(rig.offset(bad));
    assert!(!rig.is_whole(9));
    rig.fs.unlink(rig.directory(), b"9").unwrap();
    let rig = rig.reopened(true);
    let filler = rig.fs.create(Ino::ROOT, b"filler", &New::of(FileKind::File, 0o644)).unwrap().ino;
    let (piece, mut size) = (noise(1, 1 << 20), 0);
    while let Ok(written) = rig.fs.write(filler, size, &piece) {
        size += written as u64;
    }
    assert!(size > 40 << 20 && rig.fs.in_use(Span::new(bad, 1)).unwrap().is_empty());
    assert_found(&rig.scrub(), &[]);
}

#[test]
fn a_damaged_record_and_a_refused_write_count_too() {
    let rig = Rig::new();
    let place = rig.fs.volume().superblock().record_places(Record::Anchor, 1).0;
    rig.disk.memory.spoil(place.offset());
    let rig = rig.reopened(true).reopened(true);
    assert_eq!(rig.counts(), [1, 0, 0, 0]);
    rig.disk.refuses_writes.store(true, SeqCst);
    assert!(rig.fs.write(rig.file(9), 0, b"new").is_err());
    assert_eq!((state(&rig), rig.counts()), (DeviceState::Failed, [1, 1, 0, 0]));
}

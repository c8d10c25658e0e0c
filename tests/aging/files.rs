//! Large files.

use crate::lab::{Lab, MIB};
use annealfs::address::Cylinder;
use annealfs::cli::round::{self, Tense};
use annealfs::cli::status::out_of_order;
use annealfs::device::{Buffer, Device};
use annealfs::fs::{Ino, Update};
use annealfs::volume::Error;
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

/// A file of 48 MiB of which 8% is overwritten, and the time that it took to read before.
pub fn overwritten() -> (Lab, Ino, f64) {
    let mut lab = Lab::new(1024 * MIB, 1).unwrap();
    let ino = lab.add(Ino::ROOT, "machine", 48 * MIB).unwrap();
    let fresh_ms = lab.read_ms(ino).unwrap();
    lab.scatter(ino, 1000);
    assert!(lab.read_ms(ino).unwrap() > 3.0 * fresh_ms);
    (lab, ino, fresh_ms)
}

#[test]
fn overwritten_blocks_go_home_and_nothing_else_changes_also_after_a_remount_or_a_kill() {
    for between in [|_: &mut Lab| Ok(()), Lab::remount, Lab::restart] {
        let (mut lab, ino, fresh_ms) = overwritten();
        between(&mut lab).unwrap();
        let before = (lab.fs.inode(ino).unwrap(), lab.content(ino));
        let report = lab.tidy().unwrap();
        assert!(report.files == 1 && report.moved_bytes < 1100 * 4096, "{report:?}");
        assert!(lab.read_ms(ino).unwrap() < 1.02 * fresh_ms);
        assert!((lab.fs.inode(ino).unwrap(), lab.content(ino)) == before);
        assert!(lab.extents(ino).unwrap().len() < 200);
        lab.assert_settled();
    }
}

#[test]
fn a_file_with_no_homes_is_written_anew_and_keeps_its_holes_and_reserved_blocks() {
    let mut lab = Lab::new(1024 * MIB, 2).unwrap();
    let ino = lab.add(Ino::ROOT, "torrent", 0).unwrap();
    lab.fs.update(ino, &Update { size: Some(40 * MIB), ..Update::default() }).unwrap();
    lab.scatter(ino, 12_000);
    lab.fs.reserve(ino, MIB, MIB / 4, true).unwrap();
    lab.fs.write(ino, 40 * MIB, b"tail").unwrap();
    let kinds = |lab: &Lab| {
        let extents = lab.extents(ino).unwrap();
        Vec::from_iter(
            extents.iter().flat_map(|it| (it.first..it.end()).map(|block| (block, it.is_written()))),
        )
    };
    let before = (kinds(&lab), lab.content(ino));
    lab.tidy().unwrap();
    assert!((kinds(&lab), lab.content(ino)) == before);
    assert!(lab.read_ms(ino).unwrap() < 1.2 * lab.new_file_ms(before.0.len() as u64 * 4096).unwrap());
    lab.assert_settled();
}

#[test]
fn space_from_fallocate_that_is_written_at_random_is_in_order_already() {
    let lab = Lab::new(1024 * MIB, 3).unwrap();
    let ino = lab.add(Ino::ROOT, "table", 0).unwrap();
    lab.fs.reserve(ino, 0, 32 * MIB, false).unwrap();
    (0..1000).for_each(|turn| _ = lab.fs.write(ino, turn * 37 % 1000 * 8 * 4096, &[1; 4096]).unwrap());
    assert_eq!(lab.tidy().unwrap().files, 0);
}

#[test]
fn a_dry_run_and_the_age_write_nothing_and_foretell_the_round() {
    let (mut lab, ..) = overwritten();
    lab.remount().unwrap();
    let writes = lab.device.writes.load(Relaxed);
    let (age, planned) = (lab.age().unwrap(), lab.round(true, false, &|| true).unwrap());
    assert_eq!(lab.device.writes.load(Relaxed), writes);
    assert!(age.worst[0].path == "/machine" && age.excess_ms > age.best_ms, "{age:?}");
    assert!(out_of_order(&age).any(|it| it.path == "/machine"));
    assert!(round::files(&planned, Tense::Planned).contains("1 large file"));
    let done = lab.tidy().unwrap();
    assert_eq!(done.moved_bytes - done.metadata_bytes, planned.moved_bytes - planned.metadata_bytes);
    let age = lab.age().unwrap();
    assert!(age.worst.is_empty() && age.moved_bytes == done.moved_bytes && age.written_bytes > 50 * MIB);
}

#[test]
fn the_worst_go_first_and_a_round_that_is_stopped_is_finished_by_the_next() {
    let (mut lab, mild, fresh_ms) = overwritten();
    let bad = lab.add(Ino::ROOT, "bad", 8 * MIB).unwrap();
    lab.scatter(bad, 4000);
    let (mild_before, bad_before) = (lab.spans(mild).unwrap(), lab.spans(bad).unwrap());
    let stopped = lab.round(false, false, &|| lab.spans(bad).unwrap() == bad_before);
    assert!(matches!(stopped, Err(Error::Stopped)) && lab.spans(mild).unwrap() == mild_before);
    lab.remount().unwrap();
    lab.tidy().unwrap();
    assert!(lab.read_ms(mild).unwrap() < 1.02 * fresh_ms && lab.read_ms(bad).unwrap() < fresh_ms / 3.0);
    lab.assert_settled();
}

#[test]
fn what_is_written_during_a_round_is_kept_and_is_due_at_the_next() {
    let (mut lab, ino, fresh_ms) = overwritten();
    let (mut expected, turns) = (lab.content(ino), Cell::new(0));
    let offset = |turn: u64| turn * 7919 % 12_288 * 4096 + 100;
    let write = || lab.fs.write(ino, offset(turns.replace(turns.get() + 1)), b"meanwhile").is_ok();
    assert_eq!(lab.round(false, false, &write).unwrap().damaged_blocks, 0);
    (0..turns.get()).for_each(|turn| expected[offset(turn) as usize..][..9].copy_from_slice(b"meanwhile"));
    assert!(lab.content(ino) == expected && lab.age().unwrap().worst.len() == 1);
    lab.round(false, true, &|| true).unwrap();
    assert!(lab.content(ino) == expected && lab.read_ms(ino).unwrap() < 1.1 * fresh_ms);
    lab.assert_settled();
}

#[test]
fn a_damaged_block_is_reported_and_stays_damaged_while_the_others_move() {
    for is_unreadable in [false, true] {
        let (mut lab, ino, fresh_ms) = overwritten();
        lab.fs.write(ino, 5000 * 4096, &[9; 3 * 4096]).unwrap();
        lab.remount().unwrap();
        let place =
            |lab: &Lab| lab.extents(ino).unwrap().iter().find_map(|it| it.within(&(5001..5002))).unwrap();
        let before = place(&lab);
        let offset = lab.fs.volume().locate(before.span)[0].start.offset();
        if is_unreadable {
            lab.device.memory.spoil(offset)
        } else {
            lab.device.write_at(offset, &[8; 4096]).unwrap()
        }
        let report = lab.tidy().unwrap();
        assert!(report.damaged_blocks == 1 && round::files(&report, Tense::Done).contains("scrub"));
        assert!(place(&lab) == before && lab.read_ms(ino).unwrap() < 1.2 * fresh_ms);
        let is_readable = |block: u64| lab.fs.read(ino, block * 4096, 4096, &mut Buffer::default()).is_ok();
        assert_eq!([5000, 5001, 5002].map(is_readable), [true, false, true]);
    }
}

#[test]
fn a_block_whose_home_is_a_bad_sector_stays_where_it_is() {
    let mut lab = Lab::new(1024 * MIB, 1).unwrap();
    let ino = lab.add(Ino::ROOT, "file", 16 * MIB).unwrap();
    let home = lab.spans(ino).unwrap()[9];
    lab.fs.write(ino, 9 * 128 * 4096, &[9; 4096]).unwrap();
    lab.scatter(ino, 100);
    let (before, offset) = (lab.content(ino), lab.fs.volume().locate(home)[0].start.offset());
    let spoil = || {
        lab.device.memory.spoil(offset);
        true
    };
    assert_eq!(lab.round(false, false, &spoil).unwrap().damaged_blocks, 1);
    assert!(lab.content(ino) == before);
}

#[test]
fn exchanges_and_tidying_do_not_undo_each_other() {
    let (mut lab, ino, _) = overwritten();
    let volume = lab.fs.volume().clone();
    let placement = volume.current_placement();
    let mut own: Vec<_> = lab.spans(ino).unwrap().iter().map(|it| placement.cylinder_of(it.start)).collect();
    own.sort_unstable();
    own.dedup();
    let exchange = |lab: &Lab, skipped: usize| {
        let far = (1..).map(|back| Cylinder(placement.cylinders - 3 * back));
        volume
            .plan_exchanges(&Vec::from_iter(own.iter().copied().skip(skipped).step_by(2).zip(far)))
            .unwrap();
        volume.run_exchanges(&crate::lab::Between(&lab.fs, &|| true)).unwrap();
        volume.current_placement().map
    };
    let (map, before) = (exchange(&lab, 0), lab.content(ino));
    let cylinders =
        |lab: &Lab| Vec::from_iter(lab.spans(ino).unwrap().iter().map(|it| placement.cylinder_of(it.start)));
    assert!(lab.tidy().unwrap().moves());
    assert!(volume.current_placement().map == map && cylinders(&lab).iter().all(|it| own.contains(it)));
    exchange(&lab, 1);
    // The file counts as changed, and is surveyed again.
    lab.fs.write(ino, 48 * MIB, &[1; 4096]).unwrap();
    let report = lab.round(false, true, &|| true).unwrap();
    assert!(report.surveyed_items > 0 && report.moved_bytes <= 4096, "{report:?}");
    assert!(lab.content(ino)[..before.len()] == before);
    lab.assert_settled();
}

//! What rounds leave alone.

use crate::lab::{Between, Lab, MIB};
use crate::{files, trees};
use annealfs::address::Cylinder;
use annealfs::fs::Ino;
use annealfs::fs::file::extent;
use annealfs::volume::Context;
use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::Relaxed;

#[test]
fn a_settled_volume_is_not_written_to() {
    let (mut lab, ..) = trees::edited(12, 1);
    lab.tidy().unwrap();
    lab.remount().unwrap();
    let writes = lab.device.writes.load(Relaxed);
    let report = lab.tidy().unwrap();
    assert_eq!((report.surveyed_items, report.moved_bytes, lab.device.writes.load(Relaxed)), (0, 0, writes));
}

#[test]
fn data_that_was_copied_in_stays_where_it_is() {
    let mut lab = Lab::new(4096 * MIB, 1).unwrap();
    lab.plant(Ino::ROOT, 3000, 12).unwrap();
    lab.add(Ino::ROOT, "large", 100 * MIB).unwrap();
    let report = lab.tidy().unwrap();
    assert!(report.moved_bytes == report.metadata_bytes && report.surveyed_items > 3000, "{report:?}");
}

#[test]
fn the_work_of_a_round_follows_what_changed_and_not_the_size_of_the_volume() {
    let [small, large] = [1, 10].map(|trees| {
        let mut lab = Lab::new(16_384 * MIB, 1).unwrap();
        let mut plant = |name: u32| {
            let top = lab.directory(Ino::ROOT, &name.to_string()).unwrap();
            lab.plant(top, 2000, 12).unwrap()
        };
        let members: Vec<_> = (0..trees).map(&mut plant).collect();
        lab.tidy().unwrap();
        lab.update(&members[0][..200], 20).unwrap();
        lab.remount().unwrap();
        let before = lab.device.read_bytes.load(Relaxed);
        (lab.tidy().unwrap().surveyed_items, lab.device.read_bytes.load(Relaxed) - before)
    });
    assert!(large.0 < 2 * small.0 && large.1 < 2 * small.1, "{small:?} became {large:?}");
}

/// Overwrites and tidies a file until a round leaves it alone.
fn given_up() -> (Lab, Ino) {
    let (mut lab, ino, _) = files::overwritten();
    let moved: Vec<u64> = (0..12).map(|_| (lab.tidy().unwrap().files, lab.scatter(ino, 500)).0).collect();
    assert!(moved[0] == 1 && moved.iter().sum::<u64>() <= 3, "{moved:?}");
    let report = lab.tidy().unwrap();
    assert!(report.files == 0 && report.unprofitable_ms > 0.0);
    assert_eq!(lab.tidy().unwrap().surveyed_items, 0);
    assert_eq!(lab.age().unwrap().worst[0].path, "/machine");
    (lab, ino)
}

#[test]
fn a_file_that_is_overwritten_all_day_is_left_until_it_is_read_through() {
    let (mut lab, ino) = given_up();
    lab.content_as(Context::program(1), ino);
    lab.remount().unwrap();
    assert_eq!(lab.tidy().unwrap().files, 1);
}

#[test]
fn a_file_that_was_left_is_tidied_when_days_have_passed_or_when_that_is_forced() {
    let (lab, _) = given_up();
    assert_eq!(lab.round(true, true, &|| true).unwrap().files, 1);
    lab.clock_ms.fetch_add(2 * 86_400_000, Relaxed);
    assert_eq!(lab.tidy().unwrap().files, 1);
}

#[test]
fn a_tidying_that_a_wrong_clock_dated_ahead_holds_back_no_other() {
    let (lab, _) = given_up();
    lab.clock_ms.fetch_sub(3650 * 86_400_000, Relaxed);
    assert_eq!(lab.tidy().unwrap().files, 1);
}

#[test]
fn an_exchange_copies_no_reserved_block_but_all_that_are_written_meanwhile() {
    let mut lab = Lab::new(1024 * MIB, 1).unwrap();
    let ino = lab.add(Ino::ROOT, "reserved", 0).unwrap();
    lab.fs.reserve(ino, 0, 64 * MIB, false).unwrap();
    let (volume, placement) = (lab.fs.volume(), lab.fs.volume().current_placement());
    let extents = lab.fs.store().query(|tree| extent::within(tree, ino, &(256..257), 1)).unwrap();
    let own = placement.cylinder_of(extents[0].span.start).0;
    let pairs = (1..=40).map(|step| (Cylinder(own + step), Cylinder(placement.cylinders - step)));
    volume.plan_exchanges(&Vec::from_iter(pairs)).unwrap();
    let (read_before, written) =
        (lab.device.read_bytes.load(Relaxed), RefCell::new(vec![0; 64 * MIB as usize]));
    let pauses = Cell::new(0);
    let write_somewhere = || {
        let offset = pauses.replace(pauses.get() + 1) * 7919 % 12_000 * 4096;
        if pauses.get() < 250 {
            written.borrow_mut()[offset..][..4096].fill(1);
            lab.fs.write(ino, offset as u64, &[1; 4096]).unwrap();
        }
        true
    };
    lab.fs.run_exchanges(&Between(&lab.fs, &write_somewhere)).unwrap();
    assert!(
        volume.progress().exchanges == 40 && lab.device.read_bytes.load(Relaxed) - read_before < 10 * MIB
    );
    lab.remount().unwrap();
    assert!(lab.content(ino) == *written.borrow());
}

//! What rounds leave alone.

use crate::lab::{Lab, MIB};
use crate::{files, trees};
use annealfs::fs::Ino;
use annealfs::volume::Context;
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

//! What an SSD holds, what it is trusted with, and how much is written to it.

use super::{aided, copy, fill, filled, status};
use crate::audit::check_copies;
use crate::judge::{allowed, files};
use crate::model::Operation;
use crate::operations::*;
use crate::rig::{Event, Mover, Run, Tape, open};
use annealfs::device::{Device, MemoryDevice};
use annealfs::fs::{self, Filesystem, Ino};
use annealfs::volume::{Counts, DeviceState, Disk, Disks, Format, Options, Rank, Role};
use rand::prelude::*;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

fn health(filesystem: &Filesystem, role: Role) -> (DeviceState, Counts) {
    let device = filesystem.volume().device_health().into_iter().find(|it| it.role == role).unwrap();
    (device.state, device.counts)
}

#[track_caller]
fn assert_right(run: &Run) {
    allowed(run, run.tape.now(), &run.filesystem).unwrap();
}

/// Where the SSD has the block that the disk has at `offset`.
fn place_of_copy(tape: &Tape, offset: u64) -> u64 {
    let block = |disk: usize, offset| {
        let mut block = vec![0; 4096];
        tape.disks[disk].read_at(offset, &mut block).map(|()| block).unwrap()
    };
    let home = block(0, offset);
    (0..tape.disks[1].size()).step_by(4096).find(|&at| block(1, at) == home).unwrap()
}

#[test]
fn all_that_it_holds_is_read_without_the_disk_and_a_settled_volume_writes_nothing() {
    let mut run = filled();
    run.work(1);
    copy(&run.filesystem, &["old", "log", "new"], Rank::Habit);
    run.run([make_directory("late"), create("late/file")]);
    let run = run.again(aided);
    run.tape.lives.lock()[0] = 0;
    assert_right(&run);
    let served = status(&run.filesystem);
    assert!(run.filesystem.volume().activity().requests() == 0 && served.reads_served == served.reads);
    fill(&run.filesystem);
    run.filesystem.close().unwrap();
    assert!(!run.tape.events.lock().iter().any(|(_, event)| matches!(event, Event::Write(..))));
}

#[test]
fn it_is_not_trusted_after_the_disk_was_written_without_it() {
    let mut run = filled().again(|tape| tape.alone(0));
    assert_eq!(health(&run.filesystem, Role::Ssd).0, DeviceState::Missing);
    run.work(2);
    let run = run.again(aided);
    assert_eq!(health(&run.filesystem, Role::Ssd).0, DeviceState::Behind);
    assert_right(&run);
    fill(&run.filesystem);
    let run = run.again(aided);
    let found = status(&run.filesystem);
    assert!(found.times_emptied == 1 && found.metadata_bytes > 0, "{found:?}");
    assert_eq!(health(&run.filesystem, Role::Ssd), (DeviceState::Ok, Counts::default()));
}

#[test]
fn nor_with_a_clone_of_the_disk_that_has_had_a_change_of_the_same_length() {
    let start = filled();
    let mut own = Run::on(start.tape.copy(), start.model.clone(), aided);
    let mut clone = Run::on(start.tape.copy(), start.model.clone(), |tape| tape.alone(0));
    for (run, name) in [(&mut own, "one"), (&mut clone, "two")] {
        run.run([create(name)]);
        run.filesystem.close().unwrap();
    }
    let run = Run::on([clone.tape.disks[0].copy(), own.tape.disks[1].copy()], clone.model, aided);
    assert_right(&run);
    assert_eq!(status(&run.filesystem).times_emptied, 1);
}

#[test]
fn another_volume_s_ssd_and_one_whose_label_is_overwritten_are_left_alone() {
    let (start, other) = (filled(), filled());
    let overwritten = [0, 1 << 20].map(|offset| {
        let ssd = start.tape.disks[1].copy();
        ssd.write_at(offset, &[7; 4096]).map(|()| ssd).unwrap()
    });
    for ssd in overwritten.into_iter().chain([other.tape.disks[1].copy(), MemoryDevice::new(4096)]) {
        let mut run = Run::on([start.tape.disks[0].copy(), ssd], start.model.clone(), aided);
        run.work(1);
        fill(&run.filesystem);
        assert_right(&run);
        run.filesystem.close().unwrap();
        assert_eq!((run.tape.written(1, 0), health(&run.filesystem, Role::Ssd).0), (0, DeviceState::Foreign));
    }
}

#[test]
fn damage_anywhere_on_it_costs_no_byte_and_is_told() {
    let mut start = Run::lone();
    start.filesystem.volume().attach_ssd(start.tape.disk(1)).unwrap();
    fill(&start.filesystem);
    start.work(1);
    fill(&start.filesystem);
    start.filesystem.close().unwrap();
    let written = |(disk, event): &(usize, Event)| match event {
        Event::Write(offset, data) if *disk == 1 => (*offset..offset + data.len() as u64).step_by(4096),
        _ => (0..0).step_by(1),
    };
    let blocks: Vec<u64> = start.tape.events.lock().iter().flat_map(written).collect();
    let (mut random, mut told) = (StdRng::seed_from_u64(1), 0);
    for &offset in &blocks {
        let ([disk, ssd], mut block) = (start.tape.copy().map(Arc::new), vec![0; 4096]);
        ssd.read_at(offset, &mut block).unwrap();
        block[random.random_range(0..100)] ^= 1;
        match random.random() {
            true => ssd.write_at(offset, &block).unwrap(),
            false => ssd.spoil(offset),
        }
        let disks = Disks { ssd: Some(Disk { device: ssd, path: "ssd".into() }), ..disk.into() };
        let filesystem = open(disks, true).unwrap();
        assert_eq!(files(&filesystem).unwrap(), files(&start.filesystem).unwrap(), "at {offset}");
        assert_eq!(health(&filesystem, Role::Disk), (DeviceState::Ok, Counts::default()));
        told += usize::from(health(&filesystem, Role::Ssd).0 != DeviceState::Ok);
        check_copies(&filesystem).unwrap();
    }
    // The others held copies that had ended.
    assert!(told > blocks.len() / 2, "{told} of {}", blocks.len());
}

#[test]
fn it_mends_a_home_whether_that_is_read_by_a_scrub_or_about_to_lose_its_copy() {
    for detaches in [false, true] {
        let run = filled();
        run.tape.disks[0].write_at(run.place(0, "old"), &[9; 4096]).unwrap();
        let mover = Mover(&run.filesystem, (|| true).into());
        match detaches {
            true => run.filesystem.detach_ssd(&mover).unwrap(),
            false => drop(annealfs::scrub::run(&run.filesystem, &mover, &|_| {}).unwrap()),
        }
        assert_eq!(health(&run.filesystem, Role::Disk).1.mended, 1);
        assert_right(&run.again(|tape| tape.alone(0)));
    }
}

#[test]
fn a_bad_home_is_not_copied_and_a_scrub_finds_a_bad_copy() {
    let run = Run::lone();
    run.tape.disks[0].write_at(run.place(0, "old"), &[9; 4096]).unwrap();
    run.filesystem.volume().attach_ssd(run.tape.disk(1)).unwrap();
    fill(&run.filesystem);
    assert!(run.filesystem.volume().copies_of(run.spans("old")[0].start).is_empty());

    let run = filled();
    run.tape.disks[1].write_at(place_of_copy(&run.tape, run.place(0, "old")), &[9; 4096]).unwrap();
    annealfs::scrub::run(&run.filesystem, &Mover(&run.filesystem, (|| true).into()), &|_| {}).unwrap();
    assert_eq!(health(&run.filesystem, Role::Ssd).1.checksum_errors, 1);
    check_copies(&run.again(aided).filesystem).unwrap();
}

/// A volume of 64 MiB with 24 files of 1 MiB, beside an SSD of 16, on each of these days.
fn crowded() -> (Arc<Tape>, impl Fn(u64) -> Filesystem) {
    let (disk, superblock) = (Arc::new(MemoryDevice::new(64 << 20)), Format::default().superblock(64 << 20));
    fs::format(disk.clone(), &superblock.unwrap(), (0, 0), [1; 16], Options::default()).unwrap();
    let mut run = Run::on([disk.copy(), MemoryDevice::new(16 << 20)], <_>::default(), |tape| tape.alone(0));
    for name in (0..24).map(|number: u64| number.to_string()) {
        let file = run.filesystem.create(Ino::ROOT, name.as_bytes(), &fs::New::of(fs::FileKind::File, 0o644));
        run.filesystem.write(file.unwrap().ino, 0, &[name.as_bytes()[0]; 1 << 20]).unwrap();
    }
    run.run([Operation::Sync]);
    run.filesystem.volume().attach_ssd(run.tape.disk(1)).unwrap();
    run.filesystem.close().unwrap();
    let tape = Tape::new(run.tape.copy());
    (tape.clone(), move |day| {
        let clock = Arc::new(move || SystemTime::now() + Duration::from_secs(day * 86_400));
        Filesystem::open(aided(&tape), Options { clock, ..Options::default() }, 1 << 20).unwrap()
    })
}

fn copy_each(filesystem: &Filesystem, numbers: std::ops::Range<u64>, rank: Rank) -> bool {
    numbers.into_iter().all(|number| copy(filesystem, &[&number.to_string()], rank))
}

#[test]
fn files_give_way_to_later_ones_and_to_habits_and_those_to_metadata() {
    let (_, on_day) = crowded();
    let filesystem = on_day(1);
    assert!(!copy_each(&filesystem, 0..16, Rank::File));
    let capacity = status(&filesystem).capacity_bytes;
    assert_eq!(status(&filesystem).file_bytes + status(&filesystem).metadata_bytes, capacity);
    filesystem.close().unwrap();

    let filesystem = on_day(2);
    assert!(copy_each(&filesystem, 16..24, Rank::File));
    assert!(!copy_each(&filesystem, 0..24, Rank::Habit) && status(&filesystem).habit_bytes > capacity / 2);
    assert!(filesystem.copy_tree_to_ssd(&Mover(&filesystem, (|| true).into())).unwrap());
    let held = status(&filesystem);
    assert!(held.file_bytes == 0 && held.metadata_bytes + held.habit_bytes == capacity, "{held:?}");
    filesystem.close().unwrap();
    assert_eq!(status(&on_day(2)).habit_bytes, held.habit_bytes);
    check_copies(&on_day(2)).unwrap();
}

#[test]
fn a_day_s_budget_holds_however_much_changes_and_the_content_outlasts_it() {
    let (tape, on_day) = crowded();
    on_day(0).volume().set_ssd_budget(3 << 20).unwrap();
    for day in 1..=2 {
        let (filesystem, began) = (on_day(day), tape.now());
        assert!(!copy_each(&filesystem, 0..24, Rank::File));
        // Enough to fill both halves of the log.
        for number in 0..120 {
            let name = format!("{day}-{number}");
            filesystem.create(Ino::ROOT, name.as_bytes(), &fs::New::of(fs::FileKind::File, 0o644)).unwrap();
            filesystem.copy_written_to_ssd(&Mover(&filesystem, (|| true).into())).unwrap();
        }
        filesystem.close().unwrap();
        let (written, found) = (tape.written(1, began) as u64, status(&on_day(day)));
        assert!((5 << 19..=(3 << 20) + 8192).contains(&written), "{written}");
        assert!(found.written_today_bytes == written && found.times_emptied == 0, "{found:?}");
        assert!(found.file_bytes > day * (2 << 20), "{found:?}");
        check_copies(&on_day(day)).unwrap();
    }
}

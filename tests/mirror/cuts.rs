//! The promises, when each disk loses power after any of its requests.

use crate::judge::{everywhere, finish, play, seeds, together};
use crate::model::Operation;
use crate::operations::*;
use crate::rig::{Mover, Run, SEATS, catch_up, open, standings};
use annealfs::address::Cylinder;
use annealfs::volume::{Error, Standing};
use std::cell::RefCell;

const ALL: std::ops::Range<usize> = 0..usize::MAX;

/// A mirror whose disk `absent` has missed some work, and is back.
fn returned(absent: usize) -> Run {
    let run = Run::paired();
    run.make_hot(absent, "old");
    let mut run = run.again(|tape| tape.alone(1 - absent));
    run.work(5);
    run.again(|tape| tape.both(0))
}

/// Catches up, with a program writing before each piece.
fn catch_up_beside_a_writer(run: &mut Run) {
    let (filesystem, mut pieces) = (run.filesystem.clone(), 0);
    let meanwhile = || {
        pieces += 1;
        if pieces % 8 == 2 {
            run.run([write("old", 4096 * (pieces % 9), 4096, pieces), Operation::Sync]);
        }
        true
    };
    filesystem.volume().catch_up(&Mover(&filesystem, RefCell::new(meanwhile)), &|_, _| {}).unwrap();
    assert_eq!(standings(&filesystem), [Standing::Whole; 2]);
}

#[test]
fn both_disks_cut_after_any_request_keep_what_was_promised() {
    let mut run = Run::paired();
    [0, 1].into_iter().for_each(|disk| run.make_hot(disk, "log"));
    let first = run.tape.now();
    run.work(3);
    run.filesystem.volume().relabel("pair").unwrap();
    run.filesystem.close().unwrap();
    seeds().for_each(|seed| everywhere(&run, first..usize::MAX, seed));
}

#[test]
fn a_recovery_that_completes_writes_from_either_disk_can_itself_be_cut_anywhere() {
    let mut run = Run::paired();
    run.run([
        write("log", 700, 300, 1),
        write("log", 1000, 5000, 2),
        create("new"),
        write("new", 0, 9000, 3),
    ]);
    run.run([write("log", 6000, 50, 4), write("new", 9000, 10, 5)]);
    let end = run.tape.now();
    for seed in seeds() {
        let cut_again = |time, images| {
            let recovery = together(&run, time, images)?;
            play(&recovery, ALL, seed, |later, images| match later % 2 {
                0 => together(&run, time, images).map(drop),
                _ => crate::judge::apart(&run, time, images),
            })
        };
        play(&run.tape, end - 3..end + 1, seed, cut_again).unwrap();
    }
}

#[test]
fn a_disk_that_dies_at_any_request_goes_unnoticed_and_what_the_other_acknowledges_is_kept() {
    let start = Run::paired();
    for (seed, dying) in seeds().flat_map(|seed| [(seed, 0), (seed, 1)]) {
        for life in 1.. {
            let mut run = Run::on(start.tape.copy(), start.model.clone(), |tape| tape.both(0));
            run.tape.lives.lock()[dying] = life;
            run.work(3);
            if run.tape.lives.lock()[dying] > 0 {
                assert!(life > 30, "the work is too short to show anything");
                break;
            }
            assert_eq!(standings(&run.filesystem)[dying], Standing::Failed);
            // The other loses power some requests later, or at the end.
            let death = run.tape.events.lock().iter().rposition(|event| event.0 == dying).unwrap();
            let later = run.tape.now().min(death + 1 + (life + seed) as usize % 7);
            for time in [later, run.tape.now()] {
                play(&run.tape, time..time + 1, seed + life, |time, images| {
                    together(&run, time, images).map(drop)
                })
                .unwrap();
            }
        }
    }
}

#[test]
fn attaching_cut_after_any_request_leaves_the_lone_disk_or_a_mirror_that_catches_up() {
    let mut run = Run::lone();
    run.filesystem.volume().attach(run.tape.disk(1)).unwrap();
    catch_up_beside_a_writer(&mut run);
    for seed in seeds() {
        play(&run.tape, ALL, seed, |time, images| together(&run, time, images).map(drop)).unwrap();
    }
}

#[test]
fn catching_up_cut_after_any_request_goes_on() {
    for seed in seeds() {
        let mut run = returned(seed as usize / 2 % 2);
        catch_up_beside_a_writer(&mut run);
        everywhere(&run, ALL, seed);
    }
}

#[test]
fn a_disk_that_dies_again_at_any_request_of_its_catching_up_is_taken_back() {
    let start = returned(1);
    for life in 1.. {
        let mut run = Run::on(start.tape.copy(), start.model.clone(), |tape| tape.both(0));
        run.tape.lives.lock()[1] = life;
        if catch_up(&run.filesystem).is_ok() {
            assert!(life > 20);
            break;
        }
        run.run([write("old", 0, 4096, life), Operation::Sync]);
        run.tape.lives.lock()[1] = u64::MAX;
        assert!(run.filesystem.volume().take_back(&run.tape.disk(1)).unwrap());
        finish(&run.tape, &run.filesystem, &run.model.snapshot()).unwrap();
    }
}

#[test]
fn a_copy_that_was_stopped_does_not_start_over() {
    let mut run = Run::lone();
    run.run([create("large"), write("large", 0, 8 << 20, 1)]);
    run.filesystem.volume().attach(run.tape.disk(1)).unwrap();
    let until_half = Mover(&run.filesystem, RefCell::new(|| run.tape.written(1, 0) < 6 << 20));
    assert!(matches!(run.filesystem.volume().catch_up(&until_half, &|_, _| {}), Err(Error::Stopped)));
    let run = run.again(|tape| tape.both(1));
    finish(&run.tape, &run.filesystem, &run.model.snapshot()).unwrap();
    assert!((2 << 20..5 << 20).contains(&run.tape.written(1, 0)), "{} bytes", run.tape.written(1, 0));
}

#[test]
fn an_exchange_on_one_disk_cut_after_any_request_harms_neither() {
    let mut run = Run::paired();
    let (filesystem, mut pieces) = (run.filesystem.clone(), 0);
    let volume = filesystem.volume().on(SEATS[1]);
    let cylinder = volume.current_placement().cylinder_of(run.spans("old")[0].start);
    volume.plan_exchanges(&[(cylinder, Cylinder(100))]).unwrap();
    let meanwhile = || {
        pieces += 1;
        if pieces % 5 == 1 {
            run.run([write("old", 0, 4096, pieces), Operation::Sync]);
        }
        true
    };
    volume.run_exchanges(&Mover(&filesystem, RefCell::new(meanwhile))).unwrap();
    assert_ne!(volume.current_placement().map, filesystem.volume().on(SEATS[0]).current_placement().map);
    for seed in seeds() {
        play(&run.tape, ALL, seed, |time, images| together(&run, time, images).map(drop)).unwrap();
    }
}

#[test]
fn healing_cut_after_any_request_keeps_the_good_copy() {
    let run = Run::paired();
    let images = run.tape.copy();
    for (disk, path) in [(0, "old"), (1, "log")] {
        annealfs::device::Device::write_at(&images[disk], run.place(disk, path), &[9; 4096]).unwrap();
    }
    let scrub = |filesystem: &annealfs::fs::Filesystem| {
        annealfs::scrub::run(filesystem, &Mover(filesystem, RefCell::new(|| true)), &|_| {}).unwrap()
    };
    let run = Run::on(images, run.model, |tape| tape.both(0));
    assert_eq!(scrub(&run.filesystem).mended, 2);
    for seed in seeds() {
        play(&run.tape, ALL, seed, |_, images| {
            let tape = crate::rig::Tape::new(images);
            let filesystem = open(tape.both(0), true)?;
            anyhow::ensure!(scrub(&filesystem).unmended == 0);
            finish(&tape, &filesystem, &run.model.snapshot())
        })
        .unwrap();
    }
}

#[test]
fn detaching_cut_after_any_request_leaves_a_mirror_or_the_disk_that_stays() {
    let mut run = Run::paired();
    run.run([write("old", 0, 4096, 9)]);
    run.filesystem.volume().detach(SEATS[1]).unwrap();
    run.work(1);
    assert!(!run.filesystem.volume().superblock().is_mirror());
    for seed in seeds() {
        play(&run.tape, ALL, seed, |time, images| together(&run, time, images).map(drop)).unwrap();
    }
}

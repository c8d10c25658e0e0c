//! Who is taken for a partner, and who is not.

use crate::judge::finish;
use crate::operations::*;
use crate::rig::{Images, Mover, Run, Tape, open, standings};
use annealfs::device::{Device, MemoryDevice};
use annealfs::volume::{Disks, Standing};
use std::cell::RefCell;

/// Why the two are not opened, whichever is named. Nothing may be written.
fn refusal(images: Images) -> String {
    let tape = Tape::new(images);
    let [why, _] =
        [0, 1].map(|named| open(tape.both(named), true).err().expect("they were opened").to_string());
    assert_eq!(tape.now(), 0);
    why
}

fn closed(run: &Run) -> Images {
    run.filesystem.close().unwrap();
    run.tape.copy()
}

#[test]
fn one_disk_is_refused_unless_asked_for_and_the_refusal_names_the_other() {
    let tape = Tape::new(closed(&Run::paired()));
    let why = open(Disks { may_be_alone: false, ..tape.alone(0) }, false).err().unwrap().to_string();
    assert!(why.contains("b.img") && why.contains("degraded"), "{why}");
}

#[test]
fn two_disks_that_were_written_apart_are_refused_and_each_keeps_its_own() {
    let start = Run::paired();
    let [first, second] = [0, 1].map(|disk| {
        let mut run = Run::on(start.tape.copy(), start.model.clone(), |tape| tape.alone(disk));
        run.work(disk as u64);
        closed(&run).into_iter().nth(disk).unwrap()
    });
    let why = refusal([first, second]);
    assert!(why.contains("both written") && why.contains("annealfs attach"), "{why}");
}

#[test]
fn a_disk_that_was_only_mounted_alone_is_not_ahead() {
    let mut run = Run::paired().again(|tape| tape.alone(1)).again(|tape| tape.alone(0));
    run.work(1);
    let run = run.again(|tape| tape.both(1));
    assert_eq!(standings(&run.filesystem), [Standing::Whole, Standing::Stale]);
}

#[test]
fn a_clone_is_not_taken_for_a_partner() {
    let mut run = Run::paired();
    let [first, old_second] = run.tape.copy();
    assert!(refusal([first.copy(), first]).contains("is a clone of"));
    run.work(1);
    let [first, _] = closed(&run);
    assert!(refusal([first, old_second.copy()]).contains("different times"));

    // Nor does it pass for the disk that the marks were made for.
    let mut run = run.again(|tape| tape.alone(0));
    run.work(2);
    let [first, _] = closed(&run);
    assert!(refusal([first, old_second]).contains("different times"));
}

#[test]
fn a_clone_made_at_any_instant_is_refused_or_ends_up_whole() {
    let mut run = Run::paired();
    run.work(1);
    let [first, _] = closed(&run);
    let (mut refused, mut used) = (0, 0);
    let (clone, events) = (run.tape.start[1].copy(), run.tape.events.lock().clone());
    for (_, event) in events.iter().filter(|event| event.0 == 1) {
        event.apply(&clone).unwrap();
        let tape = Tape::new([first.copy(), clone.copy()]);
        match open(tape.both(1), true) {
            Ok(filesystem) => used += finish(&tape, &filesystem, &run.model.snapshot()).map(|()| 1).unwrap(),
            Err(_) => refused += usize::from(tape.now() == 0),
        }
    }
    assert!(refused > 10 && used > 3 && refused + used == events.iter().filter(|event| event.0 == 1).count());
}

#[test]
fn a_clone_of_a_stale_disk_is_refused_once_the_real_one_has_begun_to_catch_up() {
    let mut run = Run::paired().again(|tape| tape.alone(0));
    run.work(1);
    let run = run.again(|tape| tape.both(0));
    let [_, clone] = run.tape.copy();
    run.filesystem
        .volume()
        .catch_up(&Mover(&run.filesystem, RefCell::new(|| false)), &|_, _| {})
        .unwrap_err();
    let [first, second] = closed(&run);
    assert!(refusal([first.copy(), clone]).contains("different times"));
    let tape = Tape::new([first, second]);
    assert!(open(tape.alone(1), false).err().unwrap().to_string().contains("unfinished copy"));
}

#[test]
fn a_disk_that_was_replaced_is_not_taken_back() {
    let run = Run::paired();
    let [first, former] = closed(&run);
    let run = Run::on([first, MemoryDevice::new(former.size())], run.model, |tape| tape.alone(0));
    run.filesystem.volume().attach(run.tape.disk(1)).unwrap();
    finish(&run.tape, &run.filesystem, &run.model.snapshot()).unwrap();
    let [first, _] = run.tape.copy();
    assert!(refusal([first, former]).contains("not the partner"));
}

#[test]
fn the_disk_that_returns_gets_only_what_it_missed() {
    let mut run = Run::paired();
    run.run([create("large"), write("large", 0, 6 << 20, 1)]);
    let mut run = run.again(|tape| tape.alone(1));
    run.run([write("old", 0, 4096, 2)]);
    let run = run.again(|tape| tape.both(0));
    finish(&run.tape, &run.filesystem, &run.model.snapshot()).unwrap();
    assert!(run.tape.written(0, 0) < 1 << 19, "{} bytes", run.tape.written(0, 0));
}

#[test]
fn a_disk_that_has_lost_its_map_or_its_anchor_is_copied_anew() {
    let run = Run::paired();
    for (disk, record) in [(0, 1), (1, 1), (0, 3), (1, 3)] {
        let images = closed(&run);
        [256, 272]
            .into_iter()
            .for_each(|bank| images[disk].write_at((bank + record) * 4096, &[0; 4096]).unwrap());
        let tape = Tape::new(images);
        let filesystem = open(tape.both(0), true).unwrap();
        assert_eq!(standings(&filesystem)[disk], Standing::Stale);
        finish(&tape, &filesystem, &run.model.snapshot()).unwrap();
    }
}

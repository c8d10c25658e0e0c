//! Damage to one disk is made good from the other.

use crate::check::{self, Mode};
use crate::judge::finish;
use crate::model::Operation;
use crate::operations::*;
use crate::rig::{Run, SEATS, Tape, open, standings};
use crate::subject::snapshot;
use annealfs::address::Span;
use annealfs::device::Device;
use annealfs::fs::Ino;
use annealfs::fs::tree::Nodes;
use annealfs::volume::{Context, Standing};

const JUNK: [u8; 4096] = [9; 4096];

#[test]
fn a_wrong_block_is_served_from_the_other_disk_rewritten_and_counted_for_its_own() {
    for (disk, seat) in SEATS.into_iter().enumerate() {
        let run = Run::paired();
        run.tape.disks[disk].write_at(run.place(disk, "old"), &JUNK).unwrap();
        let from_there = run.filesystem.serving(Context { disk: Some(seat), ..Context::default() });
        assert_eq!(snapshot(&from_there, Ino::ROOT).unwrap(), run.model.snapshot());
        let devices = run.filesystem.volume().health().devices();
        let counts = |disk: usize| {
            let id = run.filesystem.volume().disks()[disk].id;
            devices.iter().find(|it| it.id == id).map(|it| (it.counts.checksum_errors, it.counts.mended))
        };
        assert_eq!([counts(disk), counts(1 - disk)], [Some((1, 1)), Some((0, 0))]);
        finish(&run.tape, &run.filesystem, &run.model.snapshot()).unwrap();
    }
}

#[test]
fn an_unreadable_block_is_served_from_the_other_disk_and_counted() {
    let run = Run::paired();
    run.tape.disks[1].spoil(run.place(1, "old"));
    let from_there = run.filesystem.serving(Context { disk: Some(SEATS[1]), ..Context::default() });
    assert_eq!(snapshot(&from_there, Ino::ROOT).unwrap(), run.model.snapshot());
    let errors: Vec<u64> =
        run.filesystem.volume().health().devices().iter().map(|it| it.counts.read_errors).collect();
    assert_eq!((errors, standings(&run.filesystem)), (vec![0, 1], vec![Standing::Whole; 2]));
}

#[test]
fn a_journal_that_is_damaged_on_one_disk_loses_nothing() {
    for disk in 0..2 {
        let mut run = Run::paired();
        run.run([write("log", 700, 9000, 1), Operation::Sync, create("new"), Operation::Sync]);
        let (images, volume) = (run.tape.copy(), run.filesystem.volume());
        let journal = volume.locate(Span::new(volume.usable().start, 1))[0].start;
        (0..8).for_each(|block| images[disk].write_at((journal + block).offset(), &JUNK).unwrap());
        let tape = Tape::new(images);
        assert!(open(tape.alone(disk), false).is_ok_and(|it| it.lookup(Ino::ROOT, b"new").is_err()));
        finish(&tape, &open(tape.both(0), true).unwrap(), &run.model.snapshot()).unwrap();
    }
}

#[test]
fn catching_up_does_not_overwrite_the_only_good_copy() {
    let run = Run::paired();
    let images = run.tape.copy();
    images[0].write_at(run.place(0, "old"), &JUNK).unwrap();
    // Without its anchor, all of the second disk counts as missed.
    [259, 275].into_iter().for_each(|block| images[1].write_at(block * 4096, &JUNK).unwrap());
    let tape = Tape::new(images);
    finish(&tape, &open(tape.both(0), true).unwrap(), &run.model.snapshot()).unwrap();
}

#[test]
fn fsck_finds_damage_on_either_disk_and_mends_it_from_the_other() {
    let run = Run::paired();
    let root = run.filesystem.store().query(|tree| Ok(tree.root())).unwrap();
    for disk in 0..2 {
        let images = run.tape.copy();
        images[disk].write_at(run.place(disk, "old"), &JUNK).unwrap();
        images[1 - disk].write_at(run.place(1 - disk, "log"), &JUNK).unwrap();
        for copy in root.copies() {
            images[disk]
                .write_at(run.filesystem.volume().locate(Span::new(copy, 1))[0].start.offset(), &JUNK)
                .unwrap();
        }
        images[disk].write_at(270 * 4096, &JUNK).unwrap();
        let tape = Tape::new(images);
        let code = |mode| check::run(tape.both(0), mode, true, &()).unwrap().exit_code();
        assert_eq!((code(Mode::ReadOnly), tape.now()), (4, 0));
        assert_eq!([code(Mode::Preen), code(Mode::ReadOnly)], [1, 0]);
        finish(&tape, &open(tape.both(0), true).unwrap(), &run.model.snapshot()).unwrap();
    }
}

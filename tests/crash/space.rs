//! Full filesystems, space that comes back, sparse images, and the smallest and largest sizes.

use crate::model::{Generator, Operation, Rename};
use crate::rig::operations::*;
use crate::rig::{Cuts, MIB, Session, for_seeds, recover};
use annealfs::address::{Block, Cylinder, Span};
use annealfs::device::Buffer;
use annealfs::fs::{Error, FileKind, Ino, New};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// Repeats operations until one is refused for lack of space, and returns how many were not.
fn until_full(session: &mut Session, operation: impl Fn(u64) -> Operation) -> u64 {
    let refusal = (0..).find_map(|count| Some((count, session.attempt(&operation(count)).err()?)));
    let Some((count, Error::NoSpace)) = refusal else { panic!("{refusal:?}") };
    count
}

/// Fills the space for data with `big`, and then the space for metadata.
fn full() -> Session {
    let mut session = Session::new(16 * MIB, 0);
    session.run([create("kept"), write("kept", 0, 30_000, 1), create("big")]);
    assert!(until_full(&mut session, |count| write("big", count * MIB, MIB as usize, count)) >= 10);
    session.run((0..40).map(|count| create(&count.to_string())));
    until_full(&mut session, |count| set_attribute(&count.to_string(), 3000, count));
    assert_eq!(session.filesystem.usage().available_blocks, 0);
    session
}

#[test]
fn a_full_filesystem_refuses_new_data_and_can_be_emptied_also_after_a_remount_or_a_kill() {
    for between in [|_: &mut Session| {}, Session::remount, Session::restart] {
        let mut session = full();
        between(&mut session);
        assert!(matches!(session.attempt(&write("kept", MIB, 4096, 2)), Err(Error::NoSpace)));
        session.compare();
        session.run([
            rename("kept", "0", Rename::Replace),
            punch("big", 100, 9000),
            truncate("big", 9 * MIB + 1),
        ]);
        session.run([unlink("big"), create("again"), write("again", 0, 10 * MIB as usize, 3)]);
        session.finish();
    }
}

#[test]
fn a_full_filesystem_can_be_overwritten() {
    for_seeds(1, |seed| {
        let (mut session, mut random) = (full(), SmallRng::seed_from_u64(seed));
        for turn in 0..200 {
            let length = if turn % 4 == 0 { MIB as usize } else { 5000 };
            session.run([write("big", random.random_range(0..9 * MIB), length, turn)]);
        }
        session.finish();
    });
}

#[test]
fn reserved_space_can_be_written_when_all_else_is_full() {
    let mut session = Session::new(16 * MIB, 0);
    session.run([create("reserved"), reserve("reserved", 0, 8 * MIB), create("big")]);
    until_full(&mut session, |count| write("big", count * MIB, MIB as usize, count));
    session.run((0..128).map(|count| write("reserved", count * 37 % 128 * 65_536, 65_536, count)));
    session.finish();
}

#[test]
fn a_filesystem_full_of_empty_files_gives_all_its_space_back() {
    let mut session = Session::new(16 * MIB, 0);
    let filesystem = session.filesystem.clone();
    let (before, new) = (filesystem.usage(), New::of(FileKind::File, 0o644));
    let name = |count: u64| format!("{count:0200}").into_bytes();
    let count = (0..).find(|&count| filesystem.create(Ino::ROOT, &name(count), &new).is_err()).unwrap();
    assert!(count > 10_000 && filesystem.usage().available_blocks == 0);
    // Files that are still open need room for their orphan items.
    let inos: Vec<Ino> = (0..count).map(|it| filesystem.lookup(Ino::ROOT, &name(it)).unwrap().ino).collect();
    inos.iter().for_each(|&ino| filesystem.hold(ino));
    for start in 0..7 {
        (start..count).step_by(7).for_each(|count| filesystem.unlink(Ino::ROOT, &name(count)).unwrap());
    }
    inos.iter().for_each(|&ino| filesystem.release(ino, 1));
    assert_eq!(filesystem.usage(), before);
    session.finish();
}

#[test]
fn overwriting_and_renaming_over_many_times_the_disk_leaks_nothing() {
    let mut session = Session::new(16 * MIB, 0);
    let before = session.filesystem.usage();
    for turn in 0..12 {
        session.run([
            create("new"),
            write("new", 0, 4 * MIB as usize, turn),
            write("new", 77, MIB as usize, 1),
        ]);
        session.run([rename("new", "file", Rename::Replace)]);
    }
    session.run([unlink("file")]);
    assert_eq!(session.filesystem.usage(), before);
}

#[test]
fn trimming_never_makes_a_writer_run_out_of_space() {
    let mut session = Session::new(16 * MIB, 0);
    let filesystem = session.filesystem.clone();
    session.run([create("file")]);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| session.run((0..600).map(|turn| write("file", turn * 4096, 4096, turn))));
        while !writer.is_finished() {
            filesystem.store().trim(Span::new(Block(0), 1 << 40), 1, |_| true).unwrap();
        }
    });
    session.finish();
}

#[test]
fn a_sparse_image_stays_sparse_through_exchanges() {
    let mut session = Session::new(4096 * MIB, 0);
    session.run([create("file"), write("file", 0, MIB as usize, 1), reserve("file", MIB, 20 * MIB)]);
    session.checkpoint();
    let (before, placement) =
        (session.tape.disk.stored_bytes(), session.filesystem.volume().current_placement());
    let first = placement.cylinder_of(session.filesystem.volume().usable().start).0;
    let pairs: Vec<_> =
        (0..48).map(|it| (Cylinder(first + it), Cylinder(placement.cylinders - 1 - it))).collect();
    assert!(pairs.iter().any(|pair| pair.0 == session.cylinder("file")));
    session.exchange(&pairs, |_| true).unwrap();
    let after = session.tape.disk.stored_bytes();
    assert!(before < 2 * MIB && after < before + MIB, "{before} bytes became {after}");
    session.finish();
}

#[test]
fn every_size_from_16_mib_to_64_tib_works_to_its_last_block_and_recovers() {
    for size in [16 * MIB, 17 * MIB + 4096, 1000 * MIB, 1_000_204_886_016, (16 << 40) + 4096, 64 << 40] {
        let (mut session, mut generator) = (Session::new(size, 0), Generator::new(size, 30_000));
        assert!(session.tape.disk.stored_bytes() < MIB);
        assert!(session.filesystem.usage().available_blocks * 4096 > size / 10 * 6);
        session.run([create("far"), write("far", 0, 20_000, 1)]);
        let last = Cylinder(session.filesystem.volume().current_placement().cylinders - 1);
        let end = session.filesystem.volume().usable().end();
        session.make_hot(&[Span::new(Block(end.0 - 1), 1)], |_| true).unwrap();
        let mut block = Buffer::zeroed(4096);
        session.filesystem.volume().write(Block(end.0 - 2), &[7; 4096]).unwrap();
        session.filesystem.volume().read(Block(end.0 - 2), &mut block).unwrap();
        assert_eq!(block[..], [7; 4096]);
        session.exchange(&[(session.cylinder("far"), last)], |_| true).unwrap();
        (0..100).for_each(|_| session.run([generator.operation(&session.model)]));
        let time = session.tape.now();
        let outcome = Cuts::everywhere(size).outcomes(time).start;
        recover(&[&session], time, session.tape.disk.after_power_cut(outcome)).unwrap();
        session.finish();
    }
}

//! Requests that fail, and sectors that are bad.

use crate::model::{Generator, Operation};
use crate::rig::operations::*;
use crate::rig::{Cuts, Request, Session, Tape, for_seeds, open, recover};
use crate::scenarios::{furnished, metadata};
use annealfs::address::{Block, Cylinder, Span};
use annealfs::device::Device;
use annealfs::fs::store::Anchor;
use annealfs::fs::{self, Error, Seek, Update};
use annealfs::volume::{self, Record, SPARE};

/// Some of each kind of writing that there is.
fn busy_day(session: &mut Session) -> fs::Result<()> {
    let operations = [create("new"), write("new", 0, 9000, 3), Operation::Sync, unlink("other")];
    operations.iter().try_for_each(|operation| session.attempt(operation))?;
    session.filesystem.store().checkpoint()?;
    session.exchange(&[(session.cylinder("old"), Cylinder(1))], |_| true)?;
    session.attempt(&write("old", 100, 5000, 4))?;
    session.make_hot(&session.spans("new"), |_| true)?;
    session.attempt(&Operation::Sync)?;
    session.filesystem.close()
}

#[test]
fn after_any_failed_write_or_flush_nothing_is_written_and_nothing_is_promised() {
    for request in [Request::Write, Request::Flush] {
        for passing in 0.. {
            let mut session = furnished(0);
            session.tape.fail(request, passing);
            let outcome = busy_day(&mut session);
            if session.tape.heal() {
                assert!(outcome.is_ok() && passing > 10);
                break;
            }
            let (time, context) = (session.tape.now(), format!("{request:?} {passing}"));
            assert!(outcome.is_err(), "{context}");
            let refusal = session.filesystem.write(session.ino("old"), 0, b"more");
            assert!(matches!(refusal, Err(Error::Volume(volume::Error::Failed))), "{context}");
            session.attempt(&read("old", 10_000, 10_000)).expect(&context);
            // If this says that all is durable, the cuts below hold it to that.
            let _ = session.attempt(&Operation::Sync);
            let _ = session.filesystem.close();
            assert_eq!(session.tape.now(), time, "{context}");
            for outcome in Cuts::everywhere(0).outcomes(time) {
                recover(&[&session], time, session.tape.disk.after_power_cut(outcome)).expect(&context);
            }
        }
    }
}

#[test]
fn a_failed_read_fails_one_operation_which_can_be_tried_again() {
    for_seeds(2, |seed| {
        let (mut session, mut generator, mut failures) = (furnished(seed), Generator::new(seed, 50_000), 0);
        for step in 0..1000 {
            if step % 20 == 0 {
                session.remount();
            }
            let operation = generator.operation(&session.model);
            session.tape.fail_several(Request::Read, step % 2, 1 + step % 3);
            let outcome = session.attempt(&operation);
            session.tape.heal();
            if let Err(error) = outcome {
                assert!(matches!(error, Error::Volume(volume::Error::Io(_))), "{operation:?}: {error}");
                failures += 1;
                session.run([operation]);
            }
        }
        assert!(failures > 20);
        session.finish();
    });
}

#[test]
fn bytes_that_a_failed_truncation_left_do_not_come_back_when_the_file_grows() {
    const SIZE: u64 = 2000 * 8192;
    let mut session = Session::new(64 << 20, 0);
    session.run([create("holey")]);
    let (ino, resize) = (session.ino("holey"), |size| Update { size: Some(size), ..Update::default() });
    (0..SIZE).step_by(8192).for_each(|offset| _ = session.filesystem.write(ino, offset, b"old").unwrap());
    session.filesystem.close().unwrap();
    let mut half_done = 0;
    for passing in 0..8 {
        let tape = Tape::new(session.tape.disk.copy());
        let filesystem = open(tape.clone(), true).unwrap();
        tape.fail_several(Request::Read, passing, u64::MAX);
        let has_failed = filesystem.update(ino, &resize(0)).is_err();
        tape.heal();
        if has_failed && filesystem.inode(ino).unwrap().size == 0 {
            half_done += 1;
            assert_eq!(filesystem.update(ino, &resize(SIZE)).unwrap().blocks, 0);
            assert!(matches!(filesystem.seek(ino, 0, Seek::Data), Err(Error::PastEnd)));
        }
    }
    assert!(half_done > 0);
}

#[test]
fn a_failed_read_during_recovery_never_loses_what_was_promised() {
    let mut session = furnished(0);
    session.run([create("new"), write("new", 0, 9000, 3), set_attribute("new", 9000, 4), Operation::Sync]);
    let time = session.tape.now();
    for outcome in Cuts::everywhere(0).outcomes(time).chain(0..8) {
        for passing in 0.. {
            let tape = Tape::new(session.tape.disk.after_power_cut(outcome));
            tape.fail(Request::Read, passing);
            drop(open(tape.clone(), true));
            recover(&[&session], time, tape.disk.copy()).unwrap();
            if tape.heal() {
                break;
            }
        }
    }
}

fn offset_of(session: &Session, block: Block) -> u64 {
    session.filesystem.volume().current_placement().locate(Span::new(block, 1))[0].start.offset()
}

#[test]
fn an_unreadable_end_of_the_journal_is_damage_and_not_taken_for_a_cut() {
    let mut session = furnished(0);
    session.run([create("new"), Operation::Sync]);
    let volume = session.filesystem.volume();
    let anchor = Anchor::read(volume).unwrap();
    let record = anchor.journal(volume).start + anchor.start.get() % anchor.journal_bytes() / 4096;
    // Some cuts keep the later record, which says that this one was flushed, and some lose it.
    for disk in (0..8).map(|outcome| session.tape.disk.after_power_cut(outcome)) {
        disk.spoil(offset_of(&session, record));
        let refusal = open(std::sync::Arc::new(disk), true).map(drop);
        assert!(matches!(refusal, Err(Error::Volume(volume::Error::Damaged(_)))), "{refusal:?}");
    }
}

#[test]
fn syncs_of_names_write_ahead_of_the_head_and_the_loss_of_any_of_their_blocks_is_noticed() {
    let mut session = furnished(0);
    session.run(["a", "b", "c"].into_iter().flat_map(|name| [create(name), Operation::Sync]));
    let volume = session.filesystem.volume();
    let is_written = |offset: &u64| {
        let mut block = [0; 4096];
        session.tape.disk.read_at(*offset, &mut block).is_ok() && block != [0; 4096]
    };
    let journal = Anchor::read(volume).unwrap().journal(volume);
    let blocks = journal.blocks().map(|block| offset_of(&session, block));
    let last: Vec<u64> = blocks.filter(is_written).collect::<Vec<_>>().into_iter().rev().take(3).collect();
    assert!(last.windows(2).all(|pair| pair[0] - pair[1] > 4096), "{last:?}");
    for (index, &offset) in last.iter().enumerate() {
        // The last block only says that the others were flushed.
        for is_silent in [false, index > 0] {
            let disk = session.tape.disk.copy();
            if is_silent {
                disk.write_at(offset, &[0; 4096]).unwrap()
            } else {
                disk.spoil(offset)
            }
            let refusal = open(std::sync::Arc::new(disk), true).map(drop);
            assert!(matches!(refusal, Err(Error::Volume(volume::Error::Damaged(_)))), "{index}: {refusal:?}");
        }
    }
}

#[test]
fn one_unreadable_copy_of_a_record_or_a_node_loses_nothing() {
    let mut session = furnished(0);
    session.exchange(&[(session.cylinder("old"), Cylinder(1))], |_| true).unwrap();
    session.make_hot(&session.spans("other"), |_| true).unwrap();
    session.run([write("old", 0, 5000, 3), Operation::Sync]);
    let superblock = session.filesystem.volume().superblock();
    let records =
        Record::ALL.into_iter().flat_map(|it| [0, 1].map(|copy| superblock.record_places(it, copy).0));
    let places = records.chain(superblock.places()).map(|place| place.offset());
    for offset in places.chain([offset_of(&session, metadata(&session)[0].start)]) {
        let disk = session.tape.disk.copy();
        disk.spoil(offset);
        let filesystem = open(std::sync::Arc::new(disk), true).unwrap();
        session.compare_with(&filesystem);
    }
}

type Move = fn(&mut Session) -> volume::Result<()>;
type Destination = fn(&Session) -> u64;

/// Each way to move `old`, and where it would put that file's first block.
fn moves() -> [(Move, Destination); 2] {
    let in_spare = |session: &Session| {
        let placement = session.filesystem.volume().current_placement();
        let within = session.spans("old")[0].start.0 % placement.cylinder_blocks;
        (placement.start_of(placement.map.position(SPARE)) + within).offset()
    };
    let in_slot = |it: &Session| offset_of(it, it.filesystem.volume().current_placement().hot_area.start);
    [
        (|session| session.exchange(&[(session.cylinder("old"), Cylinder(1))], |_| true), in_spare),
        (|session| session.make_hot(&session.spans("old"), |_| true), in_slot),
    ]
}

fn assert_gives_up(session: &mut Session, rearrange: Move) {
    let volume = session.filesystem.volume().clone();
    let before = volume.current_placement();
    let moved = rearrange(session);
    assert!(matches!(moved, Err(volume::Error::Io(_))), "{moved:?}");
    assert!(volume.current_placement() == before && volume.progress().pending.is_empty());
    session.run([write("other", 0, 5000, 3), Operation::Sync]);
}

#[test]
fn a_move_to_a_sector_that_is_unreadable_or_keeps_nothing_avoids_it_and_keeps_the_good_copy() {
    for ((rearrange, destination), is_exchange) in moves().into_iter().zip([true, false]) {
        for is_silent in [false, true] {
            let mut session = furnished(0);
            let offset = destination(&session);
            if is_silent {
                session.tape.drop_writes_to(offset);
            } else {
                session.tape.disk.spoil(offset);
            }
            if is_exchange {
                assert_gives_up(&mut session, rearrange);
            } else {
                rearrange(&mut session).unwrap();
                let (volume, home) = (session.filesystem.volume(), session.spans("old")[0].start);
                // The tape drops the whole write that covers its deaf sector.
                let copies = [home, home + 1].map(|block| volume.copies_of(block).len());
                assert_eq!(copies, [0, usize::from(!is_silent)]);
            }
            session.finish();
        }
    }
}

#[test]
fn an_exchange_from_a_bad_sector_stops_and_harms_nothing_else() {
    let [(rearrange, _), _] = moves();

    let mut session = furnished(0);
    session.tape.disk.spoil(offset_of(&session, session.spans("old")[0].start));
    assert_gives_up(&mut session, rearrange);
    assert!(matches!(session.attempt(&read("old", 0, 1)), Err(Error::Volume(volume::Error::Io(_)))));
    // An overwrite goes elsewhere, and so heals the file.
    session.run([read("old", 4096, 20_000), write("old", 0, 4096, 4)]);
    session.finish();
}

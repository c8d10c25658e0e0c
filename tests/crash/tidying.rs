//! Each kind of move that tidying makes, cut after every write while a program writes.

use crate::model::Operation::Sync;
use crate::rig::operations::*;
use crate::rig::{Cuts, MIB, Session, for_seeds};
use annealfs::fs::tidy::Tidying;

const BLOCK: u64 = 4096;

/// Tidies with an append in place, an overwrite or a flush between the pieces, and cuts all of that.
fn cut_everywhere(seed: u64, mut session: Session, busy: &str) -> Tidying {
    session.prepare([]);
    session.checkpoint();
    session.first_cut = session.tape.now();
    let (mut turns, size) = (seed, session.filesystem.inode(session.ino(busy)).unwrap().size);
    let report = session.tidy(|session| {
        turns += 1;
        match turns % 8 {
            _ if turns > seed + 48 => {}
            0 | 4 => session.run([write(busy, size + (turns - seed) * 10, 10, turns)]),
            2 => session.run([write(busy, 0, BLOCK as usize, turns), read(busy, 0, 20_000)]),
            5 => session.run([Sync]),
            _ => {}
        }
        true
    });
    // What the moves freed is used again.
    session.run([create("later"), write("later", 0, 30_000, 1), Sync]);
    Cuts::everywhere(seed).check(&[&session]).unwrap();
    session.finish();
    report.unwrap()
}

#[test]
fn blocks_on_their_way_home() {
    for_seeds(1, |seed| {
        let mut session = Session::new(16 * MIB, seed);
        session.run([create("file"), write("file", 0, 60 * BLOCK as usize + 100, 1)]);
        let home = session.spans("file")[0];
        session.run((1..8).map(|turn| write("file", turn * 7 * BLOCK, BLOCK as usize, turn)));
        let filesystem = session.filesystem.clone();
        assert!(cut_everywhere(seed, session, "file").moves());
        assert!(filesystem.in_use(home).unwrap().iter().any(|run| run.len >= 55));
    });
}

#[test]
fn a_directory_that_is_written_anew() {
    for_seeds(1, |seed| {
        let mut session = Session::new(16 * MIB, seed);
        session.run((0..12).map(|name| create(&name.to_string())));
        session.run((0..12).map(|turn| write(&(turn * 5 % 12).to_string(), 0, 9000, turn)));
        session.run([reserve("3", 5 * BLOCK, 2 * BLOCK), truncate("4", 5000)]);
        assert_eq!(cut_everywhere(seed, session, "7").directories, 1);
    });
}

#[test]
fn leaves_that_are_packed_and_moved() {
    for_seeds(1, |seed| {
        let mut session = Session::new(16 * MIB, seed);
        session.run([create("busy"), write("busy", 0, 5000, 1)]);
        for name in (0..40).map(|name| name.to_string()) {
            session.run([create(&name), set_attribute(&name, 12_000, 1)]);
        }
        session.run((0..40).filter(|name| name % 10 > 0).map(|name| unlink(&name.to_string())));
        assert!(cut_everywhere(seed, session, "busy").metadata_bytes > 0);
    });
}

#[test]
fn free_space_that_is_gathered() {
    for_seeds(1, |seed| {
        let mut session = Session::new(16 * MIB, seed);
        let mut filler = session.another("filler");
        let available = session.filesystem.usage().available_blocks * BLOCK;
        filler.run([create("ballast"), reserve("ballast", 0, available - 2 * MIB)]);
        for name in (0..4).map(|name| name.to_string()) {
            filler.run([create(&name), reserve(&name, 0, 110 * BLOCK)]);
            session.run([create(&name), write(&name, 0, 9000, 1), set_attribute(&name, 3000, 2)]);
        }
        filler.run((0..4).map(|name| unlink(&name.to_string())));
        assert!(cut_everywhere(seed, session, "2").gathering_bytes > 0);
    });
}

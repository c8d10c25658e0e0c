//! Short runs, each cut after every one of its writes, and again inside each recovery.

use crate::model::Operation::{self, Sync};
use crate::model::{File, Rename};
use crate::rig::operations::*;
use crate::rig::{Cuts, MIB, Session, for_seeds};
use annealfs::address::{Cylinder, Span};
use annealfs::fs::store::Anchor;
use annealfs::fs::tree::Nodes;

const BLOCK: u64 = 4096;

/// Makes a test of each scenario, and lists them all.
macro_rules! scenarios {
    ($($scenario:ident),* $(,)?) => {
        pub const ALL: &[fn(&mut Session)] = &[$($scenario),*];

        mod cut_after_any_write_keeps_every_promise {
            $(#[test] fn $scenario() { super::cut_everywhere(super::$scenario) })*
        }
    };
}

scenarios!(
    creating,
    overwriting,
    appending,
    renaming_over,
    syncing_after_each_rename,
    restarting_after_a_kill,
    moving_through_the_hot_area,
    compressing_a_chain,
    exchanging,
    truncating,
    unlinking_while_open,
    reserving_and_punching,
    splitting_and_joining_nodes,
    wrapping_the_journal,
    reusing_freed_blocks,
);

/// A session with two files that are durable, and in their places.
pub fn furnished(seed: u64) -> Session {
    let mut session = Session::new(16 * MIB, seed);
    session.run([create("old"), write("old", 0, 20_000, 1), create("other"), write("other", 0, 9000, 2)]);
    session.checkpoint();
    session.prepare([]);
    session
}

fn cut_everywhere(scenario: fn(&mut Session)) {
    for_seeds(1, |seed| {
        let mut session = furnished(seed);
        scenario(&mut session);
        Cuts::everywhere(seed).check(&[&session]).unwrap();
        session.finish();
    });
}

fn creating(session: &mut Session) {
    session.run([make_directory("new"), create("new/tiny"), write("new/tiny", 0, 100, 3), Sync]);
    session.run([
        write("new/tiny", 100, 9000, 4),
        Operation::Link { from: "old".into(), to: "new/link".into() },
    ]);
    session.run([Operation::Symlink { path: "symlink".into(), target: vec![b'x'; 3000] }]);
    session.remount();
    session.run([create("later"), Sync]);
}

fn overwriting(session: &mut Session) {
    session.run([write("old", 0, 8192, 3), write("old", 5000, 100, 4), Sync, write("old", 3000, 30_000, 5)]);
    session.checkpoint();
    session.run([write("old", 0, 10, 6), Sync]);
}

fn appending(session: &mut Session) {
    session.run([write("old", 20_000, 100, 3), Sync, write("old", 20_100, 100, 4)]);
    session.run([write("old", 20_300, 5000, 5), Sync, write("old", 1 << 40, 1, 6)]);
}

fn renaming_over(session: &mut Session) {
    session.run([create("new"), write("new", 0, 15_000, 3), rename("new", "old", Rename::Replace)]);
    session.run([rename("old", "other", Rename::Exchange), Sync]);
    session.checkpoint();
}

/// The journal leaps at each of these flushes, also over the end of its ring.
fn syncing_after_each_rename(session: &mut Session) {
    let there_and_back =
        || [rename("old", "new", Rename::Replace), Sync, rename("new", "old", Rename::Replace), Sync];
    let anchor = |session: &Session| Anchor::read(session.filesystem.volume()).unwrap();
    while anchor(session).start.get() < anchor(session).journal_bytes() - 6 * BLOCK {
        session.prepare(there_and_back());
        session.checkpoint();
    }
    session.prepare([]);
    session.run(there_and_back().into_iter().chain(there_and_back()));
    session.checkpoint();
    assert!(anchor(session).start.get() > anchor(session).journal_bytes());
    session.run(there_and_back().into_iter().chain([write("old", 0, 9000, 3), Sync]));
}

fn restarting_after_a_kill(session: &mut Session) {
    session.run([write("old", 0, 9000, 3), create("new"), set_attribute("new", 6000, 4), unlink("other")]);
    session.restart();
    session.run([write("new", 0, 5000, 5), Sync]);
}

/// Gives a file more extents than one transaction frees.
pub fn scattered(path: &str) -> impl Iterator<Item = Operation> {
    let writes = (0..70).map(move |index| write(path, 2 * index * BLOCK, 100, index));
    [create(path)].into_iter().chain(writes)
}

fn truncating(session: &mut Session) {
    session.prepare(scattered("sparse"));
    session.run([truncate("old", 5000), write("old", 5000, 2000, 3), truncate("old", 30_000), Sync]);
    session.run([truncate("sparse", 50), truncate("sparse", MIB), truncate("other", 0), Sync]);
}

fn unlinking_while_open(session: &mut Session) {
    session.prepare(scattered("sparse"));
    session.run([Operation::Open { path: "sparse".into(), handle: 0 }, unlink("sparse"), Sync]);
    session.run([Operation::Write { file: File::Handle(0), offset: 50, length: 9000, seed: 3 }]);
    session.checkpoint();
    session.run([Operation::Read { file: File::Handle(0), offset: 0, length: 30_000 }]);
    session.run([Operation::Close { handle: 0 }, Sync]);
}

fn reserving_and_punching(session: &mut Session) {
    // What the reserved blocks held before must never show.
    session.prepare([create("secret"), write("secret", 0, 200_000, 3), unlink("secret")]);
    session.remount();
    session.prepare([]);
    session.run([reserve("other", 0, 400_000), truncate("other", 400_000), write("other", 50_000, 9000, 4)]);
    session.run([Sync, punch("old", 1000, 15_000), punch("other", 0, 53_000), Sync]);
}

fn splitting_and_joining_nodes(session: &mut Session) {
    session.run([set_attribute("old", 20_000, 3), set_attribute("other", 9000, 4)]);
    session.checkpoint();
    session.run([set_attribute("old", 10, 5), unlink("other")]);
    session.checkpoint();
    session.run([set_attribute("old", 12_000, 6), create("new"), write("new", 0, 30_000, 7), Sync]);
}

fn wrapping_the_journal(session: &mut Session) {
    session.prepare((0..14).map(|seed| set_attribute("old", 60_000, seed)));
    let anchor = |session: &Session| Anchor::read(session.filesystem.volume()).unwrap();
    assert!(anchor(session).start.get() < MIB / 2);
    session.run((16..21).flat_map(|seed| [set_attribute("old", 60_000, seed), write("other", 0, 10, seed)]));
    session.checkpoint();
    assert!(anchor(session).start.get() > anchor(session).journal_bytes());
}

fn reusing_freed_blocks(session: &mut Session) {
    session.run([create("ballast")]);
    session.attempt(&reserve("ballast", 0, 16 * MIB)).unwrap_err();
    session.prepare([]);
    let freed = session.spans("old")[0];
    session.run([unlink("old"), create("new"), write("new", 0, 16_000, 3), Sync]);
    let mut is_reused = false;
    for seed in 16..160 {
        session.run([write("new", 0, 4 * BLOCK as usize, seed)]);
        if session.spans("new").iter().any(|span| span.overlap(freed).is_some()) {
            is_reused = true;
            break;
        }
        if seed % 8 == 0 {
            session.run([Sync]);
        }
    }
    assert!(is_reused);
    session.run([write("other", 0, 9000, 4), Sync]);
}

/// Work between the pieces of a move: appends in place, overwrites, and metadata.
pub fn meddling(mut turns: u64) -> impl FnMut(&mut Session) -> bool {
    move |session| {
        turns += 1;
        match turns % 6 {
            0 => session.run([write("other", 9000 + turns * 10, 10, turns)]),
            1 => session.run([write("old", 4096, 4096, turns), read("old", 0, 20_000)]),
            2 => session.run([write("other", 9000 + turns * 10, 10, turns), Sync]),
            4 => session.checkpoint(),
            _ => {}
        }
        true
    }
}

/// The blocks that are written most: the root node and the start of the journal.
pub fn metadata(session: &Session) -> [Span; 2] {
    let root = session.filesystem.store().query(|tree| Ok(tree.root())).unwrap();
    [Span::new(root.home(), 1), Span::new(session.filesystem.volume().usable().start, 4)]
}

fn exchanging(session: &mut Session) {
    let placement = session.filesystem.volume().current_placement();
    let [root, journal] = metadata(session).map(|span| placement.cylinder_of(span.start));
    let pairs = [(session.cylinder("other"), journal), (root, Cylinder(placement.cylinders - 1))];
    session.exchange(&pairs, meddling(0)).unwrap();
}

fn moving_through_the_hot_area(session: &mut Session) {
    let (old, other) = (session.spans("old"), session.spans("other"));
    // So many runs that the table's record takes more than one block.
    let end = session.filesystem.volume().usable().end();
    let idle: Vec<Span> = (1..210).map(|back| Span::new(annealfs::address::Block(end.0 - back), 1)).collect();
    session.make_hot(&[&other[..], &metadata(session), &idle].concat(), meddling(0)).unwrap();
    let slots = session.filesystem.volume().current_placement();
    let pair = (slots.cylinder_of(slots.hot_area.start), Cylinder(slots.cylinders / 2));
    session.exchange(&[pair], |_| true).unwrap();
    // The slots of the first set go to the second.
    session.make_hot(&[old, idle].concat(), meddling(60)).unwrap();
    session.make_hot(&[], |_| true).unwrap();
    // A table of one block has no flush of its own before it.
    session.checkpoint();
    session.make_hot(&session.spans("other"), |_| true).unwrap();
}

fn compressing_a_chain(session: &mut Session) {
    // Two frames of zeros, each with some noise.
    const BYTES: usize = 150 * BLOCK as usize;
    let noise = [0, 140 * BLOCK].map(|offset| write("text", offset, 9000, offset + 1));
    session.run([create("text"), write("text", 0, BYTES, 15)].into_iter().chain(noise));
    session.checkpoint();
    session.prepare([]);
    let compress = |session: &mut Session, homes: Vec<Span>, turns| {
        session.make_hot(&homes, meddling(turns)).unwrap();
        let volume = session.filesystem.volume();
        let stored = volume.current_placement().hot_area.blocks().filter(|&block| volume.stores_copy(block));
        assert!((6..30).contains(&stored.count()));
    };
    compress(session, session.spans("text"), 0);
    // A write ends one copy in a frame, and the frames move with their cylinder.
    session.run([write("text", BLOCK, 10, 4), Sync, read("text", 0, BYTES)]);
    let slots = session.filesystem.volume().current_placement();
    let pair = (slots.cylinder_of(slots.hot_area.start), Cylinder(slots.cylinders / 2));
    session.exchange(&[pair], |_| true).unwrap();
    // Other frames take their places, and then plain copies do.
    compress(session, [session.spans("old"), session.spans("text")].concat(), 60);
    session.make_hot(&session.spans("other"), |_| true).unwrap();
}

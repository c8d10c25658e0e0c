//! Reading a file from end to end when blocks all over it are in the hot area.

use crate::rig::operations::{create, read, write};
use crate::rig::{MIB, Request, Session, options};
use annealfs::address::Span;
use annealfs::fs::Filesystem;
use annealfs::layout::NO_CHAIN;
use rand::prelude::*;
use std::sync::Arc;

const FILE_BYTES: u64 = 32 * MIB;
const PART: u64 = MIB / 2;

#[test]
fn a_scan_collects_its_hot_blocks_and_sees_what_is_written_meanwhile() {
    let mut session = Session::new(256 * MIB, 0);
    session.prepare([create("large"), write("large", 0, FILE_BYTES as usize, 1)]);
    let blocks = session.spans("large").into_iter().flat_map(|span| span.blocks());
    let mut hot: Vec<_> = blocks.step_by(16).map(|block| Span::new(block, 1)).collect();
    hot.shuffle(&mut StdRng::seed_from_u64(1));
    // With no chain, no prefetcher helps.
    session.make_hot_in_chain(&hot, NO_CHAIN, |_| true).unwrap();
    session.filesystem.close().unwrap();
    session.filesystem = Arc::new(Filesystem::open(session.tape.clone(), options(true), 64 * MIB).unwrap());
    let scan =
        |from: u64, to: u64| (from / PART..to / PART).map(|part| read("large", part * PART, PART as usize));

    session.run(scan(0, 4 * MIB));
    session.tape.fail(Request::Read, hot.len() as u64 / 4);
    session.run(scan(4 * MIB, 16 * MIB));
    session.run([write("large", 24 * MIB, MIB as usize, 2)]);
    session.run(scan(16 * MIB, FILE_BYTES));
    assert!(session.tape.heal(), "the hot blocks were read one by one");
}

//! Work that must find room, and orders of writing that must not waste it.

use crate::rig::{MIB, Session};
use annealfs::fs::{FileKind, Filesystem, Ino, New, Seek, Update};
use annealfs::volume::Context;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use std::cell::Cell;

const BLOCK: [u8; 4096] = [7; 4096];

fn create(filesystem: &Filesystem, name: &str) -> Ino {
    filesystem.create(Ino::ROOT, name.as_bytes(), &New::of(FileKind::File, 0o644)).unwrap().ino
}

fn write_blocks(filesystem: &Filesystem, ino: Ino, blocks: impl IntoIterator<Item = u64>) {
    blocks
        .into_iter()
        .for_each(|block| assert_eq!(filesystem.write(ino, block * 4096, &BLOCK).unwrap(), 4096));
}

fn shuffled(blocks: u64, seed: u64) -> Vec<u64> {
    let mut order: Vec<u64> = (0..blocks).collect();
    order.shuffle(&mut SmallRng::seed_from_u64(seed));
    order
}

#[test]
fn an_overwriter_leaves_others_the_room_that_is_shown() {
    let mut session = Session::new(32 * MIB, 0);
    let filesystem = session.filesystem.clone();
    let (table, piece) = (create(&filesystem, "table"), vec![1; MIB as usize]);
    let overwrite =
        |turn: u64| assert_eq!(filesystem.write(table, turn % 8 * MIB, &piece).unwrap(), piece.len());
    (0..8).for_each(overwrite);
    let filler = create(&filesystem, "filler");
    filesystem.reserve(filler, 0, (filesystem.usage().available_blocks - 60) * 4096, false).unwrap();
    std::thread::scope(|scope| {
        let overwriter = scope.spawn(|| (0..100).for_each(overwrite));
        while !overwriter.is_finished() {
            write_blocks(&filesystem, create(&filesystem, "data"), 0..8);
            (0..100).for_each(|number| _ = create(&filesystem, &number.to_string()));
            let names = (0..100).map(|number| number.to_string()).chain(["data".into()]);
            names.for_each(|name| filesystem.unlink(Ino::ROOT, name.as_bytes()).unwrap());
        }
    });
    session.finish();
}

#[test]
fn space_from_fallocate_can_be_overwritten_block_by_block_on_a_full_filesystem() {
    let mut session = Session::new(48 * MIB, 0);
    let filesystem = session.filesystem.clone();
    let ino = create(&filesystem, "table");
    let blocks = filesystem.usage().available_blocks - 4;
    filesystem.reserve(ino, 0, blocks * 4096, false).unwrap();
    let new = New::of(FileKind::File, 0o644);
    assert!(
        (0..).any(|count| filesystem.create(Ino::ROOT, format!("{count:0200}").as_bytes(), &new).is_err())
    );
    write_blocks(&filesystem, ino, (0..blocks).rev().step_by(2));
    write_blocks(&filesystem, ino, shuffled(blocks, 1));
    write_blocks(&filesystem, ino, shuffled(blocks, 2));
    session.finish();
}

#[test]
fn no_order_of_writing_takes_much_more_than_the_data() {
    const BLOCKS: u64 = 3000;
    let from_both_ends = (0..BLOCKS / 2).flat_map(|block| [block, BLOCKS - 1 - block]);
    let orders: [(Vec<u64>, u64); 5] = [
        ((0..BLOCKS).rev().collect(), 1),
        ((0..BLOCKS).rev().step_by(2).collect(), 4),
        ((0..BLOCKS).rev().step_by(2).chain((0..BLOCKS).step_by(2)).collect(), 4),
        (from_both_ends.collect(), 4),
        (shuffled(BLOCKS, 1), 4),
    ];
    for (order, most_percent) in orders {
        let filesystem = Session::new(128 * MIB, 0).filesystem;
        for lead in [80, 95, 190] {
            let ino = create(&filesystem, &lead.to_string());
            write_blocks(&filesystem, ino, (0..lead).map(|block| 2 * block));
            let before = filesystem.usage().free_blocks;
            write_blocks(&filesystem, ino, order.iter().map(|block| 1000 + block));
            let extra = before - filesystem.usage().free_blocks - order.len() as u64;
            assert!(extra * 100 <= most_percent * order.len() as u64, "{extra} blocks for {:?}", &order[..4]);
        }
    }
}

#[test]
fn work_that_grows_with_a_file_lets_another_thread_listen() {
    thread_local!(static ANNOUNCED: Cell<bool> = const { Cell::new(false) });
    let works: [fn(&Filesystem, Ino); 5] = [
        |filesystem, _| filesystem.unlink(Ino::ROOT, b"file").unwrap(),
        |filesystem, ino| _ = filesystem.update(ino, &Update { size: Some(0), ..Update::default() }).unwrap(),
        |filesystem, ino| filesystem.punch(ino, 0, MIB).unwrap(),
        |filesystem, ino| filesystem.reserve(ino, 0, MIB, true).unwrap(),
        |filesystem, ino| _ = filesystem.seek(ino, 0, Seek::Hole).unwrap(),
    ];
    for work in works {
        let filesystem = Session::new(16 * MIB, 0).filesystem;
        let ino = create(&filesystem, "file");
        write_blocks(&filesystem, ino, shuffled(200, 0));
        ANNOUNCED.set(false);
        work(
            &filesystem.serving(Context { before_waiting: || ANNOUNCED.set(true), ..Context::program(1) }),
            ino,
        );
        assert!(ANNOUNCED.get());
    }
}

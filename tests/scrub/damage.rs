//! Each kind of damage, on a filesystem at rest.

use crate::rig::{Rig, assert_found};
use crate::support::noise;
use annealfs::address::BLOCK_BYTES;
use annealfs::device::Device;
use annealfs::fs::{FileKind, Filesystem, Ino, New, Update};
use rand::prelude::*;
use std::sync::atomic::Ordering::SeqCst;

#[test]
fn a_sound_volume_is_read_whole_in_one_sweep_and_not_written() {
    let rig = Rig::new();
    let last = rig.offset(rig.block(299, 0));
    // Files that were written in another order than the tree lists them in.
    for number in (1..300).rev().step_by(7) {
        rig.fs.write(rig.file(number), 0, &Rig::content(number)).unwrap();
    }
    let rig = rig.reopened(true);
    let writes = rig.disk.memory.writes();
    rig.disk.reads.lock().clear();
    let (outcome, found) = rig.scrub_with(&|| true).unwrap();
    assert_eq!((found, rig.disk.memory.writes()), (Vec::new(), writes));
    assert_eq!(outcome.checked_bytes, rig.fs.store().totals().used_blocks.get() * BLOCK_BYTES);
    let reads = rig.disk.reads.lock();
    let long: Vec<u64> =
        reads.iter().filter(|(_, size)| *size > 512 << 10).map(|(offset, _)| *offset).collect();
    assert!(long.is_sorted() && long.len() > 5 && reads.len() < 100 && long[0] < last, "{reads:?}");
}

#[test]
fn either_copy_of_any_node_is_mended_from_the_other() {
    let mut rig = Rig::new();
    for copy in [0, 1, 0] {
        for node in [rig.root(), rig.leaf(5), rig.leaf(290)] {
            rig.garble(node.copies()[copy]);
        }
        rig = rig.reopened(true);
        assert_found(&rig.scrub(), &["a copy is damaged; mended"; 3]);
    }
    assert_found(&rig.scrub(), &[]);
}

#[test]
fn a_copy_that_missed_a_write_is_brought_up_to_date() {
    let rig = Rig::new();
    let (offset, mut old) = (rig.offset(rig.leaf(5).copies()[1]), [0; 4096]);
    rig.disk.read_at(offset, &mut old).unwrap();
    rig.fs.update(rig.file(5), &Update { permissions: Some(0o600), ..Update::default() }).unwrap();
    let rig = rig.reopened(true);
    rig.disk.write_at(offset, &old).unwrap();
    assert_found(&rig.scrub(), &["mended"]);
    rig.garble(rig.leaf(5).home());
    let rig = rig.reopened(true);
    assert_eq!(rig.fs.inode(rig.file(5)).unwrap().permissions, 0o600);
}

#[test]
fn a_node_that_is_still_in_memory_outlives_both_its_copies() {
    let rig = Rig::new();
    rig.leaf(5).copies().into_iter().for_each(|copy| rig.garble(copy));
    assert_found(&rig.scrub(), &["mended"]);
    assert!(rig.reopened(true).is_whole(5));
}

#[test]
fn a_lost_leaf_names_its_files_and_the_rest_is_still_checked() {
    let rig = Rig::new();
    let (leaf, block) = (rig.leaf(150), rig.block(298, 1));
    let neighbours: Vec<u64> = (0..300).filter(|&file| rig.leaf(file) == leaf).collect();
    leaf.copies().into_iter().chain([block]).for_each(|copy| rig.garble(copy));
    let found = rig.reopened(true).scrub();
    let is_named = |file: &u64| found.iter().any(|it| it.starts_with(&format!("/files/{file}: ")));
    assert!(neighbours.iter().chain(&[298]).all(is_named), "{found:#?}");
    assert!(
        found.len() <= neighbours.len() + 4 && found.iter().all(|it| it.ends_with("no good copy")),
        "{found:#?}"
    );
}

#[test]
fn damaged_data_is_named_by_every_name_and_left_as_it_is() {
    let rig = Rig::new();
    rig.fs.link(rig.file(7), Ino::ROOT, b"second\nname").unwrap();
    rig.fs.link(rig.file(8), Ino::ROOT, b"gone").unwrap();
    rig.fs.unlink(Ino::ROOT, b"gone").unwrap();
    [(7, 2), (8, 0), (9, 3), (9, 1)].into_iter().for_each(|(file, block)| rig.garble(rig.block(file, block)));
    rig.disk.memory.spoil(rig.offset(rig.block(101, 1)));
    let wanted = [
        "/files/7: the block at byte 8192 is damaged; there is no good copy",
        "/second\\nname: ",
        "/files/8: the block at byte 0",
        "/files/9: 2 blocks are damaged, the first at byte 4096",
        "/files/101: the block at byte 4096",
    ];
    assert_found(&rig.scrub(), &wanted);
    assert_found(&rig.scrub(), &wanted);
    assert!(rig.is_whole(102) && !rig.is_whole(7));
}

#[test]
fn bytes_that_do_not_count_are_no_damage() {
    let rig = Rig::new();
    let (offset, mut block) = (rig.offset(rig.block(1, 1)), [0; 4096]);
    rig.disk.read_at(offset, &mut block).unwrap();
    block[1000..].copy_from_slice(&noise(1, 3096));
    rig.disk.write_at(offset, &block).unwrap();
    let reserved = rig.fs.create(Ino::ROOT, b"reserved", &New::of(FileKind::File, 0o644)).unwrap().ino;
    rig.fs.reserve(reserved, 0, 1 << 20, false).unwrap();
    assert_found(&rig.scrub(), &[]);
}

#[test]
fn a_sector_that_writing_does_not_cure_is_told_of_once() {
    let rig = Rig::new();
    rig.disk.memory.spoil(rig.offset(rig.leaf(5).home()));
    assert_found(&rig.reopened(true).scrub(), &["writing does not cure"]);
}

#[test]
fn a_read_only_volume_is_checked_and_not_written() {
    let rig = Rig::new();
    rig.garble(rig.leaf(5).home());
    let rig = rig.reopened(false);
    let writes = rig.disk.memory.writes();
    assert_found(&rig.scrub(), &["read-only"]);
    assert_eq!(rig.disk.memory.writes(), writes);
}

#[test]
fn after_a_write_has_failed_the_rest_is_still_named() {
    let rig = Rig::new();
    [rig.leaf(5).home(), rig.block(298, 1)].into_iter().for_each(|block| rig.garble(block));
    rig.disk.refuses_writes.store(true, SeqCst);
    assert_found(&rig.scrub(), &["writing does not cure", "/files/298: "]);
}

#[test]
fn nodes_that_lie_behind_good_seals_end_in_findings_and_never_in_a_panic_or_a_hang() {
    let (mut rig, mut random, mut findings) = (Rig::new(), StdRng::seed_from_u64(1), 0);
    let nodes = [rig.root(), rig.root(), rig.leaf(5), rig.leaf(150)]
        .map(|node| node.copies().map(|it| rig.offset(it)));
    for _ in 0..150 {
        let (places, mut good) = (nodes.choose(&mut random).unwrap(), [0; 4096]);
        rig.disk.read_at(places[0], &mut good).unwrap();
        let mut bad = good;
        for _ in 0..random.random_range(1..6) {
            let at = random.random_range(3000..4088);
            bad[at..at + random.random_range(1..8)].fill(*[0, 1, 0xff].choose(&mut random).unwrap());
        }
        rig.fs.volume().seal().apply(&mut bad);
        places.iter().for_each(|&place| rig.disk.write_at(place, &bad).unwrap());
        rig.fs = Filesystem::open_unmounted(rig.disk.clone(), false).unwrap();
        findings += rig.scrub().len();
        places.iter().for_each(|&place| rig.disk.write_at(place, &good).unwrap());
    }
    assert!(findings > 150);
}

//! Mending from the hot area, and the hot area's own damage.

use crate::rig::{Between, Rig, assert_found};
use annealfs::address::{Block, Slot, Span};
use annealfs::layout::{HotRun, HotTable};

/// Gives each of `homes` a copy, and returns where those are.
pub fn make_hot<const N: usize>(rig: &Rig, homes: [Block; N]) -> [Block; N] {
    let (volume, runs) =
        (rig.fs.volume(), HotRun::lay_down(homes.map(|home| Span::new(home, 1)), Slot(0), 1));
    volume.rearrange_hot(&HotTable::new(runs).unwrap(), &Between(&rig.fs, &|| true)).unwrap();
    std::array::from_fn(|slot| volume.current_placement().hot_area.start + slot as u64)
}

#[test]
fn data_and_a_node_with_no_other_good_copy_are_mended_from_the_hot_area() {
    let rig = Rig::new();
    let (leaf, blocks) = (rig.leaf(150), [rig.block(9, 4), rig.block(11, 1)]);
    make_hot(&rig, [blocks[0], leaf.home(), blocks[1]]);
    blocks.into_iter().chain(leaf.copies()).for_each(|block| rig.garble(block));
    let rig = rig.reopened(true);
    let wanted = ["/files/9: the block at byte 16384 is damaged; mended", "/files/11: ", "damaged; mended"];
    assert_found(&rig.scrub(), &wanted);
    let rig = rig.reopened(true);
    assert_found(&rig.scrub(), &[]);
    assert!((0..300).all(|file| rig.is_whole(file)));
}

#[test]
fn a_block_on_a_sector_that_stays_bad_moves_and_its_file_keeps_its_times() {
    let rig = Rig::new();
    let (old, inode) = (rig.block(9, 4), rig.fs.inode(rig.file(9)).unwrap());
    make_hot(&rig, [old]);
    rig.disk.memory.spoil(rig.offset(old));
    assert_found(&rig.scrub(), &["/files/9: the block at byte 16384 is damaged; mended"]);
    let rig = rig.reopened(true);
    assert!(rig.is_whole(9) && rig.block(9, 4) != old);
    assert_eq!(rig.fs.inode(rig.file(9)).unwrap(), inode);
    assert_found(&rig.scrub(), &[]);
}

#[test]
fn a_bad_copy_is_given_up_and_never_written_home() {
    let rig = Rig::new();
    let homes = [rig.block(8, 0), rig.block(9, 4), rig.block(19, 2)];
    let copies = make_hot(&rig, homes);
    [copies[0], copies[1], homes[1]].into_iter().for_each(|block| rig.garble(block));
    assert_found(&rig.scrub(), &["the hot area: damaged copies: 2; mended", "/files/9: "]);
    assert!(rig.is_whole(8) && rig.fs.volume().current_placement().hot.blocks() == 1);
}

#[test]
fn a_read_only_volume_keeps_the_copy_that_is_its_only_good_one() {
    let rig = Rig::new();
    make_hot(&rig, [rig.block(9, 4)]);
    rig.garble(rig.block(9, 4));
    let rig = rig.reopened(false);
    assert_found(&rig.scrub(), &["/files/9: the block at byte 16384 is damaged; there is a good copy"]);
    assert_eq!(rig.fs.volume().current_placement().hot.blocks(), 1);
}

//! Losing both copies of a node.

use crate::listing::{Listing, assert_same, list};
use crate::raw::{copy, destroy, nodes, open, overwrite, volume};
use crate::repairing::{cut_everywhere, repair, says};
use crate::sample::{self, DEEP, SHALLOW};
use annealfs::fs::tree::{Kind, Node};
use annealfs::fs::{FileKind, Ino};
use annealfs::volume::Record;

#[test]
fn losing_an_interior_node_or_the_root_loses_no_file_and_revives_none() {
    let original = sample::clean(DEEP);
    let (listing, nodes) = (list(&original).unwrap(), nodes(&original));
    assert_eq!(nodes[0].level(), 2);
    let interior: Vec<&Node> = nodes.iter().filter(|node| !node.is_leaf()).collect();
    for (case, lost) in interior.chunks(1).chain([&interior[..]]).enumerate() {
        let (disk, case) = (copy(&original), format!("case {case}"));
        lost.iter().for_each(|node| destroy(&disk, node));
        let (outcome, found) = repair(&disk, &case);
        assert_same(&listing, &found, &case);
        assert_eq!(outcome.problems.len(), 1, "{outcome:?}");
    }
}

#[test]
fn a_node_that_is_lost_in_both_copies_is_restored_from_the_hot_area() {
    let disk = sample::clean(DEEP);
    let (listing, root, volume) = (list(&disk).unwrap(), nodes(&disk)[0].pointer(), volume(&disk, false));
    root.copies().into_iter().for_each(|block| overwrite(&disk, crate::raw::locate(&volume, block)));
    let (outcome, found) = repair(&disk, "root");
    assert!(says(&outcome, "its copy in the hot area is whole"), "{outcome:?}");
    assert_eq!(nodes(&disk)[0].pointer(), root);
    assert_same(&listing, &found, "root");
}

#[test]
fn losing_both_copies_of_the_anchor_loses_no_file() {
    let disk = sample::clean(SHALLOW);
    let (listing, superblock) = (list(&disk).unwrap(), (*volume(&disk, false).superblock()).clone());
    (0..2).for_each(|copy| overwrite(&disk, superblock.record_places(Record::Anchor, copy).0));
    cut_everywhere(&disk, "anchor");
    assert_same(&listing, &repair(&disk, "anchor").1, "anchor");
}

/// Every inode with no item in `leaf` must be there with all its bytes, under some name.
fn assert_others_survive(leaf: &Node, before: &Listing, after: &Listing, case: &str) {
    for (path, old) in before.iter().filter(|(_, it)| leaf.items().all(|(key, _)| key.object != it.ino.0)) {
        let new = after.values().find(|new| new.ino == old.ino);
        let new = new.unwrap_or_else(|| panic!("{case}: {path} is dropped"));
        assert_eq!((new.kind, &new.blocks), (old.kind, &old.blocks), "{case}: {path}");
        assert!(old.kind == FileKind::Directory || new.size == old.size, "{case}: {path}");
    }
}

#[test]
fn losing_a_leaf_loses_only_what_it_held_and_names_the_files() {
    let original = sample::clean(SHALLOW);
    let (listing, nodes) = (list(&original).unwrap(), nodes(&original));
    let mut adopted = 0;
    for (number, leaf) in nodes.iter().enumerate().filter(|(_, node)| node.is_leaf()) {
        for with_root in [false, true] {
            let (disk, case) = (copy(&original), format!("leaf {number}, with the root: {with_root}"));
            [leaf].into_iter().chain(with_root.then_some(&nodes[0])).for_each(|node| destroy(&disk, node));
            let (outcome, found) = repair(&disk, &case);
            assert_others_survive(leaf, &listing, &found, &case);
            // Without the root and the bitmaps, nothing tells a freed leaf from a live one.
            let may_revive = with_root && leaf.key(0).object == 0;
            for (path, new) in found.iter().filter(|(path, _)| !may_revive && *path != "/lost+found") {
                assert!(listing.values().any(|old| old.ino == new.ino), "{case}: {path} is revived");
            }
            for (path, old) in &listing {
                let is_changed = found.get(path).is_some_and(|new| new.blocks != old.blocks);
                assert!(!is_changed || says(&outcome, path), "{case}: {path} changed unannounced");
            }
            adopted += found.keys().filter(|path| path.starts_with("/lost+found/#")).count();
        }
    }
    assert!(adopted > 0);
}

#[test]
fn losing_a_leaf_of_extents_says_which_bytes_are_gone() {
    let disk = sample::empty();
    let filesystem = open(&disk, true).unwrap();
    let ino = sample::make(&filesystem, Ino::ROOT, "striped", FileKind::File);
    (0..400).for_each(|stripe| _ = filesystem.write(ino, stripe * 8192, &[1; 4096]).unwrap());
    filesystem.close().unwrap();
    let mut expected = list(&disk).unwrap();
    let is_extents =
        |node: &Node| node.is_leaf() && node.items().all(|(key, _)| key.kind == Kind::Extent as u8);
    let leaf = nodes(&disk).into_iter().find(is_extents).unwrap();
    destroy(&disk, &leaf);
    let (outcome, found) = repair(&disk, "extents");
    // The holes on both sides cannot be told from what was lost.
    let gone = (leaf.key(0).offset - 1) * 4096..(leaf.key(leaf.len() - 1).offset + 2) * 4096;
    assert!(
        says(&outcome, &format!("/striped: bytes {} to {} are gone", gone.start, gone.end - 1)),
        "{outcome:?}"
    );
    expected.get_mut("/striped").unwrap().blocks.retain(|offset, _| !gone.contains(offset));
    expected.get_mut("/striped").unwrap().backdate();
    assert_same(&expected, &found, "extents");
}

#[test]
fn a_repair_of_lost_nodes_that_is_cut_can_be_run_again() {
    let original = sample::clean(SHALLOW);
    let nodes = nodes(&original);
    for lost in [&[0][..], &[1], &[3], &[0, 4]] {
        let disk = copy(&original);
        lost.iter().for_each(|&at| destroy(&disk, &nodes[at]));
        cut_everywhere(&disk, &format!("nodes {lost:?}"));
    }
}

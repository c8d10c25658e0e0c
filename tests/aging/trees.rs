//! Directories, and the leaves that hold them.

use crate::check;
use crate::lab::{Lab, MIB};
use annealfs::address::Span;
use annealfs::fs::region::{Ledger, Region};
use annealfs::fs::space::Need;
use annealfs::fs::tree::{Key, Kind, Nodes, NodesMut, arrange};
use annealfs::fs::{Ino, Rename};
use std::collections::BTreeSet;

/// A tree whose files have all been replaced about once, and the time that it took to read before.
pub fn edited(width: u32, seed: u64) -> (Lab, Ino, f64) {
    let mut lab = Lab::new(4096 * MIB, seed).unwrap();
    let top = lab.directory(Ino::ROOT, "tree").unwrap();
    let members = lab.plant(top, 2000, width).unwrap();
    let fresh_ms = lab.read_ms(top).unwrap();
    (0..50).for_each(|_| lab.update(&members, 40).unwrap());
    assert!(lab.read_ms(top).unwrap() > 1.5 * fresh_ms);
    (lab, top, fresh_ms)
}

#[test]
fn an_edited_tree_reads_as_if_new_whatever_its_shape() {
    // In one flat directory the newest files are in order but for gaps, which is not worth a move.
    for (width, seed, most) in [(2, 1, 1.1), (12, 2, 1.1), (300, 3, 1.1), (100_000, 4, 1.25)] {
        let (mut lab, top, fresh_ms) = edited(width, seed);
        lab.remount().unwrap();
        let items = |lab: &Lab| {
            let (first, last) = (Ino::ROOT.key(Kind::Inode, 0), Ino(u64::MAX).key(Kind::Inode, 0));
            let kept =
                |(key, value): (Key, &[u8])| (key.kind != Kind::Extent as u8).then(|| (key, value.to_vec()));
            let all = lab.fs.store().query(|tree| {
                Ok(Vec::from_iter(tree.range(first, last, usize::MAX)?.into_iter().filter_map(kept)))
            });
            all.unwrap()
        };
        let before = items(&lab);
        assert!(lab.age().unwrap().worst[0].path.starts_with("/tree"));
        let report = lab.tidy().unwrap();
        let ratio = lab.read_ms(top).unwrap() / fresh_ms;
        assert!(ratio < most && report.directories > 0, "{ratio} times at width {width}, after {report:?}");
        assert!(items(&lab) == before, "an inode or an entry has changed");
        lab.assert_settled();
    }
}

#[test]
fn files_that_were_made_in_another_order_or_renamed_into_place_are_put_in_order() {
    let mut lab = Lab::new(4096 * MIB, 0).unwrap();
    let [top, staging] = ["top", "staging"].map(|name| lab.directory(Ino::ROOT, name).unwrap());
    let folders: Vec<Ino> = (0..50).map(|name| lab.directory(top, &name.to_string()).unwrap()).collect();
    (0..1000).for_each(|name| _ = lab.add(staging, &name.to_string(), 16_384).unwrap());
    let fresh_ms = lab.read_ms(staging).unwrap();
    assert_eq!(lab.tidy().unwrap().directories, 0);
    for number in 0..1000 {
        let name = number.to_string().into_bytes();
        lab.fs.rename((staging, &name), (folders[number * 7 % 50], &name), Rename::Replace).unwrap();
    }
    assert!(lab.read_ms(top).unwrap() > 3.0 * fresh_ms);
    lab.tidy().unwrap();
    assert!(lab.read_ms(top).unwrap() < 1.15 * fresh_ms);
    lab.assert_settled();
}

#[test]
fn a_file_with_several_names_lies_under_the_newest_and_is_not_moved_to_and_fro() {
    let mut lab = Lab::new(4096 * MIB, 0).unwrap();
    let [old, new] = ["old", "new"].map(|name| lab.directory(Ino::ROOT, name).unwrap());
    let files: Vec<Ino> = (0..300).map(|name| lab.add(old, &name.to_string(), 16_384).unwrap()).collect();
    let fresh_ms = lab.read_ms(old).unwrap();
    (0..300)
        .for_each(|name| _ = lab.fs.link(files[name * 101 % 300], new, name.to_string().as_bytes()).unwrap());
    assert_eq!(lab.tidy().map(|it| it.moved_bytes - it.metadata_bytes).unwrap(), 300 * 16_384);
    assert!(lab.read_ms(new).unwrap() < 1.3 * fresh_ms);
    lab.add(old, "more", 0).unwrap();
    lab.assert_settled();
    (0..300).for_each(|name| lab.fs.unlink(new, name.to_string().as_bytes()).unwrap());
    lab.add(old, "again", 0).unwrap();
    lab.tidy().unwrap();
    assert!(lab.read_ms(old).unwrap() < 1.3 * fresh_ms);
    lab.assert_settled();
}

/// The pieces of 128 KiB that hold leaves.
fn leaf_clusters(lab: &Lab) -> usize {
    let (mut clusters, mut next) = (BTreeSet::new(), Some(Key::MIN));
    while let Some(key) = next {
        let siblings = lab.fs.store().query(|tree| arrange::siblings(tree, key)).unwrap();
        clusters.extend(siblings.leaves.iter().map(|(_, leaf)| leaf.home().0 / 32));
        next = siblings.high;
    }
    clusters.len()
}

#[test]
fn leaves_that_deleting_has_thinned_are_packed_and_laid_down_together() {
    let mut lab = Lab::new(4096 * MIB, 0).unwrap();
    let folders: Vec<Ino> =
        (0..20).map(|name| lab.directory(Ino::ROOT, &name.to_string()).unwrap()).collect();
    (0..20_000).for_each(|name| _ = lab.add(folders[name % 20], &name.to_string(), 200).unwrap());
    for name in (0..20_000).filter(|name| name / 20 % 5 > 1) {
        lab.fs.unlink(folders[name % 20], name.to_string().as_bytes()).unwrap();
    }
    let (clusters, free) = (leaf_clusters(&lab), lab.fs.usage().free_blocks);
    assert!(lab.tidy().unwrap().metadata_bytes > 0);
    assert!(leaf_clusters(&lab) * 3 < clusters * 2 && lab.fs.usage().free_blocks > free);
    lab.assert_settled();
}

#[test]
fn a_volume_that_kept_no_records_of_its_changes_is_surveyed_once() {
    let (mut lab, top, fresh_ms) = edited(12, 5);
    let large = lab.add(Ino::ROOT, "large", 16 * MIB).unwrap();
    let large_ms = lab.read_ms(large).unwrap();
    lab.scatter(large, 500);
    let forget = lab.fs.store().transact(Need::Removal, |tree| {
        let records = tree.range(Key::global(Kind::Region, 0), Ledger::KEY, usize::MAX)?;
        Vec::from_iter(records.iter().map(|it| it.0))
            .into_iter()
            .try_for_each(|key| tree.remove(key).map(drop))
    });
    forget.unwrap();
    assert!(lab.round(true, false, &|| true).unwrap().moves() && !lab.age().unwrap().worst.is_empty());
    lab.tidy().unwrap();
    assert!(lab.read_ms(top).unwrap() < 1.1 * fresh_ms && lab.read_ms(large).unwrap() < 1.1 * large_ms);
    lab.remount().unwrap();
    assert_eq!(lab.tidy().unwrap().surveyed_items, 0);
    lab.assert_settled();
}

#[test]
fn fsck_gives_up_a_malformed_record_and_the_next_round_then_surveys_everything() {
    let (mut lab, top, fresh_ms) = edited(12, 6);
    lab.fs.store().transact(Need::Removal, |tree| tree.put(Region::of_entry(top, 0).key(), &[9; 7])).unwrap();
    lab.fs.close().unwrap();
    let outcome = check::run(lab.device.clone(), check::Mode::Preen, false, &()).unwrap();
    assert!(outcome.is_repaired && outcome.problems.len() == 1, "{outcome:?}");
    lab.restart().unwrap();
    assert_eq!(lab.fs.store().query(Ledger::load).unwrap().unrecorded_from, 0);
    lab.tidy().unwrap();
    assert!(lab.read_ms(top).unwrap() < 1.1 * fresh_ms);
    lab.assert_settled();
}

#[test]
fn a_lost_leaf_keeps_only_its_own_files_from_being_tidied() {
    let (mut lab, top, _) = edited(12, 7);
    let large = lab.add(Ino::ROOT, "large", 16 * MIB).unwrap();
    let large_ms = lab.read_ms(large).unwrap();
    lab.scatter(large, 500);
    lab.remount().unwrap();
    let siblings = lab.fs.store().query(|tree| arrange::siblings(tree, top.key(Kind::Inode, 0))).unwrap();
    let lost = siblings.leaves[siblings.leaves.len() - 2].1;
    lab.restart().unwrap();
    for copy in lost.copies() {
        lab.device.memory.spoil(lab.fs.volume().locate(Span::new(copy, 1))[0].start.offset());
    }
    assert!(lab.tidy().unwrap().directories > 50 && lab.read_ms(large).unwrap() < 1.1 * large_ms);
}

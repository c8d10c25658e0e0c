//! Rounds on a disk that is damaged: they keep the last good copy, copy nothing unchecked, and go on.

use crate::copies::make_hot;
use crate::rig::{Between, Rig, assert_found};
use annealfs::address::{Block, Cylinder, Slot, Span};
use annealfs::ahead::chain_number;
use annealfs::fs::{FileKind, Ino, New, Owners};
use annealfs::layout::{HotRun, HotTable};
use annealfs::learn::{Ask, Habit, Step};
use annealfs::volume::{self, SPARE};

fn lay_down(rig: &Rig, runs: Vec<HotRun>, owners: Owners) {
    rig.fs
        .rearrange_hot(&HotTable::new(runs).unwrap(), owners, &Between(&rig.fs, &|| true), &|_| {})
        .unwrap();
}

/// The tag of the program whose habits are taught.
pub const PUPIL: u16 = 1;

/// Lays down the habit of reading these files, as a round does.
pub fn teach(rig: &Rig, files: impl Iterator<Item = u64>) {
    let read = |file| Step {
        path: format!("/files/{file}").as_bytes().into(),
        ask: Ask::Read { blocks: 0..1, to_end: true },
    };
    let mut habit = Habit::default();
    habit.rephrase(&files.map(read).collect::<Vec<_>>());
    rig.fs.store().checkpoint().unwrap();
    let everything = Owners::of([rig.fs.store().area()]);
    let (resolved, owners) =
        rig.fs.resolve_owners(&mut habit, everything, &Between(&rig.fs, &|| true)).unwrap();
    let mut runs = HotRun::lay_down(resolved.homes, Slot(0), chain_number(PUPIL, 1));
    runs.retain(|run| run.slots().end.0 <= rig.fs.volume().superblock().hot_area().len);
    lay_down(rig, runs, owners);
}

fn is_hot(rig: &Rig, home: Block) -> bool {
    !rig.fs.volume().copies_of(home).is_empty()
}

fn exchange(rig: &Rig, pairs: &[(Cylinder, Cylinder)]) -> volume::Result<()> {
    rig.fs.volume().plan_exchanges(pairs).unwrap();
    rig.fs.run_exchanges(&Between(&rig.fs, &|| true))
}

fn cylinder(rig: &Rig, block: Block) -> Cylinder {
    rig.fs.volume().current_placement().cylinder_of(block)
}

#[test]
fn a_home_is_mended_before_its_copy_is_given_up_or_laid_elsewhere() {
    for next in [&[][..], &[29, 9, 150], &[39]] {
        let rig = Rig::new();
        teach(&rig, [9, 19, 150].into_iter());
        rig.disk.memory.spoil(rig.offset(rig.block(19, 2)));
        [rig.block(9, 4)].into_iter().chain(rig.leaf(150).copies()).for_each(|block| rig.garble(block));
        let rig = rig.reopened(true);
        teach(&rig, next.iter().copied());
        lay_down(&rig, Vec::new(), Owners::default());
        let rig = rig.reopened(true);
        assert_eq!((rig.counts(), rig.fs.volume().current_placement().hot.blocks()), ([1, 0, 3, 4], 0));
        assert!([9, 19, 150].into_iter().all(|file| rig.is_whole(file)));
    }
}

#[test]
fn the_copy_of_a_home_that_cannot_be_mended_keeps_its_slot() {
    let rig = Rig::new();
    let (root, other) = (rig.root(), rig.block(9, 0));
    make_hot(&rig, [root.home()]);
    root.copies().into_iter().for_each(|copy| rig.disk.memory.spoil(rig.offset(copy)));
    lay_down(&rig, HotRun::lay_down([Span::new(other, 2)], Slot(0), 2), Owners::default());
    assert!(is_hot(&rig, root.home()) && !is_hot(&rig, other) && is_hot(&rig, other + 1));
    assert_found(&rig.scrub(), &["writing does not cure"]);
    assert!(rig.reopened(true).is_whole(9));
}

#[test]
fn a_damaged_block_gets_no_copy_and_its_file_is_named() {
    let rig = Rig::new();
    rig.garble(rig.block(9, 4));
    teach(&rig, [9, 19].into_iter());
    assert!(!is_hot(&rig, rig.block(9, 4)) && is_hot(&rig, rig.block(9, 5)));
    assert_eq!(rig.damaged_files(), ["/files/9"]);
}

#[test]
fn copies_of_blocks_that_are_only_reserved_now_raise_no_alarm() {
    let rig = Rig::new();
    let home = rig.block(9, 4);
    make_hot(&rig, [home]);
    rig.fs.unlink(rig.directory(), b"9").unwrap();
    let rig = rig.reopened(true);
    rig.garble(home);
    let reserved = rig.fs.create(Ino::ROOT, b"reserved", &New::of(FileKind::File, 0o644)).unwrap().ino;
    (0..).map(|block| rig.fs.reserve(reserved, block << 16, 1 << 16, false)).find(Result::is_err);
    assert!(!rig.fs.in_use(Span::new(home, 1)).unwrap().is_empty());
    assert_found(&rig.scrub(), &[]);
    assert_eq!(rig.counts(), [0; 4]);
}

#[test]
fn habits_are_laid_down_around_a_bad_slot() {
    let rig = Rig::new();
    let bad = rig.fs.volume().superblock().hot_area().start + 5;
    rig.disk.memory.spoil(rig.offset(bad));
    teach(&rig, [9, 19].into_iter());
    let rig = rig.reopened(true);
    teach(&rig, [29, 39, 49].into_iter());
    assert!(rig.fs.volume().current_placement().hot.blocks() > 30);
    assert_eq!((rig.counts(), rig.fs.volume().bad_blocks(Span::new(bad, 1))), ([0, 1, 0, 0], vec![bad]));
    assert_found(&rig.scrub(), &[]);
}

#[test]
fn an_exchange_mends_what_it_moves_and_names_what_it_cannot() {
    let rig = Rig::new();
    let (copied, lost, twin) = (rig.block(9, 4), rig.block(199, 1), rig.leaf(150).copies()[1]);
    make_hot(&rig, [copied]);
    [copied, lost, twin].into_iter().for_each(|block| rig.garble(block));
    let last = rig.fs.volume().current_placement().cylinders - 1;
    let pairs = [copied, lost, twin].map(|block| (cylinder(&rig, block), Cylinder(last - 5)));
    exchange(&rig, &pairs).unwrap();
    assert_eq!((rig.fs.volume().progress().exchanges, rig.counts()[3]), (3, 2));
    assert_eq!(rig.damaged_files(), ["/files/199"]);
    assert_found(&rig.scrub(), &["/files/199: "]);
}

#[test]
fn a_bad_sector_in_the_spare_or_under_a_file_stops_one_plan_and_no_later_one() {
    let rig = Rig::new();
    let (placement, moving, stuck) =
        (rig.fs.volume().current_placement(), rig.block(99, 4), rig.block(249, 4));
    rig.disk.memory.spoil(rig.offset(Block(moving.0 % placement.cylinder_blocks)));
    rig.disk.memory.spoil(rig.offset(stuck));
    let far = |back| Cylinder(placement.cylinders - back);
    let pairs = [
        (cylinder(&rig, moving), far(5)),
        (cylinder(&rig, stuck), far(6)),
        (cylinder(&rig, rig.block(9, 0)), far(7)),
    ];
    let mut rig = rig;
    for (is_done, exchanges) in [(false, 0), (false, 1), (true, 3)] {
        assert_eq!(
            (exchange(&rig, &pairs).is_ok(), rig.fs.volume().progress().exchanges),
            (is_done, exchanges)
        );
        rig = rig.reopened(true);
    }
    let pinned = rig.fs.volume().pinned_cylinders();
    assert!(pinned.len() == 3 && pinned.contains(&SPARE) && pinned.contains(&pairs[1].0));
    assert_found(&rig.scrub(), &["/files/249: "]);
}

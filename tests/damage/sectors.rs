//! Any one sector, overwritten or unreadable.

use crate::check::Mode;
use crate::listing::{Listing, assert_same, list};
use crate::raw::{self, Disk, copy, locate, open, overwrite};
use crate::repairing::{assert_clean, cut_everywhere, inspect, repair, run, says};
use crate::sample::{self, SHALLOW};
use annealfs::address::{BLOCK_BYTES, Physical};
use annealfs::fs::{Error, FileKind, Ino};
use annealfs::scrub::Report;
use annealfs::volume::{Loss, Record};
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    /// A superblock or a copy of a record, which cannot move.
    Fixed,
    Node,
    /// A block of a file that has a copy in the hot area.
    Copied,
    /// The block of this file at this offset.
    Data(Ino, u64),
}

/// The sectors that matter.
fn roles(disk: &Disk, listing: &Listing) -> BTreeMap<Physical, Role> {
    let filesystem = open(disk, false).unwrap();
    let (volume, superblock) = (filesystem.volume(), filesystem.volume().superblock());
    let mut roles: BTreeMap<_, _> = superblock.places().map(|place| (place, Role::Fixed)).into();
    for record in [Record::Map, Record::HotTable, Record::Anchor] {
        roles.extend([0, 1].map(|copy| (superblock.record_places(record, copy).0, Role::Fixed)));
    }
    for node in raw::nodes(disk) {
        roles.extend(node.pointer().copies().map(|block| (locate(volume, block), Role::Node)));
    }
    for item in listing.values() {
        for extent in sample::extents(&filesystem, item.ino).iter().filter(|it| it.is_written()) {
            let role = |(block, number)| match volume.copies_of(block).is_empty() {
                true => (locate(volume, block), Role::Data(item.ino, number * BLOCK_BYTES)),
                false => (locate(volume, block), Role::Copied),
            };
            roles.extend(extent.span.blocks().zip(extent.first..).map(role));
        }
    }
    roles
}

fn sweep(is_unreadable: bool) {
    let original = sample::clean(SHALLOW);
    let listing = list(&original).unwrap();
    let roles = roles(&original, &listing);
    assert!(roles.values().any(|&role| role == Role::Copied));
    let sectors = raw::written_sectors(&original);
    assert!(roles.keys().all(|place| sectors.contains(place)) && sectors.len() > roles.len());
    for place in sectors {
        let (disk, role, mut expected) = (copy(&original), roles.get(&place).copied(), listing.clone());
        let case = format!("sector {place}, {role:?}");
        if is_unreadable {
            disk.spoil(place.offset())
        } else {
            overwrite(&disk, place)
        }
        let mut hit = Vec::new();
        if let Some(Role::Data(ino, offset)) = role {
            for (path, item) in expected.iter_mut().filter(|(_, item)| item.ino == ino) {
                item.blocks.insert(offset, None);
                hit.push((path.clone(), offset));
            }
        }
        assert_same(&expected, &list(&disk).unwrap(), &case);
        match role {
            None => assert_clean(&disk, &case),
            Some(Role::Fixed) if is_unreadable && stays_unreadable(&disk, place) => {
                assert_eq!(run(&disk, Mode::Repair).exit_code(), 4, "{case}");
                assert_same(&expected, &list(&disk).unwrap(), &case);
            }
            Some(_) => {
                let (outcome, found) = repair(&disk, &case);
                for (path, offset) in hit {
                    assert!(says(&outcome, &path) && says(&outcome, &format!("bytes {offset} to")), "{case}");
                    expected.get_mut(&path).unwrap().blocks.remove(&offset);
                    expected.get_mut(&path).unwrap().backdate();
                }
                assert_eq!(outcome.problems.len(), 1, "{case}: {outcome:?}");
                assert_same(&expected, &found, &case);
            }
        }
    }
}

fn stays_unreadable(disk: &Disk, place: Physical) -> bool {
    annealfs::device::Device::read_at(&**disk, place.offset(), &mut [0; 4096]).is_err()
}

#[test]
fn any_overwritten_sector_gives_right_bytes_or_an_error_and_is_repaired() {
    sweep(false);
}

#[test]
fn any_unreadable_sector_gives_right_bytes_or_an_error_and_is_repaired() {
    sweep(true);
}

#[test]
fn preening_restores_copies_and_gives_up_no_data() {
    let original = sample::clean(SHALLOW);
    let listing = list(&original).unwrap();
    for (place, role) in roles(&original, &listing) {
        let disk = copy(&original);
        overwrite(&disk, place);
        let before = list(&disk).unwrap();
        let is_data = matches!(role, Role::Data(..));
        assert_eq!(run(&disk, Mode::Preen).exit_code(), if is_data { 4 } else { 1 }, "{place}");
        assert_eq!(inspect(&disk).exit_code(), if is_data { 4 } else { 0 }, "{place}");
        assert_same(&before, &list(&disk).unwrap(), &place.to_string());
    }
}

#[test]
fn a_repair_of_copies_and_data_that_is_cut_can_be_run_again() {
    let disk = sample::clean(SHALLOW);
    let roles = roles(&disk, &list(&disk).unwrap());
    let fixed = roles.iter().filter(|(_, role)| **role == Role::Fixed).take(4);
    let node = roles.iter().filter(|(_, role)| **role == Role::Node).take(1);
    let data = roles.iter().filter(|(_, role)| matches!(role, Role::Data(..))).step_by(7);
    fixed.chain(node).chain(data).for_each(|(&place, _)| overwrite(&disk, place));
    cut_everywhere(&disk, "copies and data");
}

#[test]
fn a_full_filesystem_has_room_for_a_repair() {
    let disk = sample::clean(sample::DEEP);
    let filesystem = open(&disk, true).unwrap();
    let filler = sample::make(&filesystem, Ino::ROOT, "filler", FileKind::File);
    let size = filesystem.write(filler, 0, &vec![1; sample::SIZE as usize]).unwrap() as u64;
    assert!(matches!(filesystem.write(filler, size, &[1; 8192]), Err(Error::NoSpace)));
    filesystem.close().unwrap();
    overwrite(&disk, locate(filesystem.volume(), sample::extents(&filesystem, filler)[0].span.start));
    raw::destroy(&disk, &raw::nodes(&disk)[0]);
    let outcome = run(&disk, Mode::Repair);
    assert!(outcome.is_repaired && says(&outcome, "/filler: bytes 0 to 4095 are gone"));
    assert_clean(&disk, "full");
}

#[test]
fn losing_both_copies_of_the_map_is_reported_and_nothing_is_written() {
    let disk = sample::clean(SHALLOW);
    let superblock = (*raw::volume(&disk, false).superblock()).clone();
    (0..2).for_each(|copy| overwrite(&disk, superblock.record_places(Record::Map, copy).0));
    let disk = copy(&disk);
    let outcome = run(&disk, Mode::Repair);
    assert!(
        outcome.exit_code() == 4 && says(&outcome, "both copies of the cylinder map") && disk.writes() == 0
    );
}

#[test]
fn known_damage_is_never_called_clean_stops_no_boot_and_stays_listed_after_a_repair() {
    let disk = sample::clean(SHALLOW);
    let filesystem = open(&disk, true).unwrap();
    let ino = sample::file(&filesystem, Ino::ROOT, "photo", 20_000);
    overwrite(&disk, locate(filesystem.volume(), sample::extents(&filesystem, ino)[0].span.start));
    assert!(filesystem.read(ino, 0, 100, &mut <_>::default()).is_err());
    filesystem.close().unwrap();
    let quickly = |mode| crate::check::run(disk.clone(), mode, false, &()).unwrap().exit_code();
    let listed = || Report::in_full(&open(&disk, false).unwrap()).files;
    assert_eq!([Mode::ReadOnly, Mode::Preen, Mode::ReadOnly].map(quickly), [4, 1, 4]);
    assert_eq!(listed(), [(Some("/photo".into()), Loss::Data)]);
    assert_eq!([Mode::Repair, Mode::ReadOnly].map(quickly), [1, 0]);
    assert_eq!(listed(), [(Some("/photo".into()), Loss::Repaired)]);
    open(&disk, true).unwrap().acknowledge_health().unwrap();
    assert_eq!(listed(), []);
}

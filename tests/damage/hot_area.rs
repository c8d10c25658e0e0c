//! Whatever happens to the hot area or its table costs speed only.

use crate::check::Mode;
use crate::listing::list;
use crate::raw::{self, Disk, open, volume};
use crate::repairing::{assert_clean, run};
use crate::sample::{self, SHALLOW};
use annealfs::address::Slot;
use annealfs::fs::{FileKind, Ino};
use annealfs::layout::{HotRun, HotTable};
use annealfs::volume::{Context, Record};

fn hot_blocks(disk: &Disk) -> u64 {
    volume(disk, false).current_placement().hot.blocks()
}

#[test]
fn spoilt_copies_are_never_served_and_a_full_check_gives_them_up() {
    let disk = sample::clean(SHALLOW);
    let (expected, volume) = (list(&disk).unwrap(), volume(&disk, false));
    let placement = volume.current_placement();
    let slots = placement.hot.runs().iter().flat_map(|run| run.copy(placement.hot_area).blocks());
    slots.for_each(|slot| raw::overwrite(&disk, raw::locate(&volume, slot)));
    assert_eq!(crate::listing::list_as(&disk, Context::program(1)).unwrap(), expected);
    assert_clean(&disk, "with spoilt copies");
    assert!(hot_blocks(&disk) > 0);
    assert_eq!((run(&disk, Mode::Repair).exit_code(), hot_blocks(&disk)), (0, 0));
}

#[test]
fn a_table_that_is_lost_in_both_copies_counts_as_empty() {
    let disk = sample::crashed(SHALLOW);
    let (expected, superblock) = (list(&disk).unwrap(), (*volume(&disk, false).superblock()).clone());
    (0..2).for_each(|copy| raw::overwrite(&disk, superblock.record_places(Record::HotTable, copy).0));
    assert_eq!(list(&disk).unwrap(), expected);
    open(&disk, true).unwrap().close().unwrap();
    assert_eq!((list(&disk).unwrap(), hot_blocks(&disk)), (expected, 0));
    assert_clean(&disk, "with a new table");
}

/// A file of text, whose 300 blocks have their copies in three compressed frames.
fn with_frames() -> Disk {
    let disk = sample::formatted(Some(2 << 20));
    let filesystem = open(&disk, true).unwrap();
    let text = sample::make(&filesystem, Ino::ROOT, "text", FileKind::File);
    let lines: String = (0..300 * 128).map(|line| format!("{line:31}\n")).collect();
    filesystem.write(text, 0, lines.as_bytes()).unwrap();
    let homes = sample::extents(&filesystem, text).into_iter().map(|extent| extent.span);
    let table = HotTable::new(HotRun::lay_down(homes, Slot(0), 0)).unwrap();
    filesystem.volume().rearrange_hot(&table, &sample::Mover(&filesystem, &|| true)).unwrap();
    filesystem.close().unwrap();
    disk
}

#[test]
fn a_frame_that_is_spoilt_in_any_block_costs_only_its_own_copies() {
    let original = with_frames();
    let (expected, volume) = (list(&original).unwrap(), volume(&original, false));
    let stored: Vec<_> =
        volume.current_placement().hot_area.blocks().filter(|&it| volume.stores_copy(it)).collect();
    assert!((3..75).contains(&stored.len()) && hot_blocks(&original) == 300, "{} blocks", stored.len());
    for (block, is_unreadable) in stored.into_iter().zip([false, true].into_iter().cycle()) {
        let (disk, place) = (raw::copy(&original), raw::locate(&volume, block));
        if is_unreadable {
            disk.spoil(place.offset())
        } else {
            raw::overwrite(&disk, place)
        }
        assert_eq!(crate::listing::list_as(&disk, Context::program(1)).unwrap(), expected);
        assert_clean(&disk, "with a spoilt frame");
        assert_eq!(run(&disk, Mode::Repair).exit_code(), 0);
        assert!((300 - 128..300).contains(&hot_blocks(&disk)), "{} copies are left", hot_blocks(&disk));
        assert_eq!(list(&disk).unwrap(), expected);
    }
}

#[test]
fn a_repair_takes_a_lost_block_from_its_frame() {
    let disk = with_frames();
    let (expected, volume) = (list(&disk).unwrap(), volume(&disk, false));
    let homes = volume.current_placement().hot.runs()[0].home;
    for home in [homes.start, homes.start + (homes.len - 1)] {
        raw::overwrite(&disk, raw::locate(&volume, home));
    }
    assert_eq!(run(&disk, Mode::Repair).exit_code(), 1);
    assert_clean(&disk, "repaired");
    assert_eq!(list(&disk).unwrap(), expected);
}

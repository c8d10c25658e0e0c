//! Whatever happens to the hot area or its table costs speed only.

use crate::check::Mode;
use crate::listing::list;
use crate::raw::{self, Disk, open, volume};
use crate::repairing::{assert_clean, run};
use crate::sample::{self, SHALLOW};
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

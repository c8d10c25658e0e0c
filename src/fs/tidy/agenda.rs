//! Which regions a round must look at.

use super::reader::Reader;
use crate::fs::region::{Record, Region, SMALL_FILE_BLOCKS};
use crate::fs::tree::{Key, Kind};
use crate::fs::{Ino, Result};
use std::ops::ControlFlow;
use zerocopy::FromZeros;

/// As many regions as are ranked against each other. It bounds a round's memory.
pub const MOST_REGIONS: usize = 1 << 14;

fn unless(is_full: bool) -> ControlFlow<()> {
    if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

/// Some records, and the region at which to go on.
pub type Page = (Vec<(Region, Record)>, Option<Region>);

pub fn records(reader: &Reader, first: Region) -> Result<Page> {
    let mut found: Vec<(Region, Record)> = Vec::new();
    let changed = Record { state: Record::CHANGED, ..Record::new_zeroed() };
    let next = reader.scan(first.key(), Region(u64::MAX).key(), |key, value| {
        unless(found.len() >= MOST_REGIONS)?;
        if found.last().is_none_or(|(last, _)| last.0 < key.offset) {
            found.push((Region(key.offset), Record::decode(value).unwrap_or(changed)));
        }
        ControlFlow::Continue(())
    })?;
    Ok((found, next.map(|key| Region(key.offset))))
}

/// Every region of some inodes from `first` on, and the inode at which to go on.
pub fn all_regions(reader: &Reader, first: Ino) -> Result<(Vec<Region>, Option<Ino>)> {
    let (mut found, mut large) = (Vec::<Region>::new(), None);
    let last = Ino(u64::MAX).key(Kind::Entry, u64::MAX);
    let next = reader.scan(
        first.max(Ino::ROOT).key(Kind::Inode, 0),
        last,
        |Key { object, kind, offset }, value| {
            let (ino, is) = (Ino(object), |wanted: Kind| kind == wanted as u8);
            if is(Kind::Inode) {
                unless(found.len() >= MOST_REGIONS)?;
                large = crate::fs::Inode::decode(ino, value)
                    .filter(|it| it.blocks > SMALL_FILE_BLOCKS)
                    .map(|_| ino);
            }
            let of_file = (is(Kind::Extent) && large == Some(ino)).then(|| Region::of_block(ino, offset));
            let region = of_file.or(is(Kind::Entry).then(|| Region::of_entry(ino, offset)));
            found.extend(region.filter(|region| found.last().is_none_or(|last| last < region)));
            ControlFlow::Continue(())
        },
    )?;
    Ok((found, next.map(|key| Ino(key.object))))
}

//! A mirror of two emulated drives, beside one of them and beside btrfs's RAID 1.

use crate::aging::read_all;
use crate::contender::{Contender, Kind, Mode};
use crate::disk::Disk;
use crate::packages::write_large;
use crate::table::{self, Row};
use annealfs::console::interruption::Interruption;
use anyhow::Result;

fn measure(contender: &Contender) -> Result<Vec<Row>> {
    let mut rows = crate::cylinders::measure(contender)?;
    rows.push((
        "write 512 MiB".into(),
        contender.time(Mode::Timed, |root| write_large(&root.join("large"), 512))?,
    ));
    rows.push(("read 512 MiB".into(), contender.time(Mode::Timed, |root| read_all(&root.join("large")))?));
    Ok(rows)
}

pub fn compare(first: &Disk, with_btrfs: bool, interruption: &Interruption) -> Result<()> {
    let second = Disk::emulated()?;
    let all = [
        ("mirror", Kind::Annealfs, Some(&second)),
        ("one disk", Kind::Annealfs, None),
        ("btrfs", Kind::Btrfs, Some(&second)),
    ];
    let chosen = &all[..2 + usize::from(with_btrfs)];
    let columns = chosen
        .iter()
        .map(|&(_, kind, second)| measure(&Contender::format(kind, first, second, interruption)?));
    table::print(&chosen.iter().map(|it| it.0).collect::<Vec<_>>(), &columns.collect::<Result<Vec<_>>>()?);
    Ok(())
}

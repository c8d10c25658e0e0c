//! The disk with an SSD beside it, for which a file in memory stands in.

use crate::contender::{Contender, Kind, Mode, seconds};
use crate::disk::Disk;
use crate::packages::{self, sync};
use crate::process::run;
use crate::programs::{PROGRAMS, Programs};
use crate::support::programs::annealfs;
use crate::table::{self, Row};
use annealfs::console::interruption::Interruption;
use anyhow::Result;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use tempfile::NamedTempFile;

const MEMORY: &str = "/dev/shm";
const SSD_BYTES: u64 = 1 << 40;
const DIRECTORIES: u32 = 10_000;
const FILES_EACH: u32 = 100;

fn in_memory(bytes: u64) -> Result<NamedTempFile> {
    let file = NamedTempFile::new_in(MEMORY)?;
    file.as_file().set_len(bytes)?;
    Ok(file)
}

/// The SSD lasts as long as the result.
fn attach(disk: &Disk) -> Result<NamedTempFile> {
    let ssd = in_memory(SSD_BYTES)?;
    run(annealfs("attach").arg(disk.path()).arg("--ssd").arg(ssd.path())).map(|_| ssd)
}

/// Each program's learned start, and the same again at once.
fn starts(contender: &Contender) -> Result<[Vec<Row>; 2]> {
    let (programs, mut columns) = (Programs::new()?, [Vec::new(), Vec::new()]);
    contender.mounted(Mode::Untimed, packages::install)?;
    for (name, _) in PROGRAMS {
        contender.mounted(Mode::Timed, |root| programs.start(name, root, 1))?;
    }
    contender.rest()?;
    for (name, _) in PROGRAMS {
        contender.mounted(Mode::Timed, |root| {
            columns.iter_mut().try_for_each(|column| {
                seconds(|| programs.start(name, root, 1)).map(|time| column.push((name.into(), time)))
            })
        })?;
    }
    for column in &mut columns {
        column.push(("learned starts, in all".into(), column.iter().map(|row| row.1).sum()));
    }
    Ok(columns)
}

fn make_files(root: &Path) -> Result<()> {
    for directory in (0..DIRECTORIES).map(|number| root.join(number.to_string())) {
        fs::create_dir(&directory)?;
        (0..FILES_EACH)
            .try_for_each(|file| File::create(directory.join(format!("file-{file}"))).map(drop))?;
    }
    sync(root)
}

fn list(contender: &Contender) -> Result<Vec<Row>> {
    let time = contender.time(Mode::Timed, |root| run(Command::new("du").arg("-s").arg(root)).map(drop))?;
    Ok(vec![("stat a million files".into(), time)])
}

pub fn compare(disk: &Disk, interruption: &Interruption) -> Result<()> {
    let fresh = |disk| Contender::format(Kind::Annealfs, disk, None, interruption);
    println!("\nA file of 1 TiB in {MEMORY} stands in for the SSD. A real one takes longer for each read.");
    let (contender, ssd) = (fresh(disk)?, attach(disk)?);
    table::print(&["with SSD", "warm"], &starts(&contender)?);
    drop(ssd);

    let contender = fresh(disk)?;
    contender.mounted(Mode::Untimed, make_files)?;
    let aided = attach(disk).and_then(|_ssd| list(&contender))?;
    let memory = Disk::InMemory(in_memory(0)?);
    let contender = Contender::format(Kind::Annealfs, &memory, None, interruption)?;
    contender.mounted(Mode::Untimed, make_files)?;
    table::print(&["with SSD", "in memory"], &[aided, list(&contender)?]);

    let (contender, ssd) = (fresh(disk)?, attach(disk)?);
    let aided = crate::everyday::measure(&contender)?;
    drop(ssd);
    table::print(&["with SSD", "without"], &[aided, crate::everyday::measure(&fresh(disk)?)?]);
    Ok(())
}

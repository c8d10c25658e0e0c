//! Random reads of tables that lie far apart. No start repeats another, so only moving cylinders can help.

use crate::contender::{Contender, Mode};
use crate::packages::{spread, write_large};
use crate::table::Row;
use anyhow::Result;
use rand::prelude::*;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

const TABLES: u64 = 8;
const TABLE_MIB: u64 = 64;
const READS: usize = 500;

fn query(root: &Path, seed: u64) -> Result<()> {
    let open = |table| {
        let file = File::open(root.join(format!("table{table}")))?;
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random)?;
        Ok(file)
    };
    let (tables, mut random) =
        ((0..TABLES).map(open).collect::<Result<Vec<_>>>()?, StdRng::seed_from_u64(seed));
    for _ in 0..READS {
        let (table, page) = (random.random_range(0..tables.len()), random.random_range(0..TABLE_MIB << 8));
        tables[table].read_exact_at(&mut [0; 4096], page * 4096)?;
    }
    Ok(())
}

pub fn measure(contender: &Contender) -> Result<Vec<Row>> {
    contender.mounted(Mode::Untimed, |root| {
        spread(root, TABLES, |table| write_large(&root.join(format!("table{table}")), TABLE_MIB))
    })?;
    let before_s = contender.time(Mode::Timed, |root| query(root, 0))?;
    (1..9).try_for_each(|seed| contender.mounted(Mode::Untimed, |root| query(root, seed)))?;
    contender.rest()?;
    let after_s = contender.time(Mode::Timed, |root| query(root, 9))?;
    Ok(vec![("500 reads of far-apart tables".into(), before_s), ("  after a round".into(), after_s)])
}

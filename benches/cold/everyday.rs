//! Work that changes things, each step timed until all of it is durable.

use crate::aging::{overwrite, write_tree};
use crate::contender::{Contender, Mode};
use crate::packages::{NOISE, sync, write_large};
use crate::process::run;
use crate::support::image::Scratch;
use crate::table::Row;
use anyhow::Result;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;

/// Work in a mount's root, given a tree to copy.
type Work = fn(&Path, &Path) -> Result<()>;

const STEPS: [(&str, Work); 7] = [
    ("write 256 MiB", |root, _| write_large(&root.join("large"), 256)),
    ("overwrite 500 blocks at random", |root, _| overwrite(&root.join("large"), 500)),
    ("append and fsync 50 times", |root, _| append(&root.join("log"))),
    ("copy a tree of 2000 files in", |root, tree| {
        run(Command::new("cp").arg("-a").arg(tree).arg(root.join("tree"))).map(drop)
    }),
    ("stat the tree", |root, _| run(Command::new("du").arg("-s").arg(root.join("tree"))).map(drop)),
    ("delete the tree", |root, _| Ok(fs::remove_dir_all(root.join("tree"))?)),
    ("make 20,000 empty files", |root, _| {
        Ok((0..20_000).try_for_each(|file| File::create(root.join(file.to_string())).map(drop))?)
    }),
];

fn append(path: &Path) -> Result<()> {
    let mut file = File::create(path)?;
    Ok((0..50).try_for_each(|_| file.write_all(&NOISE[..4096]).and_then(|()| file.sync_data()))?)
}

pub fn measure(contender: &Contender) -> Result<Vec<Row>> {
    let (tree, mut rows) = (Scratch::default(), Vec::new());
    write_tree(&tree)?;
    for (name, step) in STEPS {
        rows.push((
            name.to_owned(),
            contender.time(Mode::Timed, |root| step(root, &tree).and_then(|()| sync(root)))?,
        ));
    }
    let mean_s = (rows.iter().map(|(_, seconds)| seconds.ln()).sum::<f64>() / rows.len() as f64).exp();
    rows.push(("everyday work: geometric mean".into(), mean_s));
    Ok(rows)
}

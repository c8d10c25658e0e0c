//! What one start teaches, and whether that outlives an upgrade. No two starts read quite the same.

use crate::contender::{Contender, Mode, seconds};
use crate::packages;
use crate::programs::{PROGRAMS, Programs};
use crate::table::Row;
use anyhow::Result;

pub fn measure(contender: &Contender) -> Result<Vec<Row>> {
    let programs = Programs::new()?;
    // For each program, a cold start and the same again at once.
    let start_each = |seed: u64| -> Result<Vec<(f64, f64)>> {
        let twice = |name| {
            contender.mounted(Mode::Timed, |root| {
                let start = || seconds(|| programs.start(name, root, seed));
                Ok((start()?, start()?))
            })
        };
        PROGRAMS.into_iter().map(|(name, _)| twice(name)).collect()
    };
    contender.mounted(Mode::Untimed, packages::install)?;
    let first = start_each(1)?;
    contender.rest()?;
    let second = start_each(2)?;
    contender.mounted(Mode::Untimed, packages::upgrade)?;
    contender.rest()?;
    let upgraded = start_each(3)?;

    let rows = PROGRAMS.into_iter().enumerate().flat_map(|(at, (name, _))| {
        [
            ("first start", first[at].0),
            ("second start", second[at].0),
            ("after an upgrade", upgraded[at].0),
            ("warm", second[at].1),
        ]
        .map(|(step, seconds)| (format!("{name}: {step}"), seconds))
    });
    Ok(rows.collect())
}

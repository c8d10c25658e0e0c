//! Shows that the power cuts can fail a test: without any one flush, they do. With all of
//! them, these same cuts pass in `scenarios`.

use crate::rig::{Cuts, Event, MIB, Site, Tape, for_seeds, open, options, superblock};
use crate::scenarios::{self, furnished};
use annealfs::fs::{self, Ino};
use annealfs::volume::{self, CopyState, Record};
use anyhow::{Result, ensure};
use std::collections::BTreeSet;
use std::sync::Arc;

fn sites(tape: &Tape) -> impl Iterator<Item = Site> {
    let site = |event| if let Event::Flush(site) = event { Some(site) } else { None };
    tape.events().into_iter().filter_map(site)
}

/// A new filesystem being made over one that holds files.
fn formatting_again() -> Arc<Tape> {
    let mut old = furnished(0);
    old.remount();
    let tape = Tape::new(old.tape.disk.copy());
    fs::format(tape.clone(), &superblock(16 * MIB, 1), (0, 0), [1; 16], options(true)).unwrap();
    tape
}

fn cut_formatting(tape: &Tape, cuts: Cuts) -> Result<()> {
    cuts.play(tape, 0, |time, disk| {
        for outcome in cuts.outcomes(time) {
            let is_done = time == tape.now();
            let filesystem = match open(Arc::new(disk.after_power_cut(outcome)), false) {
                Err(fs::Error::Volume(volume::Error::NotAnnealfs)) if !is_done => continue,
                other => other?,
            };
            let volume = filesystem.volume();
            let is_new = volume.superblock().uuid == superblock(16 * MIB, 1).uuid;
            ensure!(is_new || !is_done, "the old filesystem came back");
            ensure!(filesystem.entries(Ino::ROOT).count() == usize::from(!is_new), "the two are mixed");
            ensure!(Record::ALL.iter().all(|&record| volume.record_state(record) == [CopyState::Current; 2]));
        }
        Ok(())
    })
}

#[test]
fn formatting_cut_after_any_write_leaves_the_old_filesystem_the_new_or_none() {
    for_seeds(2, |seed| cut_formatting(&formatting_again(), Cuts::everywhere(seed)).unwrap());
}

#[test]
fn without_any_one_flush_a_power_cut_does_harm() {
    let formatting = formatting_again();
    let run = |scenario: &fn(&mut _)| {
        let mut session = furnished(0);
        scenario(&mut session);
        session
    };
    let sessions: Vec<_> = scenarios::ALL.iter().map(run).collect();
    let tapes = sessions.iter().map(|session| &session.tape).chain([&formatting]);
    let all: BTreeSet<Site> = tapes.flat_map(|tape| sites(tape)).collect();
    assert!(all.len() > 2, "a layer that passes flushes on hides its callers: {all:?}");
    for site in all {
        let cuts = Cuts { ignored: Some(site), ..Cuts::everywhere(0) };
        let asks = |session: &&crate::rig::Session| sites(&session.tape).any(|other| other == site);
        let harm = sessions.iter().filter(asks).find_map(|session| cuts.check(&[session]).err());
        // Only a cut that loses all three superblocks does harm, and few do.
        let harm = harm
            .or_else(|| (0..32).find_map(|seed| cut_formatting(&formatting, Cuts { seed, ..cuts }).err()));
        println!("without {site}: {:#}", harm.unwrap_or_else(|| panic!("no test needs the flush at {site}")));
    }
}

//! Scrubs beside programs that change everything.

use crate::rig::{Rig, assert_found};
use crate::support::noise;
use annealfs::fs::{FileKind, New, Update};
use parking_lot::Mutex;
use rand::prelude::*;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Changes one of the first 250 files, so that blocks and nodes are freed and used again.
fn churn(rig: &Rig, random: &mut StdRng) {
    let number = random.random_range(0..250);
    let (ino, name) = (rig.file(number), number.to_string());
    let data = noise(random.random(), random.random_range(1..30_000));
    match random.random_range(0..12) {
        0..=3 => drop(rig.fs.write(ino, random.random_range(0..40_000), &data).unwrap()),
        4 | 5 => drop(rig.fs.write(ino, rig.fs.inode(ino).unwrap().size, &data[..data.len() % 900]).unwrap()),
        6 => _ = rig.fs.update(ino, &Update { size: Some(data.len() as u64), ..Update::default() }).unwrap(),
        7 => rig.fs.store().checkpoint().unwrap(),
        _ => {
            rig.fs.unlink(rig.directory(), name.as_bytes()).unwrap();
            let new =
                rig.fs.create(rig.directory(), name.as_bytes(), &New::of(FileKind::File, 0o644)).unwrap();
            rig.fs.write(new.ino, 0, &data).unwrap();
        }
    }
}

#[test]
fn changes_at_every_pause_raise_no_alarm_and_hide_no_damage() {
    for seed in 0..4 {
        let (rig, random) = (Rig::new(), Mutex::new(StdRng::seed_from_u64(seed)));
        rig.garble(rig.block(277, 3));
        let between = || {
            (0..5).for_each(|_| churn(&rig, &mut random.lock()));
            true
        };
        let (_, found) = rig.scrub_with(&between).unwrap();
        assert_found(&found.iter().map(|it| it.to_string()).collect::<Vec<_>>(), &["/files/277: "]);
    }
}

#[test]
fn mending_nodes_under_a_writer_and_its_checkpoints_leaves_both_copies_right() {
    let (rig, is_done) = (Rig::new(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut random = StdRng::seed_from_u64(9);
            while !is_done.load(SeqCst) {
                churn(&rig, &mut random);
            }
        });
        let scrubs = (0..20).map(|round| {
            // Neither node can be freed, and the writer keeps changing the root.
            [rig.root(), rig.leaf(275)].into_iter().for_each(|node| rig.garble(node.copies()[round % 2]));
            let (outcome, _) = rig.scrub_with(&|| true).unwrap();
            rig.fs.store().checkpoint().unwrap();
            outcome
        });
        let outcomes: Vec<_> = scrubs.collect();
        is_done.store(true, SeqCst);
        assert!(outcomes.iter().all(|it| it.unmended == 0 && it.mended <= 2), "{outcomes:?}");
        assert!(outcomes.iter().any(|it| it.mended > 0));
    });
    assert_found(&rig.reopened(true).scrub(), &[]);
}

#[test]
fn a_scrub_stops_when_it_is_told_to() {
    let (rig, pauses) = (Rig::new(), Mutex::new(0..3));
    let error = rig.scrub_with(&|| pauses.lock().next().is_some()).unwrap_err();
    assert!(error.to_string().contains("stopped before its end"));
}

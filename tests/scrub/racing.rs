//! Scrubs beside programs that change everything.

use crate::rig::{Between, Rig, assert_found};
use crate::rounds::teach;
use crate::support::noise;
use annealfs::fs::{FileKind, New, Update};
use annealfs::scrub::{self, Event};
use annealfs::volume::Context;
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
        assert_eq!((rig.counts(), rig.damaged_files()), ([0, 0, 1, 0], vec!["/files/277".into()]));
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

#[test]
fn a_scrub_that_is_stopped_anywhere_goes_on_after_a_remount_and_misses_nothing() {
    let mut rig = Rig::new();
    [(1, 0), (151, 1), (299, 9)].into_iter().for_each(|(file, block)| rig.garble(rig.block(file, block)));
    let (whole, mut resumed) = (rig.scrub_with(&|| true).unwrap().0.checked_bytes, 0);
    for stop in (1..).step_by(3) {
        rig.fs.volume().health().damage().files.clear();
        let pauses = Mutex::new(0..stop);
        if rig.scrub_with(&|| pauses.lock().next().is_some()).is_ok() {
            break;
        }
        rig = rig.reopened(true);
        let (first, found) = (Mutex::new(None), Mutex::new(Vec::new()));
        let tell = |event| match event {
            Event::Progress { done, .. } => _ = first.lock().get_or_insert(done),
            Event::Found(finding) => found.lock().push(finding.to_string()),
        };
        let outcome = scrub::resume(&rig.fs, &Between(&rig.fs, &|| true), &tell).unwrap();
        assert_found(&found.lock(), &["/files/1: ", "/files/151: ", "/files/299: "]);
        assert_eq!((outcome.checked_bytes, outcome.unmended), (whole, 3), "stopped at {stop}");
        resumed += usize::from(*first.lock() > Some(0));
    }
    assert!(resumed > 2 && scrub::Report::at_a_glance(&rig.fs).scrubbed_bytes.is_none());
}

#[test]
fn readers_beside_a_writer_and_its_rounds_find_no_fault_on_a_sound_disk() {
    let (rig, is_done) = (Rig::new(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (reader, mut random) = (rig.fs.serving(Context::program(7)), StdRng::seed_from_u64(1));
            while !is_done.load(SeqCst) {
                let Ok(file) =
                    rig.fs.lookup(rig.directory(), random.random_range(0..250).to_string().as_bytes())
                else {
                    continue;
                };
                let read = reader.read(file.ino, 0, 1 << 20, &mut <_>::default()).map(drop);
                assert!(!matches!(read, Err(annealfs::fs::Error::Volume(_))), "{read:?}");
            }
        });
        let mut random = StdRng::seed_from_u64(2);
        for _ in 0..10 {
            teach(&rig, (0..80).map(|_| random.random_range(0..250)));
            (0..60).for_each(|_| churn(&rig, &mut random));
        }
        is_done.store(true, SeqCst);
    });
    assert_found(&rig.scrub(), &[]);
    assert_eq!(rig.counts(), [0; 4]);
}

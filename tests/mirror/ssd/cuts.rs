//! The promises, when the disk and the SSD lose power after different requests.

use super::{aided, fill, filled, status};
use crate::audit::{audit, check_copies};
use crate::judge::{allowed, play, seeds};
use crate::rig::{Images, Run, Tape, open};
use annealfs::volume::SsdStatus;
use anyhow::{Result, ensure};

/// The files are as promised, and every copy is right. Returns how the SSD was found.
fn judge(run: &Run, time: usize, images: Images) -> Result<Option<SsdStatus>> {
    let tape = Tape::new(images);
    let seen = allowed(run, time, &open(aided(&tape), false)?)?;
    ensure!(tape.now() == 0, "a read-only opening wrote");
    let filesystem = open(aided(&tape), true)?;
    let found = filesystem.volume().ssd_status();
    ensure!(allowed(run, time, &filesystem)? == seen, "a read-only opening showed another state");
    check_copies(&filesystem)?;
    filesystem.close()?;
    audit(&open(tape.alone(0), false)?, tape.disk(0).device).map(|()| found)
}

fn work(run: &mut Run) {
    for seed in [3, 5] {
        run.work(seed);
        fill(&run.filesystem);
    }
    run.filesystem.close().unwrap();
}

#[test]
fn a_cut_after_any_request_keeps_what_was_promised_and_what_the_ssd_holds() {
    let mut run = filled();
    work(&mut run);
    for seed in seeds() {
        play(&run.tape, 0..usize::MAX, seed, |time, images| {
            let found = judge(&run, time, images)?.unwrap();
            ensure!(found.times_emptied == 0 && found.habit_bytes > 0, "it has lost its content: {found:?}");
            Ok(())
        })
        .unwrap();
    }
}

#[test]
fn an_ssd_that_dies_at_any_request_goes_unnoticed_and_is_not_trusted_when_it_returns() {
    let (start, mut emptied) = (filled(), 0);
    for life in 1.. {
        let mut run = Run::on(start.tape.copy(), start.model.clone(), aided);
        run.tape.lives.lock()[1] = life;
        work(&mut run);
        if run.tape.lives.lock()[1] > 0 {
            break;
        }
        assert!(!status(&run.filesystem).in_use);
        let death = run.tape.events.lock().iter().rposition(|event| event.0 == 1).unwrap();
        for time in [1, 4, 9, 20, 1000].map(|later| run.tape.now().min(death + later)) {
            play(&run.tape, time..time + 1, life, |time, images| {
                judge(&run, time, images).map(|found| emptied += found.unwrap().times_emptied)
            })
            .unwrap();
        }
    }
    assert!(emptied > 20, "it was out of date only {emptied} times");
}

#[test]
fn attaching_and_detaching_cut_after_any_request_lose_nothing() {
    let run = Run::lone();
    run.filesystem.volume().attach_ssd(run.tape.disk(1)).unwrap();
    fill(&run.filesystem);
    run.filesystem.detach_ssd(&crate::rig::Mover(&run.filesystem, (|| true).into())).unwrap();
    let mut held = Vec::new();
    play(&run.tape, 0..usize::MAX, 1, |time, images| {
        judge(&run, time, images).map(|found| held.push(found.map(|it| it.habit_bytes > 0)))
    })
    .unwrap();
    held.dedup();
    assert!(held.starts_with(&[None]) && held.contains(&Some(true)) && held.ends_with(&[None]), "{held:?}");
}

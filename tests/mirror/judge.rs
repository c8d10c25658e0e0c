//! Cutting the power at points of a recorded run, and judging what the two disks then give.

use crate::check::{self, Mode};
use crate::model::{Snapshot, difference};
use crate::rig::{Images, Run, Tape, catch_up, open, standings};
use crate::subject::snapshot;
use annealfs::device::MemoryDevice;
use annealfs::fs::{FileKind, Filesystem, Ino, New};
use annealfs::volume::{Context, Membership, Standing};
use anyhow::{Context as _, Result, bail, ensure};
use std::ops::Range;
use std::sync::Arc;

/// Calls `visit` with each of `times` and with the disks as a cut then leaves them, each with its own losses.
pub fn play(
    tape: &Tape,
    times: Range<usize>,
    seed: u64,
    mut visit: impl FnMut(usize, Images) -> Result<()>,
) -> Result<()> {
    let (disks, events) = (tape.start.each_ref().map(MemoryDevice::copy), tape.events.lock().clone());
    for ((disk, event), time) in events.iter().zip(1..times.end) {
        event.apply(&disks[*disk])?;
        if time >= times.start {
            // Sixteen consecutive times go through every pair of the four kinds of loss.
            let loss = seed * 7 + time as u64;
            let cut = [disks[0].after_power_cut(loss), disks[1].after_power_cut(loss / 4 + (seed << 8))];
            visit(time, cut)
                .with_context(|| format!("cut after event {time} of {}, seed {seed}", events.len()))?;
        }
    }
    Ok(())
}

pub fn files(filesystem: &Filesystem) -> Result<Snapshot> {
    // As a program, so that the hot area is served.
    Ok(snapshot(&filesystem.serving(Context::program(1)), Ino::ROOT)?)
}

/// The files, if they are in a state that a cut at `time` may leave.
pub fn allowed(run: &Run, time: usize, filesystem: &Filesystem) -> Result<Snapshot> {
    let (found, allowed) = (files(filesystem)?, run.states.allowed(time));
    let is_partial = || allowed.windows(2).any(|pair| pair[1].is_approached_by(pair[0], &found));
    if allowed.iter().any(|state| state.snapshot == found) || is_partial() {
        return Ok(found);
    }
    bail!("against the promised state, {}", difference(&allowed[0].snapshot, &found).unwrap_or_default())
}

/// Catches up and unmounts. Each disk alone must then hold `expected`, and pass fsck.
pub fn finish(tape: &Arc<Tape>, filesystem: &Filesystem, expected: &Snapshot) -> Result<()> {
    catch_up(filesystem)?;
    filesystem.close()?;
    ensure!(standings(filesystem).iter().all(|&it| it == Standing::Whole), "{:?}", standings(filesystem));
    for disk in 0..standings(filesystem).len() {
        let found = files(&open(tape.alone(disk), false)?).with_context(|| format!("disk {disk} alone"))?;
        ensure!(found == *expected, "disk {disk} alone: {:?}", difference(expected, &found));
        let problems = check::run(tape.alone(disk), Mode::ReadOnly, true, &())?.problems;
        ensure!(problems.is_empty(), "on disk {disk} fsck finds {problems:?}");
    }
    Ok(())
}

fn membership(tape: &Arc<Tape>, disk: usize) -> Option<Membership> {
    Membership::read(&tape.disk(disk)).ok().flatten()
}

/// Both together give what was promised, read-only and writable. Returns the tape of that recovery.
pub fn together(run: &Run, time: usize, images: Images) -> Result<Arc<Tape>> {
    let tape = Tape::new(images);
    let disks = match [0, 1].map(|disk| membership(&tape, disk).is_some()) {
        [true, true] => tape.both(time % 2),
        _ => annealfs::volume::Disks { may_be_alone: false, ..tape.alone(0) },
    };
    let seen = allowed(run, time, &open(disks.clone(), false)?).context("read-only")?;
    ensure!(tape.now() == 0, "a read-only opening wrote");
    let filesystem = open(disks, true)?;
    ensure!(files(&filesystem)? == seen, "a read-only opening showed another state");
    finish(&tape, &filesystem, &seen).map(|()| tape)
}

/// One disk that lacks nothing gives what was promised by itself, is written, and then brings the other up to date.
pub fn apart(run: &Run, time: usize, images: Images) -> Result<()> {
    let tape = Tape::new(images);
    let is_ahead = |disk| membership(&tape, disk).is_some_and(|it| it.is_ahead());
    let disk = [0, 1].into_iter().find(|&disk| is_ahead(disk)).unwrap_or(time / 2 % 2);
    let filesystem = open(tape.alone(disk), true)?;
    allowed(run, time, &filesystem).with_context(|| format!("disk {disk} alone"))?;
    let file = filesystem.create(Ino::ROOT, b"apart", &New::of(FileKind::File, 0o644))?;
    filesystem.write(file.ino, 0, &[7; 6000])?;
    let expected = files(&filesystem)?;
    filesystem.sync()?;
    let cut = Tape::new(tape.disks.each_ref().map(|disk| disk.after_power_cut(time as u64)));
    finish(&cut, &open(cut.both(time % 2), true)?, &expected).context("after its partner's return")
}

/// Judges a cut after each of `times`, with both disks and with one.
pub fn everywhere(run: &Run, times: Range<usize>, seed: u64) {
    play(&run.tape, times.clone(), seed, |time, images| together(run, time, images).map(drop)).unwrap();
    play(&run.tape, times, seed + 1, |time, images| apart(run, time, images)).unwrap();
}

/// One seed, or as many as `ANNEALFS_ROUNDS` says.
pub fn seeds() -> impl Iterator<Item = u64> {
    (0..std::env::var("ANNEALFS_ROUNDS").map_or(1, |rounds| rounds.parse().unwrap()))
        .map(|round: u64| 2 * round)
}

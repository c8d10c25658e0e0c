//! Cutting the power at points of a recorded run, and judging what recovery makes of each.

use super::audit::{audit, check_image};
use super::session::Mover;
use super::{Event, Session, Site, Tape, open, options, subject};
use crate::model::{Model, Snapshot, difference};
use annealfs::device::MemoryDevice;
use annealfs::fs::Filesystem;
use annealfs::volume::{CopyState, Record, Volume};
use anyhow::{Context, Result, bail, ensure};
use std::cell::RefCell;
use std::sync::Arc;

/// As many as [`MemoryDevice::after_power_cut`] has kinds of loss.
const OUTCOMES: u64 = 4;

#[derive(Clone, Copy)]
pub struct Cuts {
    pub seed: u64,
    /// The power is cut after one event in so many.
    pub stride: usize,
    /// A flush that does nothing.
    pub ignored: Option<Site>,
}

impl Cuts {
    pub fn everywhere(seed: u64) -> Self {
        Self { seed, stride: 1, ignored: None }
    }

    /// Plays a tape, and from the time `first` on calls `visit` with the time and the disk.
    pub fn play(
        self,
        tape: &Tape,
        first: usize,
        mut visit: impl FnMut(usize, &MemoryDevice) -> Result<()>,
    ) -> Result<()> {
        let (disk, events) = (tape.start.copy(), tape.events());
        for (event, time) in events.iter().zip(1..) {
            if !matches!(event, Event::Flush(site) if Some(*site) == self.ignored) {
                event.apply(&disk)?;
            }
            if time >= first && (events.len() - time).is_multiple_of(self.stride) {
                visit(time, &disk).with_context(|| format!("cut after event {time} of {}", events.len()))?;
            }
        }
        Ok(())
    }

    /// The seeds of the losses to try at a time: one of each kind, in an order that varies.
    pub fn outcomes(self, time: usize) -> std::ops::Range<u64> {
        let first = (self.seed << 32) + time as u64 * (OUTCOMES + 1);
        first..first + OUTCOMES
    }

    /// Cuts the run that these sessions shared. For one loss at each point, the recovery is itself
    /// cut after each of its events. Only the first session may have moved cylinders.
    pub fn check(self, sessions: &[&Session]) -> Result<()> {
        let first = sessions.iter().map(|session| session.first_cut).max().unwrap_or(0);
        self.play(&sessions[0].tape, first, |time, disk| {
            for outcome in self.outcomes(time).skip(1) {
                check_records(disk.after_power_cut(outcome))?;
                recover(sessions, time, disk.after_power_cut(outcome))?;
            }
            let (outcome, again) = (self.outcomes(time).start, Self { stride: 1, ..self });
            let recovery = Tape::new(disk.after_power_cut(outcome));
            look_without_writing(sessions, time, &recovery)?;
            open(recovery.clone(), true)?;
            again
                .play(&recovery, 0, |later, disk| {
                    recover(sessions, time, disk.after_power_cut(outcome + later as u64)).map(drop)
                })
                .context("in the recovery")
        })
    }
}

/// A cut may leave a copy of a record behind, but must not make it look damaged.
fn check_records(disk: MemoryDevice) -> Result<()> {
    let volume = Volume::open(Arc::new(disk), options(false))?;
    for record in Record::ALL {
        ensure!(
            !volume.record_state(record).contains(&CopyState::Damaged),
            "the {} is damaged",
            record.name()
        );
    }
    Ok(())
}

fn look_without_writing(sessions: &[&Session], time: usize, tape: &Arc<Tape>) -> Result<()> {
    let filesystem = open(tape.clone(), false)?;
    sessions.iter().try_for_each(|session| judge(session, time, &filesystem).map(drop))?;
    filesystem.close()?;
    check_image(tape.clone())?;
    ensure!(tape.now() == 0, "a read-only open wrote to the disk");
    Ok(())
}

/// Returns what a session's directory holds, and the model of that unless a write was cut short.
fn judge(session: &Session, time: usize, filesystem: &Filesystem) -> Result<(Snapshot, Option<Model>)> {
    let found = subject::snapshot(filesystem, session.subject.home)?;
    let allowed = session.states.allowed(time);
    if let Some(state) = allowed.iter().find(|state| state.snapshot == found) {
        return Ok((found, Some(state.model.clone())));
    }
    if allowed.windows(2).any(|pair| pair[1].is_approached_by(pair[0], &found)) {
        return Ok((found, None));
    }
    let difference = difference(&allowed[0].snapshot, &found).unwrap_or_default();
    bail!("none of {} allowed states was found; against the promised one, {difference}", allowed.len())
}

/// Opens a disk as it was left at `time`, finishes its plan, and checks everything. Returns the
/// first session's model, unless a write was cut short.
pub fn recover(sessions: &[&Session], time: usize, disk: MemoryDevice) -> Result<Option<Model>> {
    let disk = Arc::new(disk);
    let filesystem = open(disk.clone(), true)?;
    let judged = sessions.iter().map(|session| judge(session, time, &filesystem));
    let (found, model) = judged.collect::<Result<Vec<_>>>()?.swap_remove(0);
    let volume = filesystem.volume();
    if !volume.progress().pending.is_empty() {
        volume.run_exchanges(&Mover(&filesystem, RefCell::new(|| true)))?;
        let after = subject::snapshot(&filesystem, sessions[0].subject.home)?;
        ensure!(after == found, "finishing the plan changed a file");
    }
    let map = volume.current_placement().map;
    ensure!(sessions[0].maps.allowed(time).contains(&&*map), "the plan did not go on to its end");
    audit(&filesystem, disk)?;
    Ok(model)
}

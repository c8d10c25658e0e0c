//! The long work on a mirror's disks. It takes the turn of a round, so no disk moves meanwhile.

use super::pace::{Pace, Urgency};
use super::{Adapter, Stage};
use crate::scrub;
use crate::volume::{Error, Result, Seat, Standing, shown};
use std::time::Duration;

/// Copying that has given way to other work asks for the turn again after this long.
const PAUSE: Duration = Duration::from_millis(100);

impl Adapter {
    /// Brings a stale disk up to date, if there is one and the volume can be written.
    pub(super) fn copy_missed(&self, pace: &Pace) -> Result<()> {
        if !self.volume.has_stale_disk() || self.volume.check_writable().is_err() {
            return Ok(());
        }
        pace.begin(Stage::Copying { done: 0, total: 0 });
        scrub::catch_up(&self.filesystem, pace, &|done, total| pace.advance(Stage::Copying { done, total }))?;
        log::info!("both disks of the mirror are up to date");
        Ok(())
    }

    /// Runs `work` while no round, scrub or copying is in hand.
    pub fn between_rounds<T>(&self, work: impl FnOnce() -> T) -> T {
        let _turn = self.turn.request();
        work()
    }

    /// Makes a mirror whole now. `watch` is told of progress, and `false` stops it.
    pub fn catch_up(&self, watch: &(dyn Fn(Stage) -> bool + Sync)) -> Result<()> {
        self.between_rounds(|| self.copy_missed(&Pace::new(self, Urgency::Requested, watch)))?;
        self.volume.check_writable()?;
        match self.volume.disks().into_iter().find(|disk| disk.standing != Standing::Whole) {
            Some(disk) => {
                Err(Error::Invalid(format!("{} has failed; see `annealfs health`", shown(&disk.path))))
            }
            None => Ok(()),
        }
    }

    /// Brings a stale disk up to date with nobody waiting for that. It gives way to any other work.
    pub fn catch_up_unasked(&self) {
        let activity = self.volume.activity();
        while activity.sleep(PAUSE) && self.filesystem.is_attached() {
            let _turn = self.turn.take_unasked();
            let pace = Pace::new(self, Urgency::Unasked, &|_| true).hurried();
            match activity.sleep(Duration::ZERO).then(|| self.copy_missed(&pace)) {
                None | Some(Err(Error::Stopped)) => {}
                Some(Err(error)) => return log::error!("the mirror could not be made whole: {error}"),
                Some(Ok(())) => return,
            }
        }
    }

    /// Lets go of the disk in `seat`, once the other has been found to have all that it has.
    pub fn detach(&self, seat: Seat, watch: &(dyn Fn(Stage) -> bool + Sync)) -> Result<()> {
        let _turn = self.turn.request();
        self.volume.check_writable()?;
        let (pace, disks) = (Pace::new(self, Urgency::Requested, watch), self.volume.disks());
        let staying = disks.iter().find(|disk| disk.seat != seat && disk.standing == Standing::Whole);
        if let Some(staying) = staying.filter(|_| self.volume.may_hold_good_copies(seat)) {
            pace.begin(Stage::Scrubbing { done: 0, total: 0 });
            let progress = |done, total| pace.advance(Stage::Scrubbing { done, total });
            if let blocks @ 1.. = scrub::check_alone(&self.filesystem, staying.seat, &pace, &progress)? {
                return Err(Error::Invalid(format!(
                    "that disk has the only good copy of {blocks} blocks, which {} does not keep; detach that one instead",
                    shown(&staying.path)
                )));
            }
        }
        self.filesystem.store().checkpoint()?;
        self.volume.detach(seat)
    }
}

//! Filling the SSD. It is done just after the disk was in use, so it never wakes that.

use super::pace::{Pace, Urgency};
use super::{Adapter, Stage};
use crate::volume::{Rank, Result};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// Nodes that were written are copied after this long without a request. By then they are at home.
const QUIET: Duration = Duration::from_millis(1500);

impl Adapter {
    /// A round's work on the SSD, if there is one.
    pub(super) fn fill_ssd(&self, pace: &Pace) -> Result<()> {
        if !self.volume.has_ssd() {
            return Ok(());
        }
        pace.begin(Stage::FillingSsd);
        let (filesystem, now_s) = (&self.filesystem, super::now_s(&self.volume));
        let mut habits = self.keeper.memory().library.habits.clone();
        habits.retain(|habit| !habit.is_scan);
        habits.sort_by(|left, right| right.worth(now_s).total_cmp(&left.worth(now_s)));
        let mut has_room = filesystem.copy_tree_to_ssd(pace)?;
        for habit in filesystem.weed_ssd(&habits, pace)? {
            has_room = has_room && filesystem.copy_habit_to_ssd(habit, Rank::Habit, pace)?;
        }
        let again = self.keeper.memory().glances.again.clone();
        if has_room && !again.packed.is_empty() {
            filesystem.copy_habit_to_ssd(&again, Rank::File, pace)?;
            // What found no room is asked for again when it is next read.
            self.keeper.remember(|memory| memory.glances.again = <_>::default())?;
        }
        self.volume.store_ssd();
        self.volume.note_ssd_filled();
        Ok(())
    }

    /// Fills the SSD now. `watch` is told of progress, and `false` stops it.
    pub fn fill_ssd_now(&self, watch: &(dyn Fn(Stage) -> bool + Sync)) -> Result<()> {
        self.between_rounds(|| {
            self.learner.digest(true);
            self.fill_ssd(&Pace::new(self, Urgency::Requested, watch))
        })
    }

    pub fn detach_ssd(&self, watch: &(dyn Fn(Stage) -> bool + Sync)) -> Result<()> {
        self.between_rounds(|| {
            let pace = Pace::new(self, Urgency::Requested, watch);
            pace.begin(Stage::Scrubbing { done: 0, total: 0 });
            self.filesystem.detach_ssd(&pace)
        })
    }

    /// Keeps all metadata on the SSD between rounds, until the volume's activity is closed. It returns at
    /// once if another thread does that.
    pub fn keep_ssd_filled(&self) {
        if self.is_keeping_ssd.swap(true, SeqCst) {
            return;
        }
        // The mount itself has used the disk, and may have found the SSD short of something.
        let (activity, mut is_whole) = (self.volume.activity(), false);
        loop {
            let seen = activity.requests();
            if !activity.sleep(QUIET) {
                return;
            } else if activity.requests() != seen || activity.is_busy() {
                continue;
            }
            let copy = |pace: &Pace| match is_whole {
                true => self.filesystem.copy_written_to_ssd(pace),
                false => self.filesystem.copy_tree_to_ssd(pace),
            };
            // What found no room waits for a round.
            is_whole = self.volume.has_ssd() && self.unasked(copy).flatten().is_some();
            if !activity.wait_beyond(seen) {
                return;
            }
        }
    }
}

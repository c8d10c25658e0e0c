//! The moving parts: an arm over platters that never stop turning.

use super::geometry::{Geometry, Place};
use super::profile::{Profile, Seek};
use std::ops::Range;

/// A sector missed by less than this is still caught: rounding must not cost a revolution.
const SLACK_TURNS: f64 = 1e-4;

/// One trip of the head to a run of sectors and over it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pass {
    pub cylinders: u64,
    pub seek_ms: f64,
    pub rotation_ms: f64,
    pub transfer_ms: f64,
    pub done_ms: f64,
    pub last: Place,
}

#[derive(Clone, Debug)]
pub(super) struct Mechanism {
    pub geometry: Geometry,
    pub revolution_ms: f64,
    /// The sector that the head passed last.
    pub head: Place,
    /// When the arm has finished what it was told to do.
    pub free_ms: f64,
    seek: Seek,
    /// A time at which sector 0 was at the head's angle.
    index_ms: f64,
}

impl Mechanism {
    pub fn new(profile: &Profile) -> Self {
        let geometry = Geometry::new(profile);
        Self {
            revolution_ms: profile.revolution_ms(),
            head: geometry.place(0),
            geometry,
            free_ms: f64::NEG_INFINITY,
            seek: profile.seek.clone(),
            index_ms: 0.0,
        }
    }

    pub fn seek_ms(&self, from: &Place, to: &Place, write: bool) -> f64 {
        let move_ms = match from.cylinder.abs_diff(to.cylinder) {
            0 if from.surface == to.surface => return 0.0,
            0 => self.seek.head_switch_ms,
            cylinders => self.seek.time_ms(cylinders as f64),
        };
        if write { move_ms + self.seek.write_settle_ms } else { move_ms }
    }

    /// What a pass over `sectors`, which are at least one, would take if ordered at `ready_ms`.
    pub fn plan(&self, from: &Place, ready_ms: f64, sectors: &Range<u64>, write: bool) -> Pass {
        let first = self.geometry.place(sectors.start);
        let last = self.geometry.place_after(&first, sectors.end - 1);
        let seek_ms = self.seek_ms(from, &first, write);
        let arrival_ms = ready_ms.max(self.free_ms) + seek_ms;
        let ahead_turns = first.start_turns - (arrival_ms - self.index_ms) / self.revolution_ms;
        let wait_ms = (ahead_turns - (ahead_turns + SLACK_TURNS).floor()) * self.revolution_ms;
        let transfer_ms = (last.end_turns - first.start_turns) * self.revolution_ms;
        Pass {
            cylinders: from.cylinder.abs_diff(first.cylinder),
            seek_ms,
            rotation_ms: wait_ms.max(0.0),
            transfer_ms,
            done_ms: arrival_ms + wait_ms + transfer_ms,
            last,
        }
    }

    pub fn pass(&mut self, ready_ms: f64, sectors: &Range<u64>, write: bool) -> Pass {
        let pass = self.plan(&self.head, ready_ms, sectors, write);
        (self.head, self.free_ms) = (pass.last, pass.done_ms);
        pass
    }

    /// Turns the platters so that the head's last pass ended `late_ms` later than was computed.
    pub fn delay(&mut self, late_ms: f64) {
        self.index_ms += late_ms;
        self.free_ms += late_ms;
    }
}

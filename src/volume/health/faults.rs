//! What has gone wrong on one device: how often, and in which sectors.

use crate::address::Physical;
use crate::layout::Piece;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// 64 MiB of them. A disk with more is past avoiding them.
pub(super) const MOST_SECTORS: usize = 16_384;
const MOST_DOUBTS: usize = 4;

/// How a block was found wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Read,
    /// It did not keep what was written to it.
    Write,
    Checksum,
}

/// In blocks, over a device's life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    pub mended: u64,
}

impl Counts {
    pub fn errors(&self) -> u64 {
        self.read_errors.saturating_add(self.write_errors).saturating_add(self.checksum_errors)
    }
}

/// What is kept on the volume about one device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct History {
    pub counts: Counts,
    /// How many of the errors a person has seen.
    pub acknowledged: u64,
    pub bad_sectors: BTreeSet<Physical>,
}

#[derive(Default)]
struct State {
    history: History,
    /// The other places that were counted and not mended, so that trying one again is no news, and the bad
    /// sectors that were counted as mended.
    counted: BTreeSet<Physical>,
    /// Where reads have lately failed.
    doubts: Vec<Piece>,
    has_failed: bool,
}

#[derive(Default)]
pub(in crate::volume) struct Faults {
    state: Mutex<State>,
    /// Spares a sound disk the lock.
    has_bad_sectors: AtomicBool,
    is_ssd: bool,
}

impl Faults {
    pub fn of_ssd() -> Self {
        Self { is_ssd: true, ..Self::default() }
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        self.has_bad_sectors.store(!state.history.bad_sectors.is_empty(), SeqCst);
        result
    }

    pub(super) fn history(&self) -> History {
        self.state.lock().history.clone()
    }

    pub(super) fn edit(&self, edit: impl FnOnce(&mut History)) {
        self.change(|state| edit(&mut state.history));
    }

    /// Counts a fault, unless it is known. A sector that fails or keeps nothing is bad from then on.
    pub fn note(&self, place: Physical, fault: Fault) {
        self.change(|State { history: History { counts, bad_sectors, .. }, counted, .. }| {
            if counted.len() >= MOST_SECTORS {
                counted.clear();
            }
            let is_kept_as_bad = fault != Fault::Checksum && bad_sectors.len() < MOST_SECTORS;
            if bad_sectors.contains(&place)
                || !if is_kept_as_bad { bad_sectors } else { counted }.insert(place)
            {
                return;
            }
            let (count, what) = match fault {
                Fault::Read => (&mut counts.read_errors, "cannot be read"),
                Fault::Write => (&mut counts.write_errors, "does not keep what is written to it"),
                Fault::Checksum => (&mut counts.checksum_errors, "holds wrong bytes"),
            };
            *count = count.saturating_add(1);
            // A disk that is dying must not fill the log.
            if *count < 100 || count.is_power_of_two() {
                let device = if self.is_ssd { "SSD" } else { "disk" };
                log::warn!("the {device}'s block at byte {} {what}; see `annealfs health`", place.offset());
            }
        });
    }

    /// A read of `pieces` has failed.
    pub fn doubt(&self, pieces: &[Piece]) {
        let doubts = &mut self.state.lock().doubts;
        doubts.extend(pieces.iter().take(MOST_DOUBTS - doubts.len()));
    }

    pub fn take_doubts(&self) -> Vec<Piece> {
        std::mem::take(&mut self.state.lock().doubts)
    }

    /// The sector has given the right bytes.
    pub fn note_good(&self, place: Physical) {
        self.change(|state| (state.history.bad_sectors.remove(&place), state.counted.remove(&place)));
    }

    /// What a sector has lost is there again, or is no longer needed there.
    pub fn note_mended(&self, place: Physical) {
        self.change(|State { history: History { counts, bad_sectors, .. }, counted, .. }| {
            // A bad sector in a frame takes many copies with it, and counts once.
            let is_news = !bad_sectors.contains(&place) || counted.insert(place);
            counts.mended = counts.mended.saturating_add(is_news.into());
            if !bad_sectors.contains(&place) {
                counted.remove(&place);
            }
        });
    }

    /// The device has refused a write or a flush, and gets no more.
    pub fn note_failure(&self) {
        self.change(|State { history: History { counts, .. }, has_failed, .. }| {
            counts.write_errors = counts.write_errors.saturating_add((!*has_failed).into());
            *has_failed = true;
        });
    }

    pub(super) fn has_failed(&self) -> bool {
        self.state.lock().has_failed
    }

    pub fn has_bad_sectors(&self) -> bool {
        self.has_bad_sectors.load(SeqCst)
    }

    pub fn bad_sectors(&self) -> BTreeSet<Physical> {
        self.state.lock().history.bad_sectors.clone()
    }

    /// Which blocks of `pieces`, counted through all of them, lie in bad sectors.
    pub fn bad_among(&self, pieces: &[Piece]) -> Vec<u64> {
        let (mut found, mut before) = (Vec::new(), 0);
        for piece in pieces.iter().filter(|_| self.has_bad_sectors()) {
            let bad = &self.state.lock().history.bad_sectors;
            found.extend(
                bad.range(piece.start..piece.start + piece.len).map(|&it| before + (it - piece.start)),
            );
            before += piece.len;
        }
        found
    }
}

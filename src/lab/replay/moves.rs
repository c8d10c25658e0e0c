//! What it costs the drive to get from one placement to the next.

use crate::address::{BLOCK_BYTES, Cylinder, Position};
use crate::drive::{Drive, Profile};
use crate::layout::{HotRun, Piece, Placement};
use serde::Serialize;

/// Hot blocks are read in disk order and then written in disk order, this many at a time.
const BATCH_BLOCKS: u64 = 8192;

/// The work of rearranging, summed over all periods.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Moves {
    pub exchanges: u64,
    /// Blocks copied into the hot area or back home.
    pub hot_blocks: u64,
    pub copied_bytes: u64,
    pub drive_s: f64,
}

/// Plays the copies on a drive of their own: they belong in idle time, and delay no scored request.
pub(super) struct Mover {
    drive: Drive,
    now_ms: f64,
    pub moves: Moves,
}

impl Mover {
    pub fn new(profile: &Profile) -> Self {
        Self { drive: Drive::new(profile), now_ms: 0.0, moves: Moves::default() }
    }

    /// If hot blocks `are_moved` and not copied, those that leave the hot area must be brought home.
    pub fn rearrange(&mut self, from: &Placement, to: &Placement, are_moved: bool) {
        if are_moved {
            self.copy_runs(from, from.hot.compare(&to.hot).different.into_iter(), false);
        }
        self.exchange_cylinders(from, to);
        self.copy_runs(to, to.hot.compare(&from.hot).different.into_iter(), true);
    }

    /// A trace does not tell which blocks are in use, so whole cylinders are copied, through a spare.
    fn exchange_cylinders(&mut self, from: &Placement, to: &Placement) {
        let mut map = (*from.map).clone();
        let at =
            |position: Position| vec![Piece { start: from.start_of(position), len: from.cylinder_blocks }];
        let spare = Position(from.cylinders - 1);
        for (first, second) in from.map.exchanges_to(&to.map) {
            let [one, other] = [first, second].map(|cylinder: Cylinder| map.position(cylinder));
            for (source, destination) in [(one, spare), (other, one), (spare, other)] {
                self.copy(at(source), at(destination));
            }
            map.exchange(first, second);
            self.moves.exchanges += 1;
        }
    }

    fn copy_runs(&mut self, placement: &Placement, runs: impl Iterator<Item = HotRun>, inwards: bool) {
        let mut runs = runs.peekable();
        while runs.peek().is_some() {
            let (mut homes, mut slots, mut blocks) = (Vec::new(), Vec::new(), 0);
            while let Some(run) = runs.next_if(|_| blocks < BATCH_BLOCKS) {
                placement.locate_into(run.home, &mut homes);
                placement.locate_into(run.copy(placement.hot_area), &mut slots);
                blocks += run.home.len;
            }
            self.moves.hot_blocks += blocks;
            if inwards { self.copy(homes, slots) } else { self.copy(slots, homes) }
        }
    }

    fn copy(&mut self, sources: Vec<Piece>, destinations: Vec<Piece>) {
        let bytes = sources.iter().map(|piece| piece.len * BLOCK_BYTES).sum();
        self.moves.copied_bytes = self.moves.copied_bytes.saturating_add(bytes);
        for (mut pieces, write) in [(sources, false), (destinations, true)] {
            pieces.sort_unstable_by_key(|piece| piece.start);
            for bytes in pieces.iter().map(Piece::bytes) {
                self.now_ms =
                    self.drive.serve(self.now_ms, bytes.start, bytes.end - bytes.start, write).done_ms;
            }
        }
        self.now_ms = self.drive.flush(self.now_ms).done_ms;
        self.moves.drive_s = self.now_ms / 1000.0;
    }
}

//! What a log would cost under a placement: the drive model, with the mount's read-ahead.

use crate::drive::{Drive, Profile};
use crate::layout::{BLOCK_BYTES, Piece, Placement, Prefetcher, Slot, Span};
use crate::trace::{Access, Op};

/// The cost of one access, with the read-ahead that it set off.
#[derive(Clone, Copy, Debug, Default)]
pub struct Forecast {
    pub service_ms: f64,
    /// In the drive's cylinders.
    pub seek_distance: f64,
    pub bytes: u64,
}

/// Serves `accesses` one at a time, from cold.
///
/// A request that seeks is charged half a turn. Where the platter will really be is chance, and that
/// chance would drown the difference between two placements on a short log.
pub fn forecast(accesses: &[Access], placement: &Placement, profile: &Profile) -> Vec<Forecast> {
    let mut drive = Drive::new(profile);
    let mut prefetcher = Prefetcher::default();
    let mut pieces: Vec<Piece> = Vec::new();
    let mut now_ms = 0.0;
    let mut previous: Option<(&Access, f64)> = None;
    let mut forecasts = Vec::with_capacity(accesses.len());
    for access in accesses {
        if let Some((earlier, arrival_ms)) = previous {
            let gap_ms = (access.time_s - earlier.time_s).clamp(0.0, 60.0) * 1000.0;
            now_ms = f64::max(now_ms, arrival_ms + gap_ms);
        }
        previous = Some((access, now_ms));
        pieces.clear();
        let span = Span::covering(access.offset, access.size.into());
        match access.op {
            Op::Read => locate_read(span, placement, &mut prefetcher, &mut pieces),
            Op::Write => placement.locate_into(span, &mut pieces),
        }
        let mut forecast = Forecast::default();
        for piece in &pieces {
            let bytes = piece.len * BLOCK_BYTES;
            let service = drive.serve(now_ms, piece.start.offset(), bytes, access.op == Op::Write);
            now_ms += service.total_ms;
            let luck_ms =
                if service.seek_ms > 0.0 { profile.revolution_ms() / 2.0 - service.rotation_ms } else { 0.0 };
            forecast.service_ms += service.total_ms + luck_ms;
            forecast.seek_distance += service.seek_distance as f64;
            forecast.bytes += bytes;
        }
        forecasts.push(forecast);
    }
    forecasts
}

/// Appends what the device must read for `span`: what was not read ahead, then what is read ahead now.
fn locate_read(span: Span, placement: &Placement, prefetcher: &mut Prefetcher, pieces: &mut Vec<Piece>) {
    let mut next = span.start;
    let mut ahead = Vec::new();
    for run in placement.hot.within(span) {
        if (run.slot.0..run.slots().end.0).all(|slot| prefetcher.is_ahead(Slot(slot))) {
            placement.locate_into(Span::between(next, run.home.start), pieces);
            next = run.home.end();
        }
        ahead.extend(prefetcher.observe(&placement.hot, run.slots()));
    }
    placement.locate_into(Span::between(next, span.end()), pieces);
    for slots in ahead {
        placement.locate_into(
            Span::new(placement.hot_area.start + slots.start.0, slots.end - slots.start),
            pieces,
        );
    }
}
